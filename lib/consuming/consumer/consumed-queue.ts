import { randomUUID } from 'node:crypto';
import type { ConsumeOptions } from '../../client/channel-options.js';
import { withChannel } from '../../client/channel.js';
import type { Connection } from '../../client/connection.js';
import type { Delivery } from '../../client/delivery.js';
import type { Log } from '../../common/log.js';
import { quote } from '../../common/text.js';
import { ignore } from '../../common/thrown.js';
import type { FieldTable } from '../../protocol/field.js';
import { releaseOf, UNKNOWN_RELEASE } from '../../rabbitmq/release.js';
import { applyTopology } from '../../topology/apply.js';
import { isUsedAsItIs } from '../../topology/declarations.js';
import type { TopologyKeeper } from '../../topology/keeper.js';
import { probeAutoDelete, probeQueueType } from '../../topology/probe.js';
import { bindingDeclarations } from '../../topology/resolve.js';
import type { Naming, QueueDeclaration, QueueType } from '../../topology/topology.js';
import { needsOf, type QueuePlan } from '../plan.js';
import { QueueBindings } from './queue-bindings.js';
import type { QueueTraits } from './return-policy.js';
import { offsetOf, StreamPosition } from './stream-position.js';

/** The queue that a subscription reads: it sees that the queue is there, and knows what kind it is. */
export class ConsumedQueue implements QueueTraits {
  readonly position: StreamPosition;
  readonly bindings: QueueBindings;
  readonly declared: QueueDeclaration | undefined;
  readonly listed: boolean;
  readonly listedArguments: FieldTable;
  /** What the names of its retry queues start with. */
  retryBase: string;
  knownType: QueueType | undefined;
  autoDelete: boolean | undefined;
  release = UNKNOWN_RELEASE;
  private readonly givenType: QueueType | undefined;
  private probed: Promise<QueueType> | undefined;
  private temporary: { queue: string; connection: Connection } | undefined;
  private stopRebinding: (() => void) | undefined;
  /** It came after the topology was applied. */
  private missing: boolean;

  constructor(
    readonly plan: QueuePlan,
    private readonly keeper: TopologyKeeper,
    private readonly naming: Naming,
    private readonly log: Log,
  ) {
    const { temporary, options } = plan;
    this.declared = temporary ? undefined : keeper.topology.queue(plan.queue);
    const listed = this.declared && !isUsedAsItIs(this.declared) ? this.declared : undefined;
    this.listed = temporary || listed !== undefined;
    this.listedArguments = listed?.arguments ?? {};
    this.autoDelete = temporary ? false : listed?.autoDelete;
    this.givenType = givenType(plan, this.listedArguments);
    this.knownType = this.givenType;
    this.retryBase = plan.queue;
    this.position = new StreamPosition(options.offset ?? 'next');
    this.bindings = new QueueBindings(plan, keeper, naming);
    this.missing = keeper.inUse;
  }

  /** Its name on the broker now. */
  get name(): string {
    return this.temporary?.queue ?? this.plan.queue;
  }

  async type(connection: Connection): Promise<QueueType> {
    if (this.givenType) return this.givenType;
    try {
      this.probed ??= probeQueueType(connection, this.plan.queue);
      this.knownType = await this.probed;
      return this.knownType;
    } catch (error) {
      this.probed = undefined;
      throw error;
    }
  }

  /** A message that someone has copied out of a stream has the header too, so it only raises the question. */
  async isStream(delivery: Delivery, connection: Connection): Promise<boolean> {
    return offsetOf(delivery) !== undefined && (await this.type(connection)) === 'stream';
  }

  /** To be called while it has a consumer. If there is no way to find out, it counts as auto-delete. It never rejects. */
  async learnAutoDelete(connection: Connection): Promise<void> {
    const type = await this.type(connection).catch(() => 'classic');
    const autoDelete =
      type === 'classic' && (!this.keeper.mayDeclare || (await probeAutoDelete(connection, this.name)));
    if (connection.isOpen) this.autoDelete = autoDelete;
  }

  async declare(connection: Connection): Promise<void> {
    const { queue, temporary } = this.plan;
    const exchanges = needsOf(this.plan).exchanges.map((name) => this.naming(name, 'exchange'));
    await this.keeper.applyFor(connection, temporary ? undefined : queue, exchanges);
    this.missing = false;
  }

  async prepare(
    connection: Connection,
    mustRedeclare: boolean,
  ): Promise<{ queue: string; options: ConsumeOptions }> {
    const { temporary, options } = this.plan;
    this.probed = undefined;
    this.release = releaseOf(connection);
    if (mustRedeclare || this.missing) await this.declare(connection);
    if (temporary && (mustRedeclare || this.temporary?.connection !== connection))
      await this.declareTemporary(connection);
    const typeMatters = this.givenType || this.position.moved || options.exclusive;
    const type = typeMatters ? await this.type(connection) : undefined;
    if (options.exclusive && type === 'quorum') this.warnNotExclusive();
    const offset = type === 'stream' ? { 'x-stream-offset': this.position.resume() } : this.position.forget();
    const consume = { exclusive: options.exclusive, arguments: { ...options.consumerArguments, ...offset } };
    return { queue: this.name, options: consume };
  }

  /** Left alone, a temporary queue would fill for as long as its connection lives. */
  async dispose(): Promise<void> {
    const { temporary } = this;
    this.stopRebinding?.();
    if (!temporary?.connection.isOpen) return;
    await withChannel(temporary.connection, (channel) => channel.deleteQueue(temporary.queue)).catch(ignore);
  }

  private warnNotExclusive(): void {
    if (this.listedArguments['x-single-active-consumer'] === true) return;
    this.log.warnOnce(
      `exclusive ${this.name}`,
      `${quote(this.name)} is a quorum queue, which ignores exclusive: other instances consume it too. ` +
        'For one consumer at a time, declare it with singleActiveConsumer: true.',
    );
  }

  private async declareTemporary(connection: Connection): Promise<void> {
    if (!(await this.temporaryExists(connection))) {
      const { queue } = await withChannel(connection, (channel) =>
        channel.declareQueue('', { exclusive: true, arguments: { 'x-queue-type': 'classic' } }),
      );
      this.temporary = { queue, connection };
      this.retryBase = `${this.plan.queue}.${randomUUID().slice(0, 13)}`;
    }
    this.stopRebinding?.();
    this.stopRebinding = this.keeper.on('restored', () => this.bindTemporary(connection).catch(ignore));
    await this.bindTemporary(connection);
  }

  private async bindTemporary(connection: Connection): Promise<void> {
    const { keeper, naming } = this;
    const bindings = this.plan.handlers.flatMap(({ options: { exchange, routingKey } }) => {
      if (!exchange) return [];
      const type = keeper.topology.exchangeType(naming(exchange, 'exchange'));
      const config = { source: exchange, destination: this.plan.name, routingKey };
      return bindingDeclarations(config, type, naming).map((one) => ({
        ...one,
        destination: this.name,
      }));
    });
    await applyTopology(() => Promise.resolve(connection), { exchanges: [], queues: [], bindings });
  }

  private async temporaryExists(connection: Connection): Promise<boolean> {
    if (this.temporary?.connection !== connection) return false;
    const found = withChannel(connection, (channel) => channel.declareQueue(this.name, { passive: true }));
    return found.then(
      () => true,
      () => false,
    );
  }
}

function givenType({ temporary, options }: QueuePlan, listedArguments: FieldTable): QueueType | undefined {
  if (temporary) return 'classic';
  return options.offset === undefined ? (listedArguments['x-queue-type'] as QueueType | undefined) : 'stream';
}
