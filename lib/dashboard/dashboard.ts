import type { IncomingMessage, ServerResponse } from 'node:http';
import * as v from 'valibot';
import { wholeNumber } from '../client/check-options.js';
import { quote } from '../common/text.js';
import { ignore } from '../common/thrown.js';
import { within } from '../common/waiting.js';
import type { Outbox } from '../database/outbox/outbox.js';
import { ErrorQueueHandle } from '../queues/queue-handle.js';
import { ResolvedQueue } from '../queues/resolved-queue.js';
import { MOST_COUNTED, type Overview, type RemovalKind } from './api.js';
import { DepthCache } from './depths.js';
import { pageDocument, type PageDocument } from './document.js';
import { checked, readChange, Refusal, sendFailure, sendHtml, sendLine } from './http.js';
import { Redaction } from './redaction.js';
import { removeShown } from './remove-shown.js';
import { refuseOtherOrigins } from './same-origin.js';
import { searchEntries } from './search.js';
import { shown } from './shown.js';
import { sendSnapshot } from './snapshot.js';
import type { Source, WatchedQueue } from './source.js';
import { MOST_STUCK_ROWS, stuckRows } from './stuck-rows.js';

/** What has not gone back by then goes back with the connection. */
const CLOSING_TIME = 5000;

const queueSchema = v.object({ queue: v.string() });
const snapshotSchema = v.object({
  queue: v.string(),
  whole: v.optional(v.literal('true')),
  ...searchEntries,
});
const rowsSchema = v.object({ ids: v.pipe(v.array(wholeNumber(0)), v.maxLength(MOST_STUCK_ROWS)) });
const jobSchema = v.object({ job: v.string() });
const removalSchema = v.object({
  queue: v.string(),
  job: v.string(),
  fingerprints: v.pipe(v.array(v.string()), v.minLength(1), v.maxLength(MOST_COUNTED)),
});

export interface DashboardSettings {
  redact?: readonly string[] | undefined;
  spendDeliveries?: boolean | undefined;
}

/** A request that has been authorized. */
export interface Visit {
  request: IncomingMessage;
  response: ServerResponse;
  /** What follows `api/` in the request's path. A request with no call asks for the page itself. */
  call: string | undefined;
  /** Names the visitor in the log. */
  visitor: string;
  mayChange(): Promise<boolean>;
  /** The body, if the server has read it already. */
  body?: unknown;
}

/** A visit to the API, with its query or its body. */
interface Call extends Visit {
  input: unknown;
  signal: AbortSignal;
}

/** Serves the page and its API over plain Node.js HTTP. The caller must have authorized each visit. */
export class Dashboard {
  private readonly depths: DepthCache;
  private readonly redaction: Redaction;
  private readonly spendDeliveries: boolean;
  /** Every call under way, so that a shutdown can end it. */
  private readonly running = new Map<AbortController, Promise<void>>();
  /** The calls that a page can cancel, by job id. */
  private readonly jobs = new Map<string, () => void>();
  private document: Promise<PageDocument> | undefined;

  private readonly calls = new Map<
    string,
    (call: Call, cancel: () => void) => Promise<object | void> | object
  >([
    ['GET overview', (call) => this.overview(call)],
    ['GET snapshot', (call) => this.snapshot(call)],
    ['POST pause', (call) => this.steer(call, 'pause')],
    ['POST resume', (call) => this.steer(call, 'resume')],
    ['POST replay', (call, cancel) => this.remove(call, 'replay', cancel)],
    ['POST delete', (call, cancel) => this.remove(call, 'delete', cancel)],
    ['GET stuck-rows', async () => ({ rows: await stuckRows(this.outbox) })],
    ['POST retry-rows', (call) => this.changeRows(call, 'retry')],
    ['POST delete-rows', (call) => this.changeRows(call, 'delete')],
    ['POST cancel', (call) => this.cancel(call)],
  ]);

  constructor(
    private readonly source: Source,
    { redact = [], spendDeliveries = false }: DashboardSettings,
  ) {
    this.depths = new DepthCache(source.access);
    this.redaction = new Redaction(redact);
    this.spendDeliveries = spendDeliveries;
  }

  /** Answers a visit. The promise never rejects. */
  async serve(visit: Visit): Promise<void> {
    const { response } = visit;
    const ending = new AbortController();
    const leave = (): void => ending.abort(new Error('The page has gone'));
    if (response.destroyed) return;
    response.once('close', leave);
    const answered = this.answer(visit, ending).catch((error: unknown) => sendFailure(response, error));
    this.running.set(ending, answered);
    await answered;
    this.running.delete(ending);
  }

