import * as v from 'valibot';
import type { BrokerEvent } from '../broker/events.js';
import { isMemory } from '../broker/lazy-memory.js';
import { MemoryRelease } from '../broker/memory-release.js';
import { checkOptions, optionsObject, positiveDuration } from '../client/check-options.js';
import { ClosedError } from '../client/errors.js';
import { suggest } from '../common/suggest.js';
import { quote } from '../common/text.js';
import { checkCallOptions } from '../config/schemas.js';
import type { QueueSubscription } from '../consuming/queue-subscription.js';
import { MemoryBroker } from '../memory/memory-broker.js';
import { BROKER_HOOKS, type BrokerHooks } from '../nest/amqp.tokens.js';
import { nestEnvelope, resolveEnvelope, type Envelope } from '../pipeline/envelopes.js';
import type { Message } from '../pipeline/message.js';
import { errorQueueName } from '../pipeline/stored-format.js';
import { AmqpError, ConfigError } from '../protocol/errors.js';
import { PROPERTY_NAMES } from '../protocol/properties.js';
import { RemoteError } from '../rpc/errors.js';
import { readReply } from '../rpc/replies.js';
import { composeDelivery } from './compose-delivery.js';
import type { DeliverOptions, DeliveryOutcome } from './delivery.js';
import { readParked, readSent } from './read-back.js';
import { Redirect } from './redirect.js';
import { standInFor } from './stand-ins.js';
import { Waiter } from './waiter.js';
import { WatchedBroker } from './watched-broker.js';

/** Options of an `AmqpTestKit`. */
export interface AmqpTestKitOptions {
  /** Outgoing routes that other services receive. The kit gives each a queue, so it is routable. @default none */
  external?: readonly string[];
  /** A broker of your own, which you close yourself. @default a new one, as new a release as the topology needs, closed with the last app */
  memory?: MemoryBroker;
  /** How long each wait may take, in real milliseconds. @default 4000, which is inside Jest's own limit */
  timeout?: number;
}

/** The part of Nest's `TestingModuleBuilder` that the kit uses. */
interface ModuleBuilder {
  overrideProvider(token: unknown): { useValue(value: unknown): unknown };
}

interface Expected extends Partial<DeliveryOutcome> {
  vhost: string;
  subscription: QueueSubscription;
  messageId: string | undefined;
  replyTo: string | undefined;
}

const kitSchema = optionsObject({
  external: v.array(v.string(), 'a list of route names'),
  memory: v.instance(MemoryBroker, 'a MemoryBroker'),
  timeout: positiveDuration,
});

const deliverSchema = optionsObject({
  ...Object.fromEntries([...PROPERTY_NAMES, 'exchange', 'pattern'].map((name) => [name, v.unknown()])),
  routingKey: v.string(),
  broker: v.string(),
});

/**
 * Runs an unchanged app on an in-memory broker whose clock moves only with `advance`. Use a new kit for each test.
 *
 * @example
 * const amqp = new AmqpTestKit();
 * const app = await amqp.attach(Test.createTestingModule({ imports: [AppModule] })).compile();
 * await app.init();
 * const { status } = await amqp.deliver('orders', { id: 1 });
 */
export class AmqpTestKit {
  /** The broker under the app, for faults such as `dropConnections()`. */
  readonly memory: MemoryBroker;
  private readonly ownsMemory: boolean;
  private readonly external: readonly string[];
  private readonly brokers: WatchedBroker[] = [];
  private readonly expected = new Set<Expected>();
  private readonly redirect: Redirect;
  private readonly release = new MemoryRelease();
  private readonly waiter: Waiter;
  private ended = false;

  constructor(options: AmqpTestKitOptions = {}) {
    checkOptions(kitSchema, options, 'Invalid AmqpTestKit options');
    this.external = options.external ?? [];
    this.ownsMemory = !options.memory;
    this.memory = options.memory ?? new MemoryBroker();
    this.memory.freeze();
    this.redirect = new Redirect(() => {
      if (this.ownsMemory) this.memory.actAs(this.release.version);
      return this.memory.transport();
    });
    this.waiter = new Waiter(this.memory, this.brokers, options.timeout ?? 4000);
  }

