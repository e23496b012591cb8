import { randomUUID } from 'node:crypto';
import type { Runtime } from '../broker/runtime.js';
import type { ConsumeOptions } from '../client/channel-options.js';
import { withChannel } from '../client/channel.js';
import type { Connection } from '../client/connection.js';
import type { Delivery } from '../client/delivery.js';
import { ignore } from '../common/thrown.js';
import { applyTopology, probeQueueType } from '../topology/apply.js';
import { bindingDeclarations } from '../topology/resolve.js';
import type { QueueDeclaration, QueueType } from '../topology/topology.js';
import { needsOf, type QueuePlan } from './plan.js';
import { offsetOf, StreamPosition } from './stream-position.js';

/** The queue that a subscription reads: it sees that the queue is there, and knows what kind it is. */
export class ConsumedQueue {
  readonly position: StreamPosition;
  /** What the names of its retry queues start with. */
  retryBase: string;
  private readonly givenType: QueueType | undefined;
  private probed: Promise<QueueType> | undefined;
  private temporary: { queue: string; connection: Connection } | undefined;

  constructor(
    private readonly runtime: Runtime,
    readonly plan: QueuePlan,
    readonly declared: QueueDeclaration | undefined,
    /** It came after the topology was applied. */
    private missing: boolean,
  ) {
    this.retryBase = plan.queue;
    this.position = new StreamPosition(plan.options.offset ?? 'next');
    const listed = declared?.implied === false ? declared.type : undefined;
    this.givenType = plan.temporary ? 'classic' : plan.options.offset !== undefined ? 'stream' : listed;
  }

  /** Its name on the broker now. */
  get queue(): string {
    return this.temporary?.queue ?? this.plan.queue;
  }

  type(connection: Connection): Promise<QueueType> {
    if (this.givenType) return Promise.resolve(this.givenType);
    return (this.probed ??= probeQueueType(connection, this.plan.queue).catch((error: unknown) => {
      this.probed = undefined;
      throw error;
    }));
  }

  /** A message that someone has copied out of a stream has the header too, so it only raises the question. */
  async isStream(delivery: Delivery, connection: Connection): Promise<boolean> {
    return offsetOf(delivery) !== undefined && (await this.type(connection)) === 'stream';
  }

  async declare(connection: Connection): Promise<void> {
    const { queue, temporary } = this.plan;
    const exchanges = needsOf(this.plan).exchanges.map((name) =>
      this.runtime.settings.naming(name, 'exchange'),
    );
    await this.runtime.keeper.applyFor(connection, temporary ? undefined : queue, exchanges);
    this.missing = false;
  }

  async prepare(
    connection: Connection,
    mustRedeclare: boolean,
  ): Promise<{ queue: string; options: ConsumeOptions }> {
    const { temporary, options } = this.plan;
    this.probed = undefined;
    if (mustRedeclare || this.missing) await this.declare(connection);
    if (temporary && (mustRedeclare || this.temporary?.connection !== connection))
      await this.declareTemporary(connection);
    const stream = (this.givenType || this.position.moved) && (await this.type(connection)) === 'stream';
    const offset = stream ? { 'x-stream-offset': this.position.resume() } : this.position.forget();
    const consume = { exclusive: options.exclusive, arguments: { ...options.consumerArguments, ...offset } };
    return { queue: this.queue, options: consume };
  }

  /** Left alone, a temporary queue would fill for as long as its connection lives. */
  async release(): Promise<void> {
    const { temporary } = this;
    if (!temporary?.connection.isOpen) return;
    await withChannel(temporary.connection, (channel) => channel.deleteQueue(temporary.queue)).catch(ignore);
  }

  private async declareTemporary(connection: Connection): Promise<void> {
    const { settings, keeper } = this.runtime;
    if (!(await this.temporaryExists(connection))) {
      const { queue } = await withChannel(connection, (channel) =>
        channel.declareQueue('', { exclusive: true, arguments: { 'x-queue-type': 'classic' } }),
      );
      this.temporary = { queue, connection };
      this.retryBase = `${this.plan.queue}.${randomUUID().slice(0, 13)}`;
    }
    const bindings = this.plan.handlers.flatMap(({ options: { exchange, routingKey } }) => {
      if (!exchange) return [];
      const type = keeper.topology.exchanges.find(
        ({ name }) => name === settings.naming(exchange, 'exchange'),
      )?.type;
      const config = { source: exchange, destination: this.plan.name, routingKey };
      return bindingDeclarations(config, type, settings.naming).map((one) => ({
        ...one,
        destination: this.queue,
      }));
    });
    await applyTopology(connection, { exchanges: [], queues: [], bindings });
  }

  private async temporaryExists(connection: Connection): Promise<boolean> {
    if (this.temporary?.connection !== connection) return false;
    const found = withChannel(connection, (channel) => channel.declareQueue(this.queue, { passive: true }));
    return found.then(
      () => true,
      () => false,
    );
  }
}
