import { types } from 'node:util';
import type { Connection } from '../client/connection.js';
import { PublishError } from '../client/errors.js';
import type { EventSink } from '../common/emitter.js';
import type { Log } from '../common/log.js';
import { quote } from '../common/text.js';
import { DEFAULT_TIMEOUT, type Settings } from '../config/broker-options.js';
import type { PipelineFactory } from '../config/pipeline-factory.js';
import { PIPE_THROUGH } from '../config/plug-resolver.js';
import { overlay, type OutgoingOptions, type PublishOptions } from '../config/route-options.js';
import type { RouteTable } from '../config/route-table.js';
import { checkCallOptions } from '../config/schemas.js';
import { resolveEnvelope } from '../pipeline/envelopes.js';
import { keepOrder } from '../pipeline/keep-order.js';
import type { MessageEvent } from '../pipeline/message-events.js';
import { Message } from '../pipeline/message.js';
import { compose, type Step } from '../pipeline/plug.js';
import { encode } from '../pipeline/plugs/encode.js';
import { format } from '../pipeline/plugs/format.js';
import { stamp } from '../pipeline/plugs/stamp.js';
import { validate } from '../pipeline/plugs/validate.js';
import type { RouteContext } from '../pipeline/route-context.js';
import type { Deadline, EncodedMessage } from '../pool/pending-publish.js';
import type { Pool } from '../pool/pool.js';
import type { PublishChannelOptions } from '../pool/publish-channel.js';
import { ConfigError } from '../protocol/errors.js';
import { toExpiration, type Properties } from '../protocol/properties.js';
import type { AppTopology } from '../topology/app-topology.js';
import { ConfirmedPublish } from './confirmed-publish.js';
import { Delays } from './delays.js';
import { encodeMessage, snapshotOfBytes, snapshotOfHeaders } from './encode-message.js';
import {
  deadlineOf,
  plugDeadline,
  PublishContext,
  publishContextOf,
  type Carrier,
  type OutboxEntrance,
} from './publish-context.js';

/** The outbox has a channel of its own, on which a queue that gives no confirms holds up no other. */
const FORWARDING: PublishChannelOptions = { confirm: true, patience: 500 };

/** An outgoing route, ready for use. */
export interface OutgoingPipeline {
  options: PublishOptions & Deadline;
  context: RouteContext;
  step: Step;
  /** Whether any plug runs but the standard ones. */
  hasOwnPlugs: boolean;
}

export interface PublisherParts {
  pool: Pool;
  topology: AppTopology;
  log: Log;
  table: RouteTable;
  settings: Settings;
  pipelines: PipelineFactory;
  events: EventSink<MessageEvent>;
  outbox: () => OutboxEntrance | undefined;
  /** Declares the app's error queues, before the delay queues use up a quota. It never rejects. */
  reserveForParking: (connection: Connection) => Promise<void>;
}

/** An app may publish to a route for each customer. */
const MOST_USED_ROUTES = 200;

/** Takes messages through their route's pipeline and hands them to a connection. */
export class Publisher {
  readonly confirmed: ConfirmedPublish;
  /** The first routes without options that the app has published to. */
  readonly usedRoutes = new Set<string>();
  private readonly pipelines = new Map<string, OutgoingPipeline>();
  private readonly standardPlugs = [stamp(), PIPE_THROUGH, validate(), format(), encode()];
  private readonly order = keepOrder((message) => message.route);
  private readonly delays: Delays;
  private plainPipeline: OutgoingPipeline | undefined;

  constructor(private readonly parts: PublisherParts) {
    this.delays = new Delays(parts.pool, parts.settings.naming, parts.log, parts.reserveForParking);
    this.confirmed = new ConfirmedPublish(parts.pool, parts.topology);
  }

  /** Compiles every route now, so that a mistake in one stops the start. */
  check(): void {
    for (const name of ['', ...this.parts.table.outgoing.names]) {
      if (this.pipeline(name).options.outbox) this.outbox(name);
    }
  }

