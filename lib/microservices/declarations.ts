import { isDeepStrictEqual } from 'node:util';
import type { Runtime } from '../broker/runtime.js';
import type { Channel } from '../client/channel.js';
import { checkOptions, optionsObject } from '../client/check-options.js';
import { refusalOf } from '../client/with-channel.js';
import { quote } from '../common/text.js';
import { reasonOf } from '../common/thrown.js';
import { ConfigError } from '../protocol/errors.js';
import { topologyEntries } from '../topology/check.js';
import { exchangeDeclaration, isBuiltIn, queueDeclaration } from '../topology/declarations.js';
import { TopologyLayer } from '../topology/resolve.js';
import {
  TopologyError,
  type BindingConfig,
  type ExchangeConfig,
  type QueueConfig,
} from '../topology/topology.js';
import { unknownOption, type AmqpClientOptions, type End, type Warn } from './options.js';

/** What amqplib's `assertQueue` takes. A `QueueConfig` has the same names. */
const QUEUE_OPTIONS = [
  ...['durable', 'exclusive', 'autoDelete', 'arguments', 'messageTtl', 'expires'],
  ...['deadLetterExchange', 'deadLetterRoutingKey', 'maxLength', 'maxPriority', 'overflow'],
];

const topologySchema = optionsObject(topologyEntries);

/** What one end has on the broker, by the rules of Nest's own transport. */
export class Declarations {
  readonly queue: string;
  /** Empty if none is involved. */
  readonly exchange: string;
  /** Whether a client publishes to the exchange, with the pattern as the routing key. */
  readonly routesByPattern: boolean;
  private readonly noAssert: boolean;
  private readonly queueConfig: QueueConfig | undefined;
  private readonly exchangeConfig: ExchangeConfig | undefined;

  constructor(
    private readonly end: End,
    private readonly options: AmqpClientOptions,
    private readonly warn: Warn,
  ) {
    const { queue = '', exchangeType, exchangeArguments, queueOptions } = options;
    this.queue = queue;
    this.routesByPattern = Boolean(options.wildcards) || exchangeType === 'fanout';
    this.exchange = options.exchange ?? (this.routesByPattern ? queue : '');
    this.noAssert = options.noAssert ?? Boolean(queueOptions?.noAssert);
    const needsQueue = end === 'AmqpServer' ? !this.exchange : !(this.routesByPattern && this.exchange);
    if (!queue && needsQueue) throw new ConfigError(`Invalid ${end} options: queue is required.`);
    if (options.routingKey && !this.exchange) warn('The option routingKey has no effect without exchange.');

    this.queueConfig = this.readQueueOptions();
    const knowsType = end === 'AmqpServer' || this.routesByPattern || exchangeType !== undefined;
    if (!isBuiltIn(this.exchange) && knowsType) {
      const type = exchangeType as ExchangeConfig['type'];
      this.exchangeConfig = { name: this.exchange, type, arguments: exchangeArguments };
    }
    const listed = { queues: [this.queueConfig ?? []].flat(), exchanges: [this.exchangeConfig ?? []].flat() };
    checkOptions(topologySchema, listed, `Invalid ${end} options`);
  }

  /** The keys that the queue is bound with. */
  bindingKeys(patterns: readonly string[]): string[] {
    const { exchangeType, routingKey, wildcards } = this.options;
    if (!this.exchange) return [];
    if (exchangeType === 'fanout') return [''];
    return [...(routingKey ? [routingKey] : []), ...(wildcards ? patterns : [])];
  }

  /** Adds to the broker's topology, which restores it after a loss. A server's queue is declared as it subscribes. */
  async declare(runtime: Runtime, patterns: readonly string[] = []): Promise<void> {
    const { keeper, pool, settings } = runtime;
    const { connection } = pool.publishers[0]!;
    const queue = settings.naming(this.queue, 'queue');
    const exchanges = this.exchange ? [settings.naming(this.exchange, 'exchange')] : [];
    const isServer = this.end === 'AmqpServer';
    if (isServer && this.noAssert && queue && connection) {
      const cause = await refusalOf(connection, (channel) => channel.declareQueue(queue, { passive: true }));
      const why = `The queue ${quote(queue)} cannot be used, and noAssert forbids declaring it`;
      if (cause) throw new TopologyError('TOPOLOGY_MISSING', `${why}: ${reasonOf(cause)}`, { cause });
    }
    const keys = this.usesQueue ? this.bindingKeys(patterns) : [];
    this.list(runtime, keys.length > 0 && (await this.mayBind(runtime)) ? keys : []);
    const ownQueue = isServer || !this.usesQueue ? undefined : queue;
    if (connection) await keeper.applyFor(connection, ownQueue, exchanges);
  }

