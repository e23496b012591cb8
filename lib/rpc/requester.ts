import { describeTarget } from '../client/confirms.js';
import type { Delivery, ReturnedMessage } from '../client/delivery.js';
import { ClosedError, hasReplyCode, TimeoutError } from '../client/errors.js';
import type { EventSink } from '../common/emitter.js';
import { KeyedMutex } from '../common/keyed-mutex.js';
import { quote } from '../common/text.js';
import { ignore, reasonOf } from '../common/thrown.js';
import { uuidSource } from '../common/uuid.js';
import { Watched } from '../common/watchdog.js';
import type { Settings } from '../config/broker-options.js';
import type { PipelineFactory } from '../config/pipeline-factory.js';
import { overlay, type PublishOptions, type RequestOptions } from '../config/route-options.js';
import type { RouteTable } from '../config/route-table.js';
import type { Envelope } from '../pipeline/envelopes.js';
import { DecodeError } from '../serialization/decode-error.js';
import type { MessageEvent } from '../pipeline/message-events.js';
import type { Message } from '../pipeline/message.js';
import { catching, compose, runThen, type Step } from '../pipeline/plug.js';
import { decode } from '../pipeline/plugs/decode.js';
import { parse } from '../pipeline/plugs/parse.js';
import { receivedMessage } from '../pipeline/received-message.js';
import type { RouteContext } from '../pipeline/route-context.js';
import type { Pool } from '../pool/pool.js';
import type { PublishChannel, PublishChannelOptions } from '../pool/publish-channel.js';
import { ConfigError, type AmqpError } from '../protocol/errors.js';
import { ReplyCode } from '../protocol/frames.js';
import type { Carrier } from '../publishing/publish-context.js';
import { withOptions, type OutgoingPipeline, type Publisher } from '../publishing/publisher.js';
import { RequestError } from './errors.js';
import { correlate, readReply } from './replies.js';

const DIRECT_REPLY_TO = 'amq.rabbitmq.reply-to';

/** A request that waits for its reply. */
class Call extends Watched {
  /** Where it goes out, and where its reply comes. */
  channel: PublishChannel | undefined = undefined;
  sent = false;
  value: unknown = undefined;
  /** An earlier reply that is still in its pipeline. */
  reading: void | Promise<void> = undefined;
  /** Set for a conversation, whose replies pass no pipeline. */
  onReply: Conversation['onReply'] | undefined = undefined;

  constructor(
    private readonly requester: Requester,
    readonly id: string,
    readonly route: string,
    readonly envelope: Envelope | undefined,
    private readonly timeout: number,
    readonly resolve: (value: unknown) => void,
    readonly reject: (error: unknown) => void,
  ) {
    super();
  }

  get subject(): string {
    return `The request on route ${quote(this.route)}`;
  }

  expire(): void {
    const why = this.sent
      ? 'Is its responder running, and does it use @Respond?'
      : `It was not sent: ${this.requester.obstacle}.`;
    this.fail(
      new TimeoutError('REQUEST_TIMEOUT', `${this.subject} got no reply within ${this.timeout} ms. ${why}`),
    );
  }

  abort(cause: unknown): void {
    this.fail(new RequestError('REQUEST_ABORTED', `${this.subject} was aborted by its signal.`, { cause }));
  }

  fail(error: unknown): void {
    if (this.requester.forget(this)) this.reject(error);
  }
}

/** A request with no timeout and any number of replies, which its caller reads. */
export interface Conversation {
  /** The correlation id. */
  id: string;
  route: string;
  pipeline: OutgoingPipeline;
  body: unknown;
  onReply: (reply: Delivery) => void;
  /** No further reply will come. */
  onFailure: (error: unknown) => void;
}

export interface RequesterParts {
  publisher: Publisher;
  pool: Pool;
  table: RouteTable;
  settings: Settings;
  pipelines: PipelineFactory;
  events: EventSink<MessageEvent>;
}

/** Sends requests and matches their replies, over direct reply-to. */
export class Requester {
  private readonly calls = new Map<string, Call>();
  private readonly nextId = uuidSource();
  private closed = false;
  private replies: { context: RouteContext; step: Step } | undefined;

  constructor(private readonly parts: RequesterParts) {}

  get obstacle(): string {
    return this.parts.pool.publishers[0]!.obstacle ?? 'it was still waiting for its turn';
  }

  request(route: string, body: unknown, options?: RequestOptions): Promise<unknown> {
    const { publisher, table, settings, pool } = this.parts;
    return new Promise((resolve, reject) => {
      if (this.closed) throw new ClosedError('The broker has been shut down.');
      if ((options as PublishOptions | undefined)?.outbox)
        throw new ConfigError(
          'A request cannot go through the outbox: its reply would come only after the commit.',
        );
      this.replies ??= this.compile();
      const pipeline = publisher.pipeline(route, options);
      const timeout = options?.timeout ?? table.outgoing.get(route)?.timeout ?? settings.requestTimeout;
      const own = pipeline.options.timeout === timeout && !pipeline.options.delay;
      const patient = own
        ? pipeline
        : withOptions(pipeline, overlay(pipeline.options, { timeout, delay: 0 }));
      const request = publisher.draft(patient, route, body, this.carry);
      const call = new Call(this, this.nextId(), route, pipeline.context.envelope, timeout, resolve, reject);
      correlate(request, call.id, patient);
      request.replyTo = DIRECT_REPLY_TO;
      request.expiration ??= String(timeout);
      this.calls.set(call.id, call);
      if (options?.signal?.aborted) return call.abort(options.signal.reason);
      pool.budget.watchdog.watch(call, timeout, options?.signal);
      this.send(request, call);
    });
  }

