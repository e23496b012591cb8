import type { Connection } from '../client/connection.js';
import { Backoff } from '../common/backoff.js';
import { Emitter } from '../common/emitter.js';
import { sleep } from '../common/waiting.js';
import { AppTopology } from './app-topology.js';
import { applyTopology, type ApplyOptions } from './apply.js';
import type { ResolveOptions } from './resolve.js';
import { TopologyError, type Topology, type TopologyMode } from './topology.js';

export interface KeeperOptions extends ResolveOptions {
  mode: TopologyMode;
  backoff: readonly number[];
  /** Opens a connection that nothing else uses. */
  dial: () => Promise<Connection>;
  onFailure: (error: TopologyError) => void;
  onOtherType: ApplyOptions['onOtherType'];
}

/** Puts an app's topology on the broker whenever it may be missing. It emits `restored` for an exchange. */
export class TopologyKeeper extends Emitter<{ restored: [exchange: string] }> {
  readonly topology: AppTopology;
  /** Whether the topology may have been applied already. */
  inUse = false;
  private firstApply: Promise<void> | undefined;
  private readonly repairing = new WeakSet<Connection>();
  /** The broker has closed a connection over a declaration, so none is made on a connection that carries messages. */
  private dangerous = false;
  /** The exclusive queues over which the broker has closed a connection. Each must pass on a spare connection first. */
  private readonly refusedExclusive = new Set<string>();

  constructor(private readonly options: KeeperOptions) {
    super();
    this.topology = new AppTopology(options);
  }

  get mayDeclare(): boolean {
    return this.options.mode === 'declare';
  }

  /** The first connections share one run, and any failure in it is theirs. */
  async applyFirst(connection: Connection, ownsExclusive: boolean): Promise<void> {
    const { shared, exclusive } = split(this.topology.whole);
    this.firstApply ??= this.applyShared(connection, shared, { steps: this.topology.steps }).catch(
      (error: unknown) => {
        this.firstApply = undefined;
        throw error;
      },
    );
    await this.firstApply;
    this.dangerous = false;
    if (ownsExclusive) await this.applyExclusive(connection, exclusive, {});
  }

  /** One broken declaration must not keep a running app off the broker, so it is reported and tried again behind its back. */
  async applyAgain(connection: Connection, ownsExclusive: boolean): Promise<void> {
    const complete = async (): Promise<boolean> => {
      const { shared, exclusive } = split(this.topology.whole);
      const { steps } = this.topology;
      const sharedWorked = await this.reporting((options) =>
        this.applyShared(connection, shared, { ...options, steps }),
      );
      if (sharedWorked) this.dangerous = false;
      const exclusiveWorked =
        !ownsExclusive ||
        (await this.reporting((options) => this.applyExclusive(connection, exclusive, options)));
      return sharedWorked && exclusiveWorked;
    };
    if (!(await complete()) && !this.repairing.has(connection)) void this.repair(connection, complete);
  }

  /** Sets up one queue with its bindings, or with no queue only the exchanges, for a route that is added later. */
  async applyFor(
    connection: Connection,
    queue: string | undefined,
    exchanges: readonly string[],
  ): Promise<void> {
    const { shared, exclusive } = split(this.topology.around(queue, exchanges));
    await this.applyShared(connection, shared, {});
    await this.applyExclusive(connection, exclusive, {});
  }

  /**
   * Declares again what a message for this exchange and key should have found, and resolves with whether all of it has
   * worked. `owner` has the exclusive queues.
   */
  async restore(
    connection: Connection,
    owner: Connection | undefined,
    target: { exchange: string; routingKey: string },
  ): Promise<boolean> {
    const { exchange, routingKey } = target;
    const part =
      exchange === '' ? this.topology.around(routingKey, []) : this.topology.downstreamOf(exchange);
    const { shared, exclusive } = split(part);
    const sharedWorked = await this.reporting((options) => this.applyShared(connection, shared, options));
    const exclusiveWorked =
      !owner || (await this.reporting((options) => this.applyExclusive(owner, exclusive, options)));
    this.emit('restored', exchange);
    return sharedWorked && exclusiveWorked;
  }

