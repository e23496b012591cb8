import type { Connection } from '../client/connection.js';
import { reasonOf } from '../common/thrown.js';
import type { ApplyOptions } from './apply.js';
import { TopologyError, type Topology } from './topology.js';

type Connect = () => Promise<Connection>;
type Apply = (connect: Connect, topology: Topology, options: ApplyOptions) => Promise<void>;

/**
 * RabbitMQ refuses some declarations by closing the whole connection. After such a close, declarations are tried on a
 * spare connection, and not on one that carries messages. No declaration is given up, since a node that stops can close
 * a connection in the same way.
 */
export class GuardedApply {
  private wasSharedRefused = false;
  private readonly refusedQueues = new Set<string>();

  constructor(
    private readonly apply: Apply,
    private readonly dial: Connect,
  ) {}

  /** To be called when the whole shared topology has been applied without a failure. */
  forgetRefusal(): void {
    this.wasSharedRefused = false;
  }

  shared(connection: Connection, topology: Topology, options: ApplyOptions): Promise<void> {
    const own = (): Promise<Connection> => Promise.resolve(connection);
    // A login that may open no further connection has to risk the one that it has.
    if (this.wasSharedRefused) return this.onSpare(topology, options, own);
    const onFatal = (): void => {
      this.wasSharedRefused = true;
    };
    return this.apply(own, topology, { ...options, onFatal });
  }

  /** An exclusive queue belongs to the connection that declares it, so a spare connection can only test it. */
  async exclusive(connection: Connection, topology: Topology, options: ApplyOptions): Promise<void> {
    for (const queue of topology.queues) {
      const bindings = topology.bindings.filter(({ destination }) => destination === queue.name);
      const part = { exchanges: [], queues: [queue], bindings };
      if (this.refusedQueues.has(queue.name) && !(await this.passesOnSpare(part, options))) continue;
      this.refusedQueues.delete(queue.name);
      const onFatal = (): void => void this.refusedQueues.add(queue.name);
      await this.apply(() => Promise.resolve(connection), part, { ...options, onFatal });
    }
  }

  private async passesOnSpare(topology: Topology, { onFailure }: ApplyOptions): Promise<boolean> {
    try {
      await this.onSpare(topology, {});
      return true;
    } catch (cause) {
      if (!onFailure) throw cause;
      const why = `Cannot test an exclusive queue on a spare connection: ${reasonOf(cause)}`;
      onFailure(
        cause instanceof TopologyError ? cause : new TopologyError('TOPOLOGY_FAILED', why, { cause }),
      );
      return false;
    }
  }

  private async onSpare(topology: Topology, options: ApplyOptions, fallback?: Connect): Promise<void> {
    let spare: Connection | undefined;
    const connectSpare = async (): Promise<Connection> => {
      if (!spare?.isOpen) spare = await this.dial();
      return spare;
    };
    try {
      await this.apply(() => connectSpare().catch(fallback), topology, options);
    } finally {
      await spare?.close();
    }
  }
}
