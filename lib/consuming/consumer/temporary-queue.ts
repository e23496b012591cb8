import { randomUUID } from 'node:crypto';
import type { Connection } from '../../client/connection.js';
import { refusalOf, withChannel } from '../../client/with-channel.js';
import { ignore } from '../../common/thrown.js';
import { applyTopology } from '../../topology/apply.js';
import type { TopologyKeeper } from '../../topology/keeper.js';
import { bindingDeclarations } from '../../topology/resolve.js';
import type { Naming } from '../../topology/topology.js';
import type { QueuePlan } from '../plan.js';

/** The queue of a `temporary` route. The broker names it, and it ends with its connection. */
export class TemporaryQueue {
  name: string;
  /** What the names of its retry queues start with. */
  retryBase: string;
  private connection: Connection | undefined;
  private stopRebinding: (() => void) | undefined;

  constructor(
    private readonly plan: QueuePlan,
    private readonly keeper: TopologyKeeper,
    private readonly naming: Naming,
  ) {
    this.name = plan.queue;
    this.retryBase = plan.queue;
  }

  async declare(connection: Connection): Promise<void> {
    if (!(await this.exists(connection))) {
      const options = { exclusive: true, arguments: { 'x-queue-type': 'classic' } };
      const { queue } = await withChannel(connection, (channel) => channel.declareQueue('', options));
      this.name = queue;
      this.connection = connection;
      this.retryBase = `${this.plan.queue}.${randomUUID().slice(0, 13)}`;
    }
    this.stopRebinding?.();
    this.stopRebinding = this.keeper.on('restored', () => this.bind(connection).catch(ignore));
    await this.bind(connection);
  }

  /** Left alone, the queue would fill for as long as its connection lives. */
  async delete(): Promise<void> {
    const { connection, name } = this;
    this.stopRebinding?.();
    if (connection?.isOpen)
      await withChannel(connection, (channel) => channel.deleteQueue(name)).catch(ignore);
  }

  private async bind(connection: Connection): Promise<void> {
    const { keeper, naming } = this;
    const bindings = this.plan.handlers.flatMap(({ options: { exchange, routingKey } }) => {
      if (!exchange) return [];
      const type = keeper.topology.exchangeType(naming(exchange, 'exchange'));
      const config = { source: exchange, destination: this.plan.name, routingKey };
      return bindingDeclarations(config, type, naming).map((one) => ({ ...one, destination: this.name }));
    });
    await applyTopology(() => Promise.resolve(connection), { exchanges: [], queues: [], bindings });
  }

  private async exists(connection: Connection): Promise<boolean> {
    if (this.connection !== connection) return false;
    return !(await refusalOf(connection, (channel) => channel.declareQueue(this.name, { passive: true })));
  }
}
