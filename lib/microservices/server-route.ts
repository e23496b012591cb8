import { RpcException, type Deserializer, type MessageHandler, type RmqContext } from '@nestjs/microservices';
import { isObservable } from 'rxjs';
import type { Runtime } from '../broker/runtime.js';
import { readSeries } from '../common/results.js';
import { quote } from '../common/text.js';
import { isPromiseLike, reasonOf } from '../common/thrown.js';
import { DEFAULT_TIMEOUT } from '../config/broker-options.js';
import type { IncomingOptions } from '../config/route-options.js';
import { deliveryOf } from '../consuming/delivery/delivery.js';
import { DEFAULT_PREFETCH, type Handler } from '../consuming/plan.js';
import { patternKey } from '../pipeline/envelopes.js';
import { MessageSlot } from '../pipeline/message-slot.js';
import type { Message } from '../pipeline/message.js';
import { plugFrom } from '../pipeline/plug.js';
import { decode } from '../pipeline/plugs/decode.js';
import { retryOrPark } from '../pipeline/plugs/retry.js';
import { retryPolicy } from '../pipeline/retry-policy.js';
import { PermanentError } from '../protocol/errors.js';
import { DecodeError } from '../serialization/decode-error.js';
import { ContextChannel } from './context-channel.js';
import type { Declarations } from './declarations.js';
import { ManualAcks, type Failure } from './manual-acks.js';
import type { AmqpServerOptions } from './options.js';
import { PacketReplier, UnsentReply } from './packet-replier.js';
import { PacketWriter, readContent, type Packet } from './packets.js';
import type { PatternTable } from './pattern-table.js';
import { rawMessageOf, type RawMessage } from './raw-message.js';
import { collectingContext, realError } from './real-errors.js';

/** Nest's default has no limit. Handlers that ack late, or in bulk, must not stall at the usual prefetch. */
const MANUAL_PREFETCH = 1000;
const ONE_ATTEMPT = retryPolicy(false);

export interface ServerRouteParts {
  runtime: Runtime;
  options: AmqpServerOptions;
  declarations: Declarations;
  table: PatternTable;
  deserializer: Deserializer;
  /** Runs a handler between Nest's processing hooks. */
  hooked: (context: RmqContext, run: () => Promise<void>) => Promise<void>;
}

/** A message that has been read, and has found its handler. */
interface Call {
  name: string;
  handler: MessageHandler;
  context: RmqContext;
  channel: ContextChannel;
}

/** The incoming route of an `AmqpServer`. It takes each packet to Nest's handler, and the result to a status. */
export class ServerRoute {
  private readonly name: string;
  private readonly replier: PacketReplier;
  private readonly manual: ManualAcks | undefined;
  private readonly calls = new MessageSlot<Call>();
  /** By consumer, since delivery tags start again with each. */
  private readonly channels = new WeakMap<object, ContextChannel>();

  constructor(private readonly parts: ServerRouteParts) {
    const { runtime, options, declarations } = parts;
    const { concurrency, prefetchCount = 0, timeout = DEFAULT_TIMEOUT } = options;
    this.name = declarations.queue || declarations.exchange;
    this.replier = new PacketReplier(runtime, new PacketWriter(runtime, this.name, options.serializer));
    if (options.noAck === false)
      this.manual = new ManualAcks(concurrency ?? Math.max(prefetchCount, DEFAULT_PREFETCH), timeout);
  }

  get handler(): Handler {
    const { table } = this.parts;
    return {
      route: this.name,
      label: `AmqpServer(${quote(this.name)})`,
      options: this.routeOptions(),
      responds: false,
      publishes: [],
      invoke: (_, message) => this.invoke(message as Message),
      dispatcher: {
        replier: this.replier,
        takesRequests: (pattern) => table.find(patternKey(pattern))?.isEventHandler === false,
        drain: (timeout) => this.drain(timeout),
      },
    };
  }

  private async drain(timeout: number): Promise<void> {
    const abandoned = await this.manual?.drain(timeout);
    if (!abandoned) return;
    this.parts.runtime.log.warn(
      `${abandoned} handler(s) of ${quote(this.name)} were still running at the end of the shutdown. ` +
        'They had settled their messages, which will not come again.',
    );
  }

