import type { Connection } from '../client/connection.js';
import { quote } from '../common/text.js';
import { DEFAULT_TIMEOUT } from '../config/broker-options.js';
import type { PipelineFactory } from '../config/pipeline-factory.js';
import { overlay, type IncomingOptions } from '../config/route-options.js';
import type { RouteTable } from '../config/route-table.js';
import type { Subscriptions } from '../consuming/subscriptions.js';
import { errorQueueName } from '../pipeline/stored-format.js';
import { isRefusal } from '../pool/dialer.js';
import type { Pool } from '../pool/pool.js';
import type { ReconnectingConnection } from '../pool/reconnecting-connection.js';
import { AmqpError } from '../protocol/errors.js';
import type { FieldTable } from '../protocol/field.js';
import type { CopyPublisher } from '../publishing/copy-publisher.js';
import type { Publisher } from '../publishing/publisher.js';
import type { Transactions } from '../publishing/transactions.js';
import { releaseOf } from '../rabbitmq/release.js';
import { isUsedAsItIs } from '../topology/declarations.js';
import type { TopologyKeeper } from '../topology/keeper.js';
import { describeQueue, probeQueueType } from '../topology/probe.js';
import type { Naming, QueueType } from '../topology/topology.js';
import { countQueue, notFound, type Counts } from './counting.js';
import type { HeldBack } from './held-back.js';
import { QueueError } from './queue-error.js';
import type { Unlock, LookLocks } from './look-locks.js';
import type { ZeroCheck } from '../topology/zero-check.js';

/** What queue handles use of their broker. */
export interface QueueAccess {
  table: RouteTable;
  naming: Naming;
  keeper: TopologyKeeper;
  pool: Pool;
  copies: CopyPublisher;
  pipelines: PipelineFactory;
  subscriptions: Subscriptions;
  publisher: Publisher;
  transactions: Transactions;
  lookLocks: LookLocks;
  zeroCheck: ZeroCheck;
  heldBack: HeldBack;
}

/** The queue that a name stands for at this moment, and how its messages are written. */
export class ResolvedQueue {
  /** Its name on the broker. */
  readonly queue: string;
  /** The route's own queue, as the configuration has it. */
  readonly from: string;
  /** The route's own queue on the broker: `queue`, or the one that `queue` holds the errors of. */
  readonly home: string;
  /** `from` after `naming`. It is `home`, unless the queue is temporary. */
  readonly named: string;
  readonly options: IncomingOptions;
  /** A consuming connection, since an alarm stops the broker from reading the acks of one that publishes. */
  private readonly link: ReconnectingConnection;

  constructor(
    readonly access: QueueAccess,
    readonly route: string,
    readonly parked: boolean,
  ) {
    const { table, naming, pool, subscriptions } = access;
    const configured = table.incoming.get(route);
    const subscription = configured ? subscriptions.ofRoute(route) : subscriptions.find(route);
    if (subscription) {
      const { handlers, options } = subscription.plan;
      const own = handlers.find(({ handler }) => handler.route === route) ?? handlers[0]!;
      this.options = { ...own.options, envelope: options.envelope };
    } else {
      this.options = overlay(table.defaults.incoming, configured);
    }
    this.from = subscription?.plan.name ?? this.options.from ?? route;
    this.named = naming(this.from, 'queue');
    this.home = subscription?.queue ?? this.named;
    this.queue = parked ? errorQueueName(this.named) : this.home;
    this.link = subscription?.link ?? pool.owner;
  }

  /** How long to wait for a connection, for the lock, and for the confirm of a copy. */
  get timeout(): number {
    return this.access.table.defaults.outgoing.timeout ?? DEFAULT_TIMEOUT;
  }

  /** `timeout` is how long to wait for a connection. */
  async connect(timeout = this.timeout): Promise<Connection> {
    // Connecting now would apply a topology that the app's handlers have not added to yet.
    if (!this.access.keeper.inUse) {
      const message = `The queue ${quote(this.queue)} cannot be used before the app has started. Call app.init() first.`;
      throw new AmqpError('NOT_STARTED', message);
    }
    return this.link.ready(timeout, isRefusal);
  }

  lock(connection: Connection, signal?: AbortSignal): Promise<Unlock> {
    return this.access.lookLocks.take(connection, this.queue, { timeout: this.timeout, signal });
  }

  /** An error queue is declared on first need, so until then it counts as empty. */
  async count(connection: Connection): Promise<Counts> {
    const counts = await countQueue(connection, this.queue, this.access.zeroCheck);
    if (!counts && !this.parked) throw notFound(this.queue);
    return counts ?? { messageCount: 0, consumerCount: 0 };
  }

  /** Whether a policy could hold back what a look gives back to this queue, and a note of that would stay true. */
  mayHoldBack(connection: Connection): boolean {
    return releaseOf(connection).hasDelayedRetries && this.queue.endsWith(errorQueueName(''));
  }

  async countHeldBack(connection: Connection, ready: number): Promise<number> {
    return this.mayHoldBack(connection) ? this.access.heldBack.count(connection, this.queue, ready) : 0;
  }

  /** Reading or purging a stream would make the broker close the whole connection. */
  async readableType(connection: Connection): Promise<'classic' | 'quorum'> {
    const type = await this.typeOf(connection, this.queue);
    if (type !== 'stream') return type;
    throw new QueueError(
      'QUEUE_IS_STREAM',
      `${quote(this.queue)} is a stream, whose messages cannot be taken one by one or removed. Subscribe to it with an offset.`,
    );
  }

  /** The arguments of a queue that exists, as far as they can be found out. */
  async argumentsOf(connection: Connection, queue: string): Promise<FieldTable> {
    const { keeper, subscriptions } = this.access;
    const consumed = subscriptions.all.find(({ source }) => source.name === queue && source.isDescribed);
    if (consumed) return consumed.source.arguments;
    const listed = keeper.topology.queue(queue);
    if (listed && !isUsedAsItIs(listed)) return listed.arguments;
    return (await describeQueue(connection, queue)).arguments;
  }

  async typeOf(connection: Connection, queue: string): Promise<QueueType> {
    const listed = this.access.keeper.topology.queue(queue);
    return listed?.type === 'stream' && !listed.implied ? 'stream' : probeQueueType(connection, queue);
  }
}
