import type { IncomingMessage, ServerResponse } from 'node:http';
import * as v from 'valibot';
import { wholeNumber } from '../client/check-options.js';
import { quote } from '../common/text.js';
import { ignore } from '../common/thrown.js';
import { within } from '../common/waiting.js';
import type { Outbox } from '../database/outbox/outbox.js';
import { ErrorQueueHandle } from '../queues/queue-handle.js';
import { ResolvedQueue } from '../queues/resolved-queue.js';
import { MOST_COUNTED, MOST_NAMED, type Overview, type QueueRow, type RemovalKind } from './api.js';
import { DelayedCount } from './delayed-count.js';
import { DepthCache } from './depths.js';
import { pageDocument, type PageDocument } from './document.js';
import { sendDownload } from './download.js';
import { Flows } from './flows.js';
import { checked, readChange, Refusal, sendFailure, sendHtml, sendLine, whenDrained } from './http.js';
import { Redaction } from './redaction.js';
import { ShownRemoval } from './removals.js';
import { refuseOtherOrigins } from './same-origin.js';
import { searchEntries } from './search.js';
import { shown } from './shown.js';
import { sendSnapshot } from './snapshot.js';
import type { Source, WatchedQueue } from './source.js';
import { steer } from './steering.js';
import { MOST_STUCK_ROWS, stuckRows } from './stuck-rows.js';

/** What has not gone back by then goes back with the connection. */
const CLOSING_TIME = 5000;

const fingerprintsSchema = v.pipe(v.array(v.string()), v.minLength(1), v.maxLength(MOST_COUNTED));
/** Fingerprints in an address, with commas between them. */
const onlySchema = v.pipe(
  v.string(),
  v.transform((only) => only.split(',')),
  v.maxLength(MOST_NAMED),
);
const queueSchema = v.object({ queue: v.string() });
const snapshotSchema = v.object({
  queue: v.string(),
  whole: v.optional(v.literal('true')),
  only: v.optional(onlySchema),
  ...searchEntries,
});
const rowsSchema = v.object({ ids: v.pipe(v.array(wholeNumber(0)), v.maxLength(MOST_STUCK_ROWS)) });
const jobSchema = v.object({ job: v.pipe(v.string(), v.maxLength(255)) });
const removalSchema = v.object({
  queue: v.string(),
  job: v.string(),
  fingerprints: fingerprintsSchema,
  body: v.optional(v.string()),
});
const downloadSchema = v.object({
  queue: v.string(),
  fingerprints: v.union([fingerprintsSchema, onlySchema]),
});