  publish(route: string, body: unknown, options?: PublishOptions, carrier?: Carrier): Promise<Message> {
    try {
      const pipeline = this.pipeline(route, options);
      const { outbox } = pipeline.options;
      if (outbox === undefined) this.parts.outbox()?.bypassed(route);
      if (!outbox) return this.start(pipeline, route, body, carrier);
      if (carrier) throw twoTransactions(route);
      return this.outbox(route).store(route, pipeline.options, (to) => this.start(pipeline, route, body, to));
    } catch (error) {
      return Promise.reject(error as Error);
    }
  }

  /** Sends a message that has passed its pipeline at an earlier time, and resolves when it is confirmed. */
  forward(route: string, encoded: EncodedMessage, delay: number, deadline: Deadline): void | Promise<void> {
    const { events, pool } = this.parts;
    const send = (next: EncodedMessage, rest: Deadline): void | Promise<void> =>
      this.confirmed.send(route, next, rest, pool.channel(route, '', FORWARDING));
    const { context } = this.pipeline(route);
    const sent = delay ? this.delays.carry(encoded, delay, deadline, send) : send(encoded, deadline);
    if (!events.observed) return sent;
    const { exchange, routingKey, properties, body } = encoded;
    const message = new Message(
      context,
      route,
      exchange,
      routingKey,
      properties,
      properties.headers ?? {},
      body,
    );
    message.setRaw(body);
    return this.announce(message, sent);
  }

  /** The route of this name, with the options of one call laid over it. */
  pipeline(route: string, call?: PublishOptions): OutgoingPipeline {
    const pipeline = this.pipelines.get(route) ?? this.firstUse(route);
    if (call === undefined) return pipeline;
    checkCallOptions(call, route);
    const options = overlay(pipeline.options, call as OutgoingPipeline['options']);
    const ownPipeline = call.pipeThrough ?? call.basePipeline ?? call.schema ?? call.envelope;
    if (ownPipeline === undefined) return withOptions(pipeline, options);
    return this.compile(options, `a message on route ${quote(route)}`);
  }

  /** `standardPlugs` are the library's own, and give way to a `basePipeline`. */
  compile(given: OutgoingOptions, where: string, standardPlugs = this.standardPlugs): OutgoingPipeline {
    const { pipelines, pool } = this.parts;
    const { plugs, outermost } = pipelines;
    const options = { ...given, timeout: given.timeout ?? DEFAULT_TIMEOUT };
    const context = pipelines.context({
      outgoing: true,
      schema: options.schema,
      envelope: resolveEnvelope(options.envelope),
    });
    const base = options.basePipeline ?? standardPlugs;
    const own = plugs.layers(options.pipeThrough, where);
    const global = plugs.global('outgoing');
    const layers = [...global, ...plugs.around(base, own, 'first', where)];
    const { entrance, exit } = this.order;
    const all = [...outermost.outgoing, entrance, plugDeadline(pool.budget), ...layers, exit];
    const step = compose(all, (message) => this.handOver(message), context);
    const hasOwnPlugs = Boolean(options.pipeThrough ?? options.basePipeline) || global.length > 0;
    return { options, context, step, hasOwnPlugs };
  }

  /** The message as it enters the pipeline. */
  draft(
    { options, context, step }: OutgoingPipeline,
    route: string,
    body: unknown,
    carrier?: Carrier,
  ): Message {
    const { naming } = this.parts.settings;
    const { to = route, headers, timestamp, expiration, correlationId } = options;
    const exchange = naming(options.exchange ?? '', 'exchange');
    // The caller may change its headers and its bytes as soon as this call returns.
    const own = headers ? snapshotOfHeaders(headers, { exchange, routingKey: route }) : {};
    const snapshot = ArrayBuffer.isView(body) ? snapshotOfBytes(body) : body;
    const message = new Message(context, route, exchange, '', options as Properties, own, snapshot);
    message.deliveryMode ??= options.persistent === false ? 1 : 2;
    message.pattern = options.pattern;
    if (typeof correlationId === 'function') message.correlationId = askForId(correlationId, route);
    if (expiration !== undefined) message.expiration = toExpiration(expiration);
    if (timestamp && types.isDate(timestamp)) message.timestamp = Math.floor(timestamp.getTime() / 1000);
    const key = typeof to === 'function' ? to(message) : to;
    if (typeof key !== 'string') {
      throw new ConfigError(`The "to" function of route ${quote(route)} must return a string.`);
    }
    message.routingKey = exchange === '' ? naming(key, 'queue') : key;
    message.setOwner(new PublishContext(options, step, body, snapshot, carrier));
    return message;
  }

