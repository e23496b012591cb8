import type { Connection } from '../client/connection.js';
import { Backoff } from '../common/backoff.js';
import { ignore } from '../common/thrown.js';
import { sleep } from '../common/waiting.js';
import { applyTopology } from './apply.js';
import { resolveTopology, type Needs } from './resolve.js';
import type {
  BindingDeclaration,
  ExchangeDeclaration,
  Naming,
  QueueDeclaration,
  Topology,
  TopologyConfig,
  TopologyError,
  TopologyMode,
} from './topology.js';

export interface KeeperOptions {
  mode: TopologyMode;
  naming: Naming;
  backoff: readonly number[];
  onFailure: (error: TopologyError) => void;
}

/** Holds an app's topology, and puts it on the broker whenever it may be missing. */
export class TopologyKeeper {
  /** Whether the topology may have been applied already. */
  inUse = false;
  private readonly parts: TopologyConfig[] = [];
  private readonly needs = new Set<Needs>();
  private resolved: Topology | undefined;
  private firstApply: Promise<void> | undefined;
  private readonly repairing = new WeakSet<Connection>();

  constructor(private readonly options: KeeperOptions) {}

  /** Throws `ConfigError` if the parts do not fit together. */
  get topology(): Topology {
    return (this.resolved ??= resolveTopology(this.parts, [...this.needs], this.options.naming));
  }

  get mayDeclare(): boolean {
    return this.options.mode === 'declare';
  }

  queue(name: string): QueueDeclaration | undefined {
    return this.topology.queues.find((queue) => queue.name === name);
  }

  exchange(name: string): ExchangeDeclaration | undefined {
    return this.topology.exchanges.find((exchange) => exchange.name === name);
  }

  exchangeType(name: string): string | undefined {
    return this.exchange(name)?.type;
  }

  bindingsOf(queue: string): BindingDeclaration[] {
    return this.topology.bindings.filter(
      ({ type, destination }) => type === 'queue' && destination === queue,
    );
  }

  add(part: TopologyConfig): void {
    this.parts.push(part);
    this.resolved = undefined;
  }

  /** Returns the function that withdraws the needs again. */
  need(needs: Needs): () => void {
    this.needs.add(needs);
    this.resolved = undefined;
    return () => {
      this.needs.delete(needs);
      this.resolved = undefined;
    };
  }

  /** The first connections share one run, and any failure in it is theirs. */
  async applyFirst(connection: Connection, ownsExclusive: boolean): Promise<void> {
    this.firstApply ??= this.run(connection, this.select({ shared: true }), true).catch((error: unknown) => {
      this.firstApply = undefined;
      throw error;
    });
    await this.firstApply;
    if (ownsExclusive) await this.run(connection, this.select({ exclusive: true }), false);
  }

  /** One broken declaration must not keep a running app off the broker, so it is reported and tried again behind its back. */
  async applyAgain(connection: Connection, ownsExclusive: boolean): Promise<void> {
    const complete = async (): Promise<boolean> => {
      let failed = false;
      await this.run(connection, this.select({ shared: true, exclusive: ownsExclusive }), true, (error) => {
        failed = true;
        this.options.onFailure(error);
      });
      return !failed;
    };
    if (!(await complete()) && !this.repairing.has(connection))
      this.repair(connection, complete).catch(ignore);
  }

  /** Sets up one queue with its bindings, or with no queue only the exchanges, for a route that is added later. */
  async applyFor(
    connection: Connection,
    queue: string | undefined,
    exchanges: readonly string[],
  ): Promise<void> {
    const { topology } = this;
    const part = {
      exchanges: topology.exchanges.filter(({ name }) => exchanges.includes(name)),
      queues: topology.queues.filter(({ name }) => name === queue),
      bindings: topology.bindings.filter(
        ({ type, destination }) => type === 'queue' && destination === queue,
      ),
    };
    await this.run(connection, part, false);
  }

  private async repair(connection: Connection, complete: () => Promise<boolean>): Promise<void> {
    const closed = new AbortController();
    const stopListening = connection.on('close', () => closed.abort());
    const backoff = new Backoff(this.options.backoff);
    this.repairing.add(connection);
    try {
      while (connection.isOpen) {
        await sleep(backoff.next(), closed.signal);
        if (await complete()) return;
      }
    } finally {
      this.repairing.delete(connection);
      stopListening();
    }
  }

  /** An exclusive queue can be declared and bound only by the connection that consumes it. */
  private select({ shared = false, exclusive = false }): Topology {
    const { exchanges, queues, bindings } = this.topology;
    const exclusiveNames = new Set(queues.filter((queue) => queue.exclusive).map(({ name }) => name));
    const wanted = (queue: string | undefined): boolean =>
      queue && exclusiveNames.has(queue) ? exclusive : shared;
    return {
      exchanges: shared ? exchanges : [],
      queues: queues.filter(({ name }) => wanted(name)),
      bindings: bindings.filter(({ type, destination }) =>
        wanted(type === 'queue' ? destination : undefined),
      ),
    };
  }

  private async run(
    connection: Connection,
    topology: Topology,
    withSteps: boolean,
    onFailure?: (error: TopologyError) => void,
  ): Promise<void> {
    const { mode } = this.options;
    if (mode === 'off') return;
    const steps = withSteps ? this.parts.flatMap((part) => part.steps ?? []) : [];
    await applyTopology(connection, topology, { checkOnly: mode === 'check', steps, onFailure });
  }
}