  /** Reports each failure of `apply`, and resolves with whether there was none. */
  private async reporting(apply: (options: ApplyOptions) => Promise<void>): Promise<boolean> {
    let failed = false;
    const onFailure = (error: TopologyError): void => {
      failed = true;
      this.options.onFailure(error);
    };
    await apply({ onFailure });
    return !failed;
  }

  private async repair(connection: Connection, complete: () => Promise<boolean>): Promise<void> {
    const closed = new AbortController();
    const stopListening = connection.on('close', () => closed.abort());
    const backoff = new Backoff(this.options.backoff);
    this.repairing.add(connection);
    try {
      for (;;) {
        await sleep(backoff.next(), closed.signal);
        // A spare connection that is lost must not end the repair.
        if (!connection.isOpen || (await complete().catch(() => false))) return;
      }
    } finally {
      this.repairing.delete(connection);
      stopListening();
    }
  }

  private async applyShared(
    connection: Connection,
    topology: Topology,
    options: ApplyOptions,
  ): Promise<void> {
    if (!this.dangerous) {
      const onFatal = (): void => {
        this.dangerous = true;
      };
      return this.apply(() => Promise.resolve(connection), topology, { ...options, onFatal });
    }
    await this.applyOnSpare(connection, topology, options);
  }

  /** A login may be allowed no further connection. It then has to risk the one that it has. */
  private async applyOnSpare(own: Connection, topology: Topology, options: ApplyOptions): Promise<void> {
    let spare: Connection | undefined;
    const connect = async (): Promise<Connection> => {
      if (!spare?.isOpen) spare = await this.options.dial().catch(() => undefined);
      return spare ?? own;
    };
    try {
      await this.apply(connect, topology, options);
    } finally {
      await spare?.close();
    }
  }

  private async applyExclusive(
    connection: Connection,
    topology: Topology,
    options: ApplyOptions,
  ): Promise<void> {
    for (const queue of topology.queues) {
      const bindings = topology.bindings.filter(({ destination }) => destination === queue.name);
      const part = { exchanges: [], queues: [queue], bindings };
      if (this.refusedExclusive.has(queue.name) && !(await this.passesOnSpare(connection, part, options)))
        continue;
      this.refusedExclusive.delete(queue.name);
      const onFatal = (): void => void this.refusedExclusive.add(queue.name);
      await this.apply(() => Promise.resolve(connection), part, { ...options, onFatal });
    }
  }

  /** A node that stops can close a connection just as a refusal does, so a refused queue is never given up. */
  private async passesOnSpare(
    own: Connection,
    topology: Topology,
    { onFailure }: ApplyOptions,
  ): Promise<boolean> {
    try {
      await this.applyOnSpare(own, topology, {});
      return true;
    } catch (error) {
      if (!onFailure || !(error instanceof TopologyError)) throw error;
      onFailure(error);
      return false;
    }
  }

  private async apply(
    connect: () => Promise<Connection>,
    topology: Topology,
    options: ApplyOptions,
  ): Promise<void> {
    const { mode, queueType, onOtherType } = this.options;
    if (mode === 'off') return;
    await applyTopology(connect, topology, {
      ...options,
      checkOnly: mode === 'check',
      queueType,
      onOtherType,
    });
  }
}

/** An exclusive queue can be declared and bound only by the connection that consumes it. */
function split({ exchanges, queues, bindings }: Topology): { shared: Topology; exclusive: Topology } {
  const names = new Set(queues.filter(({ exclusive }) => exclusive).map(({ name }) => name));
  const part = (exclusive: boolean): Topology => ({
    exchanges: exclusive ? [] : exchanges,
    queues: queues.filter(({ name }) => names.has(name) === exclusive),
    bindings: bindings.filter(
      ({ type, destination }) => (type === 'queue' && names.has(destination)) === exclusive,
    ),
  });
  return { shared: part(false), exclusive: part(true) };
}