  send(message: Message): void | Promise<void> {
    return publishContextOf(message).step(message);
  }

  private start(
    pipeline: OutgoingPipeline,
    route: string,
    body: unknown,
    carrier?: Carrier,
  ): Promise<Message> {
    const message = this.draft(pipeline, route, body, carrier);
    return this.send(message)?.then(() => message) ?? Promise.resolve(message);
  }

  private outbox(route: string): OutboxEntrance {
    const outbox = this.parts.outbox();
    if (outbox) return outbox;
    const user = route === '' ? 'defaults.outgoing' : `The route ${quote(route)}`;
    throw new ConfigError(
      `${user} uses the outbox, but the broker has no database. Set the option database in forRoot.`,
    );
  }

  private firstUse(route: string): OutgoingPipeline {
    if (typeof route !== 'string') throw new ConfigError('The first argument must be the name of a route.');
    const { outgoing, defaults } = this.parts.table;
    const defined = outgoing.get(route);
    if (!defined && this.usedRoutes.size < MOST_USED_ROUTES) this.usedRoutes.add(route);
    if (!defined) return (this.plainPipeline ??= this.compile(defaults.outgoing, 'defaults.outgoing'));
    const pipeline = this.compile(overlay(defaults.outgoing, defined), `the outgoing route ${quote(route)}`);
    this.pipelines.set(route, pipeline);
    return pipeline;
  }

  private handOver(message: Message): void | Promise<void> {
    const { pool, events } = this.parts;
    const publishing = publishContextOf(message);
    message.throwIfAborted();
    const encoded = encodeMessage(message, publishing);
    const deadline = deadlineOf(publishing);
    const delay = publishing.options.outbox ? 0 : publishing.options.delay;
    publishing.handedOver = true;
    publishing.endHold?.();
    const sent = delay
      ? this.delays.carry(encoded, delay, deadline, (marked, rest) => this.carry(marked, rest, message))
      : this.carry(encoded, deadline, message);
    if (delay) void pool.budget.expect(sent as Promise<void>);
    return events.observed && !publishing.carrier ? this.announce(message, sent) : sent;
  }

  private carry(encoded: EncodedMessage, deadline: Deadline, message: Message): void | Promise<void> {
    const { pool } = this.parts;
    const { carrier, options } = publishContextOf(message);
    if (carrier) return carrier(encoded, deadline, message);
    if (options.confirm !== false) return this.confirmed.send(message.route, encoded, deadline);
    return pool.unconfirmedChannel(message.route, encoded.exchange).publish(encoded, deadline);
  }

  /** Emits what became of a message that has been given to a connection. */
  async announce(message: Message, sent?: void | Promise<void>): Promise<void> {
    const { emit } = this.parts.events;
    try {
      if (sent) await sent;
    } catch (error) {
      const { exchange, routingKey, messageId } = message;
      const returned = error instanceof PublishError && error.code === 'UNROUTABLE';
      if (returned) emit({ type: 'returned', exchange, routingKey, messageId });
      throw error;
    }
    emit({ type: 'published', message });
  }
}

/** The fields are spelt out because this runs for each message, and a spread is slow on Node 20. */
export function withOptions(
  pipeline: OutgoingPipeline,
  options: OutgoingPipeline['options'],
): OutgoingPipeline {
  return { options, context: pipeline.context, step: pipeline.step, hasOwnPlugs: pipeline.hasOwnPlugs };
}

function twoTransactions(route: string): ConfigError {
  return new ConfigError(
    `A message on route ${quote(route)} cannot belong both to broker.transaction() and to a database transaction. ` +
      'Publish it outside broker.transaction(), or with outbox: false.',
  );
}

function askForId(correlationId: () => unknown, route: string): string | undefined {
  const id = correlationId() ?? undefined;
  if (id === undefined || typeof id === 'string') return id;
  throw new ConfigError(
    `The correlationId function of route ${quote(route)} must return a string or undefined.`,
  );
}