  private routeOptions(): IncomingOptions {
    const { runtime, options, declarations, table } = this.parts;
    const { manual } = this;
    const { concurrency } = options;
    const usual = Math.max(manual ? MANUAL_PREFETCH : DEFAULT_PREFETCH, concurrency ?? 0);
    const prefetch = options.prefetchCount || usual;
    const temporary = { temporary: true, exchange: declarations.exchange };
    return {
      ...(!declarations.queue && { ...temporary, routingKey: declarations.bindingKeys(table.patterns) }),
      prefetch,
      concurrency: manual ? undefined : concurrency,
      retry: options.retry ?? runtime.table.defaults.incoming.retry,
      timeout: options.timeout,
      circuitBreaker: options.circuitBreaker,
      envelope: 'nest',
      basePipeline: [retryOrPark(), ...(manual ? [manual.plug] : []), decode(), this.unpack],
    };
  }

  private readonly unpack = plugFrom((next) => (message) => {
    const raw = rawMessageOf(message);
    const proceed = (packet: Packet): void | Promise<void> => {
      this.calls.set(message, this.callFor(message, raw, packet));
      return next(message);
    };
    const packet = this.read(raw);
    return isPromiseLike(packet) ? Promise.resolve(packet).then(proceed, unreadable) : proceed(packet);
  });

  private read({ content, properties }: RawMessage): Packet | Promise<Packet> {
    const { options, deserializer } = this.parts;
    try {
      return deserializer.deserialize(readContent(content, options.maxMessageSize), properties) as Packet;
    } catch (cause) {
      return unreadable(cause);
    }
  }

  private callFor(message: Message, raw: RawMessage, packet: Packet): Call {
    const { table, runtime } = this.parts;
    const delivery = deliveryOf(message);
    const pattern = takeOver(packet, message);
    if (message.replyTo) {
      message.useRetryPolicy(ONE_ATTEMPT);
      // Nest's client makes up this id for one call, so it is worth no async context.
      delivery.passesOnCorrelationId = false;
    }
    const handler = table.choose(pattern, message);
    const channel =
      this.channels.get(delivery.session) ??
      new ContextChannel(message.queue, Boolean(this.manual), runtime.log);
    this.channels.set(delivery.session, channel);
    return {
      name: `handler of ${quote(pattern)}`,
      handler,
      context: collectingContext(raw, channel, pattern),
      channel,
    };
  }

  private async invoke(message: Message): Promise<void> {
    const call = this.calls.get(message)!;
    const run = (): Promise<Failure | undefined> => this.run(message, call);
    const failure = await (this.manual ? this.manual.run(call.name, message, call.channel, run) : run());
    if (!failure) return;
    const { error, isAnswer } = failure;
    if (error instanceof PermanentError) throw error;
    const rejects = this.manual && this.parts.options.nackOnInternalError && !(error instanceof RpcException);
    // A request whose caller has the error is done, and is no reason for the circuit breaker to open.
    if (rejects) message.reject();
    else if (!deliveryOf(message).replied) throw error;
    if (!isAnswer) message.error = error;
  }

  /** Runs the handler to its end, and answers a request. It never rejects. */
  private async run(message: Message, call: Call): Promise<Failure | undefined> {
    try {
      await this.parts.hooked(call.context, () => this.handle(message, call));
      return undefined;
    } catch (error) {
      return { error, isAnswer: error instanceof RpcException && Boolean(message.replyTo) };
    }
  }

  private async handle(message: Message, { handler, context }: Call): Promise<void> {
    const { replier } = this;
    const { replyTo } = message;
    let returned = false;
    try {
      // Nest reports a failure as a result: an Observable that fails.
      const result: unknown = await handler(message.body, context);
      returned = true;
      if (replyTo) await replier.answer(message, result);
      else if (isObservable(result)) await readSeries(result, message.signal);
    } catch (reported) {
      message.throwIfAborted();
      const unsent = reported instanceof UnsentReply;
      const error = unsent ? reported : realError(context, reported, this.parts.runtime.log);
      const refuse = (): Promise<unknown> => replier.refuse(message, undefined);
      // What a filter throws has not been worded for the caller.
      if (replyTo) await (returned && !unsent ? replier.fail(message, reported).catch(refuse) : refuse());
      throw error;
    }
  }
}

/** Moves the packet's data and pattern to the message, and returns the pattern as text. */
function takeOver(packet: Packet, message: Message): string {
  try {
    message.body = packet.data;
    message.pattern = packet.pattern;
    message.type = typeof packet.pattern === 'string' ? packet.pattern : JSON.stringify(packet.pattern);
    // To Nest only the id makes a request: its events can carry a reply address too.
    if (packet.id === undefined) message.replyTo = undefined;
    return message.type;
  } catch (cause) {
    return unreadable(cause);
  }
}

function unreadable(cause: unknown): never {
  throw new DecodeError(`Cannot read the packet: ${reasonOf(cause)}`, { cause });
}