  /** Puts every broker of the app that `Test.createTestingModule` builds on the kit's, and returns the builder. */
  attach<Builder extends ModuleBuilder>(builder: Builder): Builder {
    if (typeof builder?.overrideProvider !== 'function')
      throw new ConfigError('attach() takes the result of Test.createTestingModule(), before compile().');
    if (this.ended) throw new ClosedError('This kit ended with its app. Create a new one for each test.');
    const vhosts = new Map<string | undefined, string>();
    const hooks: BrokerHooks = {
      configure: (given, name) => {
        const { options, vhost } = this.redirect.apply(given, name);
        vhosts.set(name, vhost);
        for (const url of [given.url].flat()) if (isMemory(url)) this.release.addUrl(url);
        return options;
      },
      created: (created, name) => {
        const broker = new WatchedBroker(created, name, vhosts.get(name)!);
        this.brokers.push(broker);
        this.release.addTopology(() => created.runtime.keeper.topology.whole);
        standInFor(this.external, broker, this.memory);
        created.events$.subscribe((event) => this.observe(event, broker));
      },
      closed: () => {
        this.ended = this.ownsMemory && this.brokers.every(({ closed }) => closed);
        return this.ended && this.memory.close();
      },
    };
    builder.overrideProvider(BROKER_HOOKS).useValue(hooks);
    return builder;
  }

  /**
   * Puts a message in the queue of an incoming route, and resolves when its first attempt is settled, however
   * that ends. A value is serialized and wrapped as the route expects; bytes are delivered as they are.
   */
  async deliver<Reply = unknown>(
    route: string,
    body: unknown,
    options: DeliverOptions = {},
  ): Promise<DeliveryOutcome<Reply>> {
    checkOptions(deliverSchema, options, 'Invalid options of deliver()');
    const { broker: name, routingKey, ...shared } = options;
    checkCallOptions(shared, route);
    const { broker, subscription } = this.incoming(route, name);
    const { runtime, vhost } = broker;
    const what = `The message for ${quote(route)}`;
    if (!runtime.settings.consume) throw new ConfigError(`${what} would not be handled: consume is false.`);
    const content = composeDelivery(runtime, subscription.plan, route, body, options);
    // Before that, the queue may not exist.
    const subscribed = (): boolean => !['starting', 'reconnecting'].includes(subscription.state);
    if (!subscribed()) await this.waiter.until(`${what} found no consumer`, subscribed);
    const { messageId, replyTo } = content.properties;
    const expected: Expected = { vhost, subscription, messageId, replyTo };
    if (!this.memory.enqueue(vhost, subscription.queue, content))
      throw new AmqpError(
        'NOT_DELIVERED',
        `${what} was refused: ${quote(subscription.queue)} is full or gone.`,
      );
    this.expected.add(expected);
    try {
      await this.waiter.until(`${what} was not settled`, () => expected.message !== undefined);
    } finally {
      this.expected.delete(expected);
    }
    await this.waiter.flushOutboxes(`What the handler of ${quote(route)} has published was not sent`);
    const { status, error, delay, reply, message } = expected;
    return { status: status!, error, delay, reply: reply as Reply | undefined, message: message! };
  }

  /** What the app has published on a route so far, oldest first, with each body read back from its bytes. */
  published<T = unknown>(route: string, options: Pick<DeliverOptions, 'broker'> = {}): Message<T>[] {
    const brokers = this.started(options.broker);
    const messages = brokers.flatMap(({ published }) => published.filter((sent) => sent.route === route));
    if (messages.length > 0) return messages as Message<T>[];
    // A misspelt name must not pass for "nothing was published".
    const known = [...new Set([...this.external, ...brokers.flatMap((broker) => broker.destinations())])];
    const queues = this.memory.queues().map(({ name }) => name);
    const isQueue = brokers.some(({ runtime }) => queues.includes(runtime.settings.naming(route, 'queue')));
    if (isQueue || known.includes(route)) return [];
    throw new ConfigError(`${quote(route)} is no outgoing route, and no queue. ${suggest(route, known)}`);
  }