export interface DashboardSettings {
  redact?: readonly string[] | undefined;
  spendDeliveries?: boolean | undefined;
  edit?: boolean | undefined;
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
  /** The host that the client has asked for, by the platform's own rules for proxies. */
  hostname?: string | undefined;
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
  private readonly delayed: DelayedCount;
  private readonly flows: Flows;
  private readonly stopListening: () => void;
  private readonly mayEdit: boolean;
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
    ['GET download', (call) => this.download(call)],
    ['POST download', (call) => this.download(call)],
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
    { redact = [], spendDeliveries = false, edit = false }: DashboardSettings,
  ) {
    this.depths = new DepthCache(source.access);
    this.delayed = new DelayedCount(source.access);
    this.flows = new Flows(source.fleet, () => source.queues().map(({ name }) => name));
    this.flows.start();
    this.stopListening = source.fleet.on('cancel', (job) => this.jobs.get(job)?.());
    this.mayEdit = edit;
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
    this.flows.stop();
    this.stopListening();
    for (const ending of this.running.keys()) ending.abort(new Error('The app is shutting down'));
    await within<unknown>(CLOSING_TIME, Promise.all(this.running.values()), ignore);
  }

  private async answer(visit: Visit, ending: AbortController): Promise<void> {
    const { request, response, call } = visit;
    if (call === undefined) {
      const { html, policy } = await (this.document ??= pageDocument());
      return sendHtml(response, html, policy);
    }
    refuseOtherOrigins(visit);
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
    const [depths, delayed, mayChange] = await Promise.all([
      this.depths.read(watched),
      this.delayed.read(),
      call.mayChange(),
    ]);
    const flows = this.flows.read();
    const queues = watched.map(({ id, name, handlers }, index): QueueRow => {
      const flow = flows.get(name);
      const local = flow?.instances.find(({ self }) => self);
      return {
        id,
        name: shown(name),
        handlers: handlers.map((label) => shown(label)),
        flow,
        local,
        ...depths[index]!,
      };
    });
    const announced = source.fleet.isMember;
    return { ...source.summary(), mayChange, mayEdit: mayChange && this.mayEdit, announced, delayed, queues };
  }

  private async snapshot({ input, response, signal }: Call): Promise<void> {
    const { queue, whole, only, ...search } = checked(snapshotSchema, input);
    const { redaction, spendDeliveries } = this;
    const options = { search, whole: whole !== undefined, only, redaction, spendDeliveries, signal };
    await sendSnapshot(this.errorsOf(queue), options, (part) => sendLine(response, part));
  }

  private download({ input, response, signal }: Call): Promise<object> {
    const { queue, fingerprints } = checked(downloadSchema, input);
    const { redaction, spendDeliveries } = this;
    return sendDownload(
      this.errorsOf(queue),
      fingerprints,
      { redaction, spendDeliveries, signal },
      (record) => {
        sendLine(response, record);
        return whenDrained(response, signal);
      },
    );
  }

  private async steer(call: Call, verb: 'pause' | 'resume'): Promise<object> {
    const { fleet } = this.source;
    const queue = this.find(checked(queueSchema, call.input).queue);
    await steer(fleet, queue, verb);
    this.record(
      call,
      `${verb}s ${quote(queue.name)} ${fleet.isMember ? 'for all instances' : 'in this instance'}`,
    );
    this.depths.expire(queue.id);
    return {};
  }

  private async remove(call: Call, kind: RemovalKind, cancel: () => void): Promise<object> {
    const { queue, job, fingerprints, body } = checked(removalSchema, call.input);
    const { spendDeliveries, redaction } = this;
    const errors = new ErrorQueueHandle(this.source.access, this.find(queue).id, { spendDeliveries });
    if (body !== undefined && !this.mayEdit)
      throw new Refusal(403, 'Editing is off. The option edit turns it on.');
    if (body !== undefined && (kind !== 'replay' || fingerprints.length > 1))
      throw new Refusal(400, 'A new body is for the replay of one message.');
    const edit = body === undefined ? undefined : { body: Buffer.from(body), by: call.visitor };
    const what = `${fingerprints.length} message(s) of ${quote(errors.name)}${edit ? ' with an edited body' : ''}`;
    this.record(call, `asks to ${kind} ${what}`);
    const removal = new ShownRemoval(errors, { kind, fingerprints, edit, redaction, signal: call.signal });
    this.jobs.set(job, cancel);
    const result = await removal.run((progress) => sendLine(call.response, progress));
    this.jobs.delete(job);
    this.depths.expire(queue);
    const { cancelled, notFound, problem } = result.end;
    const rest = problem ?? (cancelled ? 'Cancelled.' : `${notFound} not found.`);
    const deed = `has ${kind === 'replay' ? 'replayed' : 'deleted'} ${result.removed} of ${what}`;
    this.record(call, deed, `${rest} ${removal.account}`);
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

  private async cancel({ input }: Call): Promise<object> {
    const { job } = checked(jobSchema, input);
    const { fleet } = this.source;
    const cancel = this.jobs.get(job);
    if (cancel) cancel();
    else if (fleet.isMember) await fleet.tellAll({ kind: 'cancel', job });
    else throw new Refusal(404, 'That job does not run in this instance.');
    return {};
  }

  /** Every name in a request goes through here, so no other queue on the broker can be reached. */
  private find(id: string): WatchedQueue {
    const found = this.source.queues().find((queue) => queue.id === id);
    if (!found) throw new Refusal(404, `This page has no queue ${quote(id)}.`);
    return found;
  }

  private errorsOf(id: string): ResolvedQueue {
    return new ResolvedQueue(this.source.access, this.find(id).id, true);
  }

  private record({ visitor }: Visit, deed: string, more = ''): void {
    this.source.log.log(`Dashboard: ${visitor} ${deed}. ${more}`.trimEnd());
  }
}