  /** Stops the looks and changes that are under way, and waits until they have given their messages back. */
  async close(): Promise<void> {
    for (const ending of this.running.keys()) ending.abort(new Error('The app is shutting down'));
    await within<unknown>(CLOSING_TIME, Promise.all(this.running.values()), ignore);
  }

  private async answer(visit: Visit, ending: AbortController): Promise<void> {
    const { request, response, call } = visit;
    if (call === undefined) {
      const { html, policy } = await (this.document ??= pageDocument());
      return sendHtml(response, html, policy);
    }
    refuseOtherOrigins(request);
    const run = this.calls.get(`${request.method} ${call}`);
    if (!run) throw new Refusal(404, `There is no ${request.method} ${quote(call)}.`);
    const query = Object.fromEntries(new URLSearchParams(/\?(.*)/s.exec(request.url!)?.[1]));
    const input = request.method === 'POST' ? await readChange(request, visit.body) : query;
    const result = await run({ ...visit, input, signal: ending.signal }, () =>
      ending.abort(new Error('Cancelled')),
    );
    if (result) sendLine(response, result);
    response.end();
  }

  private async overview(call: Call): Promise<Overview> {
    const { source } = this;
    const watched = source.queues();
    const [depths, mayChange] = await Promise.all([this.depths.read(watched), call.mayChange()]);
    const queues = watched.map(({ id, handlers, consumer }, index) => ({
      id,
      name: shown(this.errorsOf(id).named),
      handlers: handlers.map((label) => shown(label)),
      local: consumer?.describe(),
      ...depths[index]!,
    }));
    return { ...source.summary(), mayChange, queues };
  }

  private async snapshot({ input, response, signal }: Call): Promise<void> {
    const { queue, whole, ...search } = checked(snapshotSchema, input);
    const { redaction, spendDeliveries } = this;
    const options = { search, whole: whole !== undefined, redaction, spendDeliveries, signal };
    await sendSnapshot(this.errorsOf(this.find(queue).id), options, (part) => sendLine(response, part));
  }

  private async steer(call: Call, verb: 'pause' | 'resume'): Promise<object> {
    const { id, consumer } = this.find(checked(queueSchema, call.input).queue);
    if (!consumer) throw new Refusal(409, `${quote(id)} is not consumed in this process.`);
    this.record(call, `${verb}s ${quote(consumer.subscription.queue)}`);
    await consumer.subscription[verb]({
      everywhere: verb === 'resume' && consumer.subscription.pausedEverywhere,
    });
    this.depths.expire(id);
    return {};
  }

  private async remove(call: Call, kind: RemovalKind, cancel: () => void): Promise<object> {
    const { queue, job, fingerprints } = checked(removalSchema, call.input);
    const { spendDeliveries } = this;
    const errors = new ErrorQueueHandle(this.source.access, this.find(queue).id, { spendDeliveries });
    const what = `${fingerprints.length} message(s) of ${quote(errors.name)}`;
    this.record(call, `asks to ${kind} ${what}`);
    const removal = { kind, fingerprints, redaction: this.redaction, signal: call.signal };
    this.jobs.set(job, cancel);
    const result = await removeShown(errors, removal, (progress) => sendLine(call.response, progress));
    this.jobs.delete(job);
    this.depths.expire(queue);
    const { cancelled, notFound, problem } = result.end;
    const rest = problem ?? (cancelled ? 'Cancelled.' : `${notFound} not found.`);
    this.record(call, `has ${kind === 'replay' ? 'replayed' : 'deleted'} ${result.removed} of ${what}`, rest);
    return result;
  }

  private async changeRows(call: Call, verb: 'retry' | 'delete'): Promise<object> {
    const { ids } = checked(rowsSchema, call.input);
    const { outbox } = this;
    this.record(call, `asks to ${verb} the outbox row(s) ${ids.join(', ')}`);
    return { changed: await outbox[verb](ids) };
  }

  private get outbox(): Outbox {
    if (!this.source.outbox) throw new Refusal(404, 'There is no outbox.');
    return this.source.outbox;
  }

  private cancel({ input }: Call): object {
    const cancel = this.jobs.get(checked(jobSchema, input).job);
    if (!cancel) throw new Refusal(404, 'That job does not run in this instance.');
    cancel();
    return {};
  }

  /** Every name in a request goes through here, so no other queue on the broker can be reached. */
  private find(id: string): WatchedQueue {
    const found = this.source.queues().find((queue) => queue.id === id);
    if (!found) throw new Refusal(404, `This page has no queue ${quote(id)}.`);
    return found;
  }

  private errorsOf(id: string): ResolvedQueue {
    return new ResolvedQueue(this.source.access, id, true);
  }

  private record({ visitor }: Visit, deed: string, more = ''): void {
    this.source.log.log(`Dashboard: ${visitor} ${deed}. ${more}`.trimEnd());
  }
}
