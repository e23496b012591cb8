import type { Runtime } from '../broker/runtime.js';
import { PublishError } from '../client/errors.js';
import { isSeries, readSeries, type Series } from '../common/results.js';
import { isPromiseLike, reasonOf } from '../common/thrown.js';
import type { IncomingOptions } from '../config/route-options.js';
import { jobOf, type Job } from '../consuming/job.js';
import { describeMessage } from '../pipeline/describe-message.js';
import { nestEnvelope, resolveEnvelope } from '../pipeline/envelopes.js';
import { PermanentError } from '../pipeline/errors.js';
import type { Message } from '../pipeline/message.js';
import { setEntry } from '../protocol/field.js';
import { isDirectReplyAddress, type OutgoingPipeline } from '../publishing/publisher.js';
import { correlate, ERROR_HEADER, errorBody, nestErrorBody } from './replies.js';

/** Callers from @golevelup/nestjs-rabbitmq ignore a reply that does not echo this. */
const REQUEST_ID = 'X-Request-ID';

/** One outlet for reply queues, and one for direct reply-to, where a confirm would prove nothing. */
type Outlets = Record<'queue' | 'direct', OutgoingPipeline>;

/** Sends the replies of one `@Respond` route. */
export class Responder {
  private readonly speaksNest: boolean;
  private readonly results: Outlets;
  private readonly errors: Outlets;

  constructor(
    private readonly runtime: Runtime,
    { envelope }: IncomingOptions,
    /** The route asked for retries, so its requests are jobs that are kept when they fail. */
    private readonly keepsFailures: boolean,
  ) {
    this.speaksNest = resolveEnvelope(envelope) === nestEnvelope;
    this.errors = this.outlets(false);
    this.results = this.speaksNest ? this.errors : this.outlets(envelope);
  }

  /** Replies with what a handler returned. */
  answer(request: Message, result: unknown): void | Promise<void> {
    if (isPromiseLike(result)) return Promise.resolve(result).then((value) => this.answer(request, value));
    if (isSeries(result)) return this.answerSeries(request, result);
    return this.finish(request, result);
  }

  /** Tells the caller that no result will come. It never rejects. */
  async refuse(job: Job): Promise<void> {
    const { message } = job;
    const { log } = this.runtime;
    const error = message.error ?? `The request was not answered: its status is "${message.status}".`;
    const body = this.speaksNest ? nestErrorBody(error) : errorBody(error);
    try {
      await this.send(message, body, this.errors, true);
    } catch (cause) {
      return log.warn(
        `${describeMessage(message)} failed, and its caller cannot be told: ${reasonOf(cause)}`,
      );
    }
    if (message.status !== 'park' || !job.threw || this.keepsFailures || error instanceof PermanentError)
      return;
    log.warn(`${describeMessage(message)} failed, and its caller has been told: ${reasonOf(error)}`);
    message.ack();
  }

  private async answerSeries(request: Message, series: Series): Promise<void> {
    if (!this.speaksNest || !request.replyTo)
      return this.finish(request, await readSeries(series, request.signal));
    // Without its value the packet would be `{}`, which Nest takes for the value.
    await readSeries(series, request.signal, (response) =>
      response === undefined || request.status !== 'ack'
        ? undefined
        : this.send(request, { response }, this.results),
    );
    return this.finish(request, undefined);
  }

  private finish(request: Message, value: unknown): void | Promise<void> {
    if (!request.replyTo || request.status !== 'ack') return;
    request.throwIfAborted();
    const job = jobOf(request);
    const sent = this.send(
      request,
      this.speaksNest ? { response: value, isDisposed: true } : value,
      this.results,
    );
    if (!sent) return void (job.replied = true);
    return sent.then(
      () => void (job.replied = true),
      (error: unknown) => {
        if (!(error instanceof PublishError) || error.code !== 'UNROUTABLE') throw error;
        this.runtime.log.warn(`${describeMessage(request)} was handled, but its reply queue has gone.`);
        job.replied = true;
      },
    );
  }

  private send(request: Message, body: unknown, outlets: Outlets, failed = false): void | Promise<void> {
    const { publisher, serializers } = this.runtime;
    const { contentType, headers, replyHeaders } = request;
    const address = request.replyTo!;
    const outlet = outlets[isDirectReplyAddress(address) ? 'direct' : 'queue'];
    const reply = publisher.draft(outlet, request.route, body);
    reply.routingKey = address;
    correlate(reply, request.correlationId, outlet);
    reply.deliveryMode = request.deliveryMode === 2 ? 2 : 1;
    if (contentType && serializers.suits(body, contentType)) reply.contentType = contentType;
    if (headers[REQUEST_ID] !== undefined) reply.headers[REQUEST_ID] = headers[REQUEST_ID];
    for (const name in replyHeaders) setEntry(reply.headers, name, replyHeaders[name]);
    if (failed) reply.headers[ERROR_HEADER] = true;
    return publisher.send(reply);
  }

  private outlets(envelope: IncomingOptions['envelope']): Outlets {
    const { publisher, table } = this.runtime;
    const { pipeThrough, basePipeline, headers, appId, timeout } = table.defaults.outgoing;
    const queue = publisher.compile(
      { pipeThrough, basePipeline, headers, appId, timeout, envelope },
      'defaults.outgoing',
    );
    return { queue, direct: { ...queue, options: { ...queue.options, confirm: false } } };
  }
}
