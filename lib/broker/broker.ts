import type { Observable } from 'rxjs';
import { quote } from '../common/text.js';
import type { IncomingOptions, PublishOptions, RequestOptions } from '../config/route-options.js';
import type { Handler } from '../consuming/plan.js';
import type { Subscription } from '../consuming/subscription.js';
import type { Outbox } from '../database/outbox/outbox.js';
import type { Instance } from '../instances/instance.js';
import type { Message } from '../pipeline/message.js';
import { ConfigError } from '../protocol/errors.js';
import { QueueHandle, type QueueHandleOptions } from '../queues/queue-handle.js';
import type { Topology } from '../topology/topology.js';
import type { BrokerEvent } from './events.js';
import { healthOf, type Health } from './health.js';
import { routesOf, type RouteList } from './routes.js';
import type { Runtime } from './runtime.js';

/** The types of one route, for `Broker<Routes>`. Only a route with a `reply` takes requests. */
export interface RouteType {
  body: unknown;
  reply?: unknown;
}

type RouteTypes<Routes> = { [Name in keyof Routes]: RouteType };
type AnyRoutes = Record<string, RouteType>;
/** Any name for a plain `Broker`, and none for a typed one. */
type AnyName<Routes> = string extends keyof Routes ? string : never;
type Name<Routes> = keyof Routes & string;
type RequestName<Routes> = { [N in Name<Routes>]: 'reply' extends keyof Routes[N] ? N : never }[Name<Routes>];
type Batched<T> = IncomingOptions<T> & Required<Pick<IncomingOptions, 'batch'>>;
type Single<T> = IncomingOptions<T> & { batch?: undefined };

/**
 * Publishes, requests, and shows what the app's subscriptions are doing. Inject it.
 *
 * @typeParam Routes Optional: `{ quotes: { body: Cart; reply: Quote } }` makes a wrong name or body a compile error.
 */
export class Broker<Routes extends RouteTypes<Routes> = AnyRoutes> {
  // Truly private, so that logging a service does not print the whole broker.
  readonly #runtime: Runtime;

  /** @internal */
  constructor(runtime: Runtime) {
    this.#runtime = runtime;
  }

  /** @internal */
  get runtime(): Runtime {
    return this.#runtime;
  }

  /** What happens to connections, subscriptions and messages. It completes when the broker has closed. */
  get events$(): Observable<BrokerEvent> {
    return this.#runtime.events.stream;
  }

  /** The routes, as plain data. */
  get routes(): RouteList {
    return routesOf(this.#runtime.subscriptions, this.#runtime.table, this.#runtime.settings.naming);
  }

  /** The exchanges, queues and bindings that are listed or that routes imply, as plain data. */
  get topology(): Topology {
    return this.#runtime.keeper.topology.whole;
  }

  /** Counts, lists, retries and deletes the messages in the outbox. Undefined without the option `database`. */
  get outbox(): Outbox | undefined {
    return this.#runtime.database?.outbox;
  }

  /**
   * Publishes a message, and resolves with it when the broker has it. A name that is no route goes to the
   * queue of that name.
   *
   * @throws `PublishError`, whose `outcome` says whether the message can still have arrived.
   */
  publish<T>(route: AnyName<Routes>, body: T, options?: PublishOptions<T>): Promise<Message<T>>;
  publish<N extends Name<Routes>>(
    route: N,
    body: Routes[N]['body'],
    options?: PublishOptions<Routes[N]['body']>,
  ): Promise<Message<Routes[N]['body']>>;
  publish(route: string, body: unknown, options?: PublishOptions): Promise<Message> {
    return this.#runtime.transactions.publish(route, body, options);
  }

  /**
   * Sends a request, and resolves with the reply.
   *
   * @throws `RemoteError` if the handler failed; else `RequestError`, `TimeoutError` or `ClosedError`.
   */
  request<Reply = unknown>(route: AnyName<Routes>, body: unknown, options?: RequestOptions): Promise<Reply>;
  request<N extends RequestName<Routes>>(
    route: N,
    body: Routes[N]['body'],
    options?: RequestOptions<Routes[N]['body']>,
  ): Promise<Routes[N]['reply']>;
  request(route: string, body: unknown, options?: RequestOptions): Promise<unknown> {
    return this.#runtime.requester.request(route, body, options);
  }

  /**
   * Runs `work`, and then sends all that it has published, or nothing if it or one of its publishes fails.
   * Inside it, `publish` resolves as soon as the message is ready. A nested transaction joins the outer one.
   */
  async transaction<T>(work: (transaction: Pick<Broker<Routes>, 'publish'>) => T | Promise<T>): Promise<T> {
    return this.#runtime.transactions.run(work);
  }

  /** Starts a subscription while the app runs, and resolves when it consumes. No handler runs before the app has started. */
  subscribe<T = unknown>(
    route: AnyName<Routes>,
    handler: (body: T, message: Message<T>) => unknown,
    options?: Single<T>,
  ): Promise<Subscription>;
  subscribe<T = unknown>(
    route: AnyName<Routes>,
    handler: (bodies: T[], messages: Message<T>[]) => unknown,
    options: Batched<T>,
  ): Promise<Subscription>;
  subscribe<N extends Name<Routes>>(
    route: N,
    handler: (body: Routes[N]['body'], message: Message<Routes[N]['body']>) => unknown,
    options?: Single<Routes[N]['body']>,
  ): Promise<Subscription>;
  subscribe<N extends Name<Routes>>(
    route: N,
    handler: (bodies: Routes[N]['body'][], messages: Message<Routes[N]['body']>[]) => unknown,
    options: Batched<Routes[N]['body']>,
  ): Promise<Subscription>;
  async subscribe(
    route: string,
    handler: (body: never, message: never) => unknown,
    options: IncomingOptions = {},
  ): Promise<Subscription> {
    const label = `subscribe(${quote(String(route))})`;
    if (typeof handler !== 'function')
      throw new ConfigError(`The second argument of ${label} must be a function.`);
    const invoke = handler as Handler['invoke'];
    return this.#runtime.subscribe({ route, options, label, invoke, responds: false, publishes: [] });
  }

  /** The subscription that serves an incoming route. Throws `ConfigError` if there is none. */
  subscription(route: string): Subscription {
    return this.#runtime.subscriptions.get(route);
  }

  /** The instances that announce a queue which this one consumes, this one first. It asks the broker nothing. */
  instances(): Instance[] {
    const [self, ...others] = this.#runtime.fleet.all;
    const own = new Set(self!.subscriptions.map(({ queue }) => queue));
    return [
      self!,
      ...others.filter(({ subscriptions }) => subscriptions.some(({ queue }) => own.has(queue))),
    ];
  }

  /** A handle to look into a queue and change what it holds. `name` is an incoming route, or else a queue. */
  queue<T = unknown>(name: string, options?: QueueHandleOptions): QueueHandle<T> {
    return new QueueHandle<T>(this.#runtime.queueAccess, name, options);
  }

  /** The state of every connection and subscription. It asks the broker nothing. */
  health(): Health {
    const { pool, subscriptions, settings, database } = this.#runtime;
    return healthOf(pool, settings.consume ? subscriptions.all : [], database?.health);
  }
}
