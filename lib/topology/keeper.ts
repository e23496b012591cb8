import type { Connection } from '../client/connection.js';
import { Backoff } from '../common/backoff.js';
import { Emitter } from '../common/emitter.js';
import { sleep } from '../common/waiting.js';
import { AppTopology } from './app-topology.js';
import { applyTopology, type ApplyOptions } from './apply.js';
import { GuardedApply } from './guarded-apply.js';
import type { ResolveOptions } from './resolve.js';
import type { Topology, TopologyError, TopologyMode } from './topology.js';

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
  private readonly guarded: GuardedApply;

  constructor(private readonly options: KeeperOptions) {
    super();
    this.topology = new AppTopology(options);
    this.guarded = new GuardedApply((...args) => this.apply(...args), options.dial);
  }

  get mayDeclare(): boolean {
    return this.options.mode === 'declare';
  }

  /** The first connections share one run, and any failure in it is theirs. */
  async applyFirst(connection: Connection, ownsExclusive: boolean): Promise<void> {
    const { shared, exclusive } = split(this.topology.whole);
    this.firstApply ??= this.guarded
      .shared(connection, shared, { steps: this.topology.steps })
      .catch((error: unknown) => {
        this.firstApply = undefined;
        throw error;
      });
    await this.firstApply;
    this.guarded.forgetRefusal();
    if (ownsExclusive) await this.guarded.exclusive(connection, exclusive, {});
  }

  /** One broken declaration must not keep a running app off the broker, so it is reported and tried again behind its back. */
  async applyAgain(connection: Connection, ownsExclusive: boolean): Promise<void> {
    const complete = async (): Promise<boolean> => {
      const { shared, exclusive } = split(this.topology.whole);
      const { failures, onFailure } = this.failureList();
      await this.guarded.shared(connection, shared, { steps: this.topology.steps, onFailure });
      if (failures.length === 0) this.guarded.forgetRefusal();
      if (ownsExclusive) await this.guarded.exclusive(connection, exclusive, { onFailure });
      return failures.length === 0;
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
    await this.guarded.shared(connection, shared, {});
    await this.guarded.exclusive(connection, exclusive, {});
  }

  /**
   * Declares again what a message for this exchange and key should have found, and resolves with what has failed.
   * `owner` has the exclusive queues.
   */
  async restore(
    connection: Connection,
    owner: Connection | undefined,
    target: { exchange: string; routingKey: string },
  ): Promise<TopologyError[]> {
    const { exchange, routingKey } = target;
    const part =
      exchange === '' ? this.topology.around(routingKey, []) : this.topology.downstreamOf(exchange);
    const { shared, exclusive } = split(part);
    const { failures, onFailure } = this.failureList();
    await this.guarded.shared(connection, shared, { onFailure });
    if (owner) await this.guarded.exclusive(owner, exclusive, { onFailure });
    this.emit('restored', exchange);
    return failures;
  }

  /** `onFailure` reports each failure, and adds it to `failures`. */
  private failureList(): { failures: TopologyError[]; onFailure: KeeperOptions['onFailure'] } {
    const failures: TopologyError[] = [];
    const onFailure = (error: TopologyError): void => {
      failures.push(error);
      this.options.onFailure(error);
    };
    return { failures, onFailure };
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
