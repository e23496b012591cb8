import { PublishError } from '../client/errors.js';
import { isSeries, readSeries, type Series } from '../common/results.js';
import { isPromiseLike, reasonOf } from '../common/thrown.js';
import type { IncomingOptions, OutgoingOptions } from '../config/route-options.js';
import { deliveryOf } from '../consuming/delivery/delivery.js';
import type { Replier } from '../consuming/delivery/incoming-pipeline.js';
import { honourNack, isNack } from '../consuming/delivery/other-libraries.js';
import { describeMessage } from '../pipeline/describe-message.js';
import { nestEnvelope, resolveEnvelope } from '../pipeline/envelopes.js';
import type { Message } from '../pipeline/message.js';
import { setEntry } from '../protocol/field.js';
import { isDirectReplyAddress } from '../rabbitmq/direct-reply.js';
import type { OutgoingPipeline, Publisher } from '../publishing/publisher.js';
import { correlate, ERROR_HEADER, errorBody, nestErrorBody } from './replies.js';

/** Callers from @golevelup/nestjs-rabbitmq ignore a reply that does not echo this. */
const REQUEST_ID = 'X-Request-ID';

/** One for reply queues, and one for direct reply-to, where a confirm would prove nothing. */
type ReplyPipelines = Record<'queue' | 'direct', OutgoingPipeline>;

/** Sends the replies of one `@Respond` route. */
export class Responder implements Replier {
  private readonly speaksNest: boolean;
  private readonly results: ReplyPipelines;
  private readonly errors: ReplyPipelines;

  constructor(
    envelope: IncomingOptions['envelope'],
    private readonly publisher: Publisher,
    private readonly defaults: OutgoingOptions,
  ) {
    this.speaksNest = resolveEnvelope(envelope) === nestEnvelope;
    this.errors = this.compile(false);
    this.results = this.speaksNest ? this.errors : this.compile(envelope);
  }

  answer(request: Message, result: unknown): void | Promise<void> {
    if (isPromiseLike(result)) return Promise.resolve(result).then((value) => this.answer(request, value));
    if (isSeries(result)) return this.answerSeries(request, result);
    return this.finish(request, result);
  }

  async refuse(request: Message, error: unknown): Promise<boolean> {
    try {
      await this.send(request, this.speaksNest ? nestErrorBody(error) : errorBody(error), this.errors, true);
      return true;
    } catch (cause) {
      request.context.logger.warn(
        `${describeMessage(request)} failed, and its caller cannot be told: ${reasonOf(cause)}`,
      );
      return false;
    }
  }

  private async answerSeries(request: Message, series: Series): Promise<void> {
    if (!this.speaksNest || !request.replyTo)
      return this.finish(request, await readSeries(series, request.signal));
    // Without its value the packet would be `{}`, which Nest takes for the value.
    await readSeries(series, request.signal, (response) => {
      if (isNack(response)) return honourNack(response, request);
      if (response !== undefined && request.status === 'ack')
        return this.send(request, { response }, this.results);
    });
    return this.finish(request, undefined);
  }

  private finish(request: Message, value: unknown): void | Promise<void> {
    honourNack(value, request);
    if (!request.replyTo || request.status !== 'ack') return;
    request.throwIfAborted();
    const replied = (): void => {
      deliveryOf(request).replied = true;
    };
    const sent = this.send(
      request,
      this.speaksNest ? { response: value, isDisposed: true } : value,
      this.results,
    );
    if (!sent) return replied();
    return sent.then(replied, (error: unknown) => {
      if (!(error instanceof PublishError) || error.code !== 'UNROUTABLE') throw error;
      request.context.logger.warn(`${describeMessage(request)} was handled, but its reply queue has gone.`);
      replied();
    });
  }

  private send(
    request: Message,
    body: unknown,
    pipelines: ReplyPipelines,
    failed = false,
  ): void | Promise<void> {
    const { publisher } = this;
    const { serializers } = request.context;
    const { contentType, headers, replyHeaders } = request;
    const address = request.replyTo!;
    const pipeline = pipelines[isDirectReplyAddress(address) ? 'direct' : 'queue'];
    const reply = publisher.draft(pipeline, request.route, body);
    reply.routingKey = address;
    correlate(reply, request.correlationId, pipeline);
    reply.deliveryMode = request.deliveryMode === 2 ? 2 : 1;
    if (contentType && serializers.suits(body, contentType)) reply.contentType = contentType;
    if (headers[REQUEST_ID] !== undefined) reply.headers[REQUEST_ID] = headers[REQUEST_ID];
    for (const name in replyHeaders) setEntry(reply.headers, name, replyHeaders[name]);
    if (failed) reply.headers[ERROR_HEADER] = true;
    return publisher.send(reply);
  }

  private compile(envelope: IncomingOptions['envelope']): ReplyPipelines {
    const { pipeThrough, basePipeline, headers, appId, timeout } = this.defaults;
    const queue = this.publisher.compile(
      { pipeThrough, basePipeline, headers, appId, timeout, envelope },
      'defaults.outgoing',
    );
    return { queue, direct: { ...queue, options: { ...queue.options, confirm: false } } };
  }
}