  /** Sends the request with no `expiration`, unless its pipeline has one. The function that is returned ends the wait. */
  converse({ id, route, pipeline, body, onReply, onFailure }: Conversation): () => void {
    if (this.closed) throw new ClosedError('The broker has been shut down.');
    const request = this.parts.publisher.draft(pipeline, route, body, this.carry);
    const call = new Call(this, id, route, undefined, Infinity, ignore, onFailure);
    call.onReply = onReply;
    correlate(request, id, pipeline);
    request.replyTo = DIRECT_REPLY_TO;
    this.calls.set(id, call);
    this.send(request, call);
    return () => void this.forget(call);
  }

  /** False if the call had ended already. */
  forget(call: Call): boolean {
    this.parts.pool.budget.watchdog.release(call);
    if (!this.calls.delete(call.id)) return false;
    call.channel?.letGo();
    return true;
  }

  close(): void {
    this.closed = true;
    for (const call of this.calls.values()) {
      call.fail(new ClosedError(`${call.subject} got no reply before the broker was shut down.`));
    }
    // A request that has not gone out yet must neither hold up the shutdown nor be sent after its caller gave up.
    this.parts.pool.closeChannels(this.channelOptions);
    this.parts.pool.closeChannels(this.confirmedChannelOptions);
  }

  private send(request: Message, call: Call): void {
    try {
      this.parts.publisher.send(request)?.then(undefined, (error: unknown) => call.fail(error));
    } catch (error) {
      call.fail(error);
    }
  }

  // A reply comes only to the channel that sent the request, so a request that counts as sent is never sent again.
  private readonly carry: Carrier = (encoded, deadline, request) => {
    const { pool, events, publisher } = this.parts;
    const call = this.calls.get(request.correlationId!);
    if (!call) return;
    const kind = call.onReply ? this.confirmedChannelOptions : this.channelOptions;
    const channel = pool.channel(request.route, encoded.exchange, kind);
    call.channel?.letGo();
    call.channel = channel;
    channel.hold();
    const sent = (): void => {
      call.sent = true;
      if (events.observed) void publisher.announce(request);
    };
    const send = (): void | Promise<void> =>
      this.calls.has(call.id) ? channel.publish(encoded, deadline) : undefined;
    const queued = channel.link.verifyAfterFreeze()?.then(send) ?? send();
    if (!queued) return sent();
    return queued.then(sent);
  };

  private readonly channelOptions: PublishChannelOptions = {
    confirm: false,
    setUp: (channel, owner) => {
      channel.on('return', (message) => this.returned(message));
      channel.on('close', (error) => this.interrupted(owner, error));
      return channel.consume(DIRECT_REPLY_TO, (delivery) => this.replied(delivery), { noAck: true });
    },
  };

  /** With no timeout, only a confirm can tell a caller that a full queue has refused its request. */
  private readonly confirmedChannelOptions: PublishChannelOptions = { ...this.channelOptions, confirm: true };

  private returned(returned: ReturnedMessage): void {
    const { exchange, routingKey, properties } = returned;
    this.parts.events.emit({ type: 'returned', exchange, routingKey, messageId: properties.messageId });
    const call = this.calls.get(properties.correlationId!);
    const why = `reached no queue: nothing takes messages for ${describeTarget(returned)}. Start its responder first.`;
    call?.fail(new RequestError('NO_RESPONDER', `${call.subject} ${why}`));
  }

  private interrupted(channel: PublishChannel, cause: AmqpError | undefined): void {
    const code = hasReplyCode(cause, ReplyCode.notFound) ? 'NO_RESPONDER' : 'REQUEST_INTERRUPTED';
    const why = cause ? reasonOf(cause) : 'Its channel was closed.';
    for (const call of this.calls.values()) {
      if (call.sent && call.channel === channel)
        call.fail(new RequestError(code, `${call.subject} can get no reply. ${why}`, { cause }));
    }
  }

  private replied(delivery: Delivery): void | Promise<void> {
    const call = this.calls.get(delivery.properties.correlationId!);
    if (!call) return;
    const limit = this.parts.settings.limits.incomingBody;
    if (delivery.error || delivery.body.length > limit) {
      return call.fail(delivery.error ?? new DecodeError('The reply is larger than limits.incomingBody.'));
    }
    if (call.onReply) return call.onReply(delivery);
    const { context, step } = this.replies!;
    const reply = receivedMessage(delivery, '', call.route, context);
    reply.setOwner(call);
    call.reading = call.reading ? call.reading.then(() => step(reply)) : step(reply);
    return call.reading;
  }

  /** Replies take the default incoming pipeline, as they took the default outgoing one on the other side. */
  private compile(): { context: RouteContext; step: Step } {
    const { pipelines, table } = this.parts;
    const { plugs } = pipelines;
    const { basePipeline: base = [decode(), parse()], pipeThrough } = table.defaults.incoming;
    const own = plugs.layers(pipeThrough, 'defaults.incoming');
    const layers = plugs.around(base, own, 'last', 'defaults.incoming');
    const context = pipelines.context({
      decoding: new KeyedMutex(),
      parsesFirst: !table.defaults.incoming.basePipeline,
    });
    const fail = (reply: Message, error: unknown): void => reply.ownerOf(Call)!.fail(error);
    // A base pipeline may catch an error and only mark the reply with it.
    const pipeline = compose(
      layers,
      catching((reply) => this.take(reply), fail),
      context,
    );
    const checked: Step = (reply) => runThen(pipeline, reply, () => reply.error && fail(reply, reply.error));
    return { context, step: catching(checked, fail) };
  }

  private take(reply: Message): void {
    const call = reply.ownerOf(Call)!;
    const { value, last } = readReply(reply, call.envelope);
    if (value !== undefined) call.value = value;
    if (last && this.forget(call)) call.resolve(call.value);
  }
}