  /** What is in the error queue of an incoming route now, oldest first. A body that cannot be parsed stays bytes. */
  parked<T = unknown>(route: string, options: Pick<DeliverOptions, 'broker'> = {}): Message<T>[] {
    const { broker, subscription } = this.incoming(route, options.broker);
    const { plan } = subscription;
    const stored = this.memory.peek(errorQueueName(plan.queue), broker.vhost);
    return stored.map((content) => readParked(broker.runtime, plan, route, content) as Message<T>);
  }

  /** Resolves when no handler runs and no message is on its way, also in the outbox. What waits for the broker's clock stays waiting. */
  async idle(): Promise<void> {
    this.started();
    await this.waiter.idle('The app did not become idle');
  }

  /** Moves the broker's clock. At each expiry on the way, and at the end, it waits until the app is idle. */
  async advance(ms: number): Promise<void> {
    if (!Number.isFinite(ms) || ms < 0)
      throw new ConfigError('advance() takes a number of milliseconds, 0 or more.');
    const { memory } = this;
    await this.idle();
    const start = memory.now();
    for (let left = ms; left > 0; left = start + ms - memory.now()) {
      await memory.advance(Math.min(left, Math.max(0, (memory.nextDeadline() ?? Infinity) - memory.now())));
      await this.waiter.idle(`${memory.now() - start} ms into advance(${ms}), the app did not become idle`);
    }
  }

  private started(name?: string): WatchedBroker[] {
    const brokers = this.brokers.filter(({ runtime }) => runtime.connecting);
    if (brokers.length === 0) {
      throw new ConfigError(
        'The kit has no running app with an AmqpModule. First: ' +
          'const app = await kit.attach(Test.createTestingModule(…)).compile(); await app.init();',
      );
    }
    const chosen = brokers.filter((broker) => name === undefined || broker.name === name);
    if (chosen.length > 0) return chosen;
    const names = brokers.flatMap((broker) => broker.name ?? []);
    throw new ConfigError(`There is no broker ${quote(String(name))}. ${suggest(String(name), names)}`);
  }

  private incoming(route: string, name?: string): { broker: WatchedBroker; subscription: QueueSubscription } {
    const brokers = this.started(name).filter(({ closed }) => !closed);
    if (brokers.length === 0) throw new ClosedError('The app has been closed.');
    const having = brokers.filter((broker) => broker.runtime.subscriptions.find(route));
    const broker = having.find((each) => each.name === undefined) ?? having[0];
    if (!broker) {
      const known = brokers.flatMap(({ runtime }) =>
        runtime.subscriptions.all.flatMap(({ routes }) => routes),
      );
      throw new ConfigError(`No handler takes ${quote(String(route))}. ${suggest(String(route), known)}`);
    }
    if (broker.name !== undefined && having.some((other) => other.name !== broker.name)) {
      throw new ConfigError(
        `Several brokers have the route ${quote(route)}. Choose one, as in { broker: ${quote(broker.name)} }.`,
      );
    }
    return { broker, subscription: broker.runtime.subscriptions.find(route)! };
  }

  private observe(event: BrokerEvent, broker: WatchedBroker): void {
    this.waiter.remember(event);
    if (!('message' in event)) return;
    const { message } = event;
    for (const expected of this.expected) {
      const { subscription, messageId, replyTo } = expected;
      if (expected.message) continue;
      if (event.type === 'published' && message.routingKey === replyTo) {
        const value = replyIn(message, resolveEnvelope(subscription.plan.options.envelope));
        if (value !== undefined) expected.reply = value;
      }
      const sameQueue = message.queue === subscription.queue && broker.vhost === expected.vhost;
      if (!sameQueue || message.messageId !== messageId) continue;
      if (event.type === 'retried') expected.delay = event.delay;
      if (event.type === 'settled')
        Object.assign(expected, { message, status: message.status, error: message.error });
      return;
    }
  }
}

/** Undefined for an error reply: the outcome has the error itself. */
function replyIn(sent: Message, envelope: Envelope | undefined): unknown {
  try {
    // Reading it back has opened any other envelope.
    return readReply(readSent(sent), envelope === nestEnvelope ? envelope : undefined).value;
  } catch (error) {
    if (error instanceof RemoteError) return undefined;
    throw error;
  }
}