  /** A binding would create a missing exchange as a topic, and a server that wants another type could then never start. */
  private async mayBind({ keeper, pool, settings }: Runtime): Promise<boolean> {
    const name = settings.naming(this.exchange, 'exchange');
    if (this.exchangeConfig || isBuiltIn(this.exchange) || keeper.topology.exchange(name)) return true;
    const { connection } = pool.publishers[0]!;
    const check = (channel: Channel): Promise<unknown> =>
      channel.declareExchange(name, 'topic', { passive: true });
    if (connection && !(await refusalOf(connection, check))) return true;
    this.warn(
      `The option routingKey has no effect: the client has not found the exchange ${quote(name)}, and needs exchangeType to create it.`,
    );
    return false;
  }

  private get usesQueue(): boolean {
    return this.queue !== '' && (this.end === 'AmqpServer' || !this.routesByPattern);
  }

  private readQueueOptions(): QueueConfig | undefined {
    const given = Object.entries(this.options.queueOptions ?? {}).filter(
      ([name, value]) => name !== 'noAssert' && value !== undefined,
    );
    for (const [name] of given) {
      if (!QUEUE_OPTIONS.includes(name)) this.warn(unknownOption(name, QUEUE_OPTIONS, 'queueOptions.'));
    }
    const known = given.filter(([name]) => QUEUE_OPTIONS.includes(name));
    if (known.length > 0 && this.end === 'AmqpServer' && !this.queue)
      this.warn(
        'The option queueOptions has no effect: a queue with no name is exclusive, and has no arguments.',
      );
    if (known.length === 0 || this.noAssert || !this.usesQueue) return undefined;
    return { ...Object.fromEntries(known), name: this.queue };
  }

  private list({ keeper: { topology }, settings: { naming } }: Runtime, keys: string[]): void {
    const { queueConfig, exchangeConfig } = this;
    const queue = queueConfig && queueDeclaration(queueConfig, naming);
    const exchange = exchangeConfig && exchangeDeclaration(exchangeConfig, naming);
    const binding: BindingConfig = { source: this.exchange, destination: this.queue, routingKey: keys };
    const part = {
      queues: queue && this.isNew('queue', queue, topology.queue(queue.name)) ? [queueConfig] : [],
      exchanges:
        exchange && this.isNew('exchange', exchange, topology.exchange(exchange.name))
          ? [exchangeConfig]
          : [],
      bindings: keys.length > 0 ? [binding] : [],
    };
    // This throws for a part that cannot be declared, which would spoil the topology of a broker that others use.
    TopologyLayer.listed([part], { naming, queueType: undefined });
    topology.add(part);
    if (this.end === 'AmqpClient' && this.usesQueue && !this.noAssert)
      topology.need({ queues: [this.queue], exchanges: [], bindings: [] });
  }

  /** What the app, or another end on its broker, has listed stands. */
  private isNew<T extends { name: string; implied: boolean; type: string }>(
    kind: 'queue' | 'exchange',
    wanted: T,
    listed: T | undefined,
  ): boolean {
    if (!listed || listed.implied) return true;
    // A queue's type is among its arguments if it was chosen.
    const comparable = kind === 'queue' ? { ...wanted, type: listed.type } : wanted;
    const options = kind === 'queue' ? 'queueOptions' : 'exchangeType and exchangeArguments';
    if (!isDeepStrictEqual(comparable, listed))
      this.warn(
        `The broker lists the ${kind} ${quote(wanted.name)} differently, so ${options} have no effect.`,
      );
    return false;
  }
}
