import { builtInType, TopologyLayer, type Needs, type ResolveOptions } from './resolve.js';
import type {
  BindingDeclaration,
  ExchangeDeclaration,
  QueueDeclaration,
  Topology,
  TopologyConfig,
  TopologyStep,
} from './topology.js';

/** What an app lists, and what its routes need besides. Adding a route costs the same however many there are. */
export class AppTopology {
  private readonly parts: TopologyConfig[] = [];
  private readonly needs = new Set<Needs>();
  private resolved: Resolved | undefined;
  private joined: Topology | undefined;

  constructor(private readonly options: ResolveOptions) {}

  /** Throws `ConfigError` if the parts do not fit together. */
  get whole(): Topology {
    if (this.joined) return this.joined;
    const { listed, layers } = this.resolve();
    const all = [listed, ...layers.values()];
    this.joined = {
      exchanges: [...new Map(all.flatMap(({ exchanges }) => [...exchanges])).values()],
      queues: [...new Map(all.flatMap(({ queues }) => [...queues])).values()],
      bindings: all.flatMap(({ bindings }) => bindings),
    };
    return this.joined;
  }

  get steps(): TopologyStep[] {
    return this.parts.flatMap((part) => part.steps ?? []);
  }

  add(part: TopologyConfig): void {
    this.parts.push(part);
    this.resolved = undefined;
    this.joined = undefined;
  }

  /** Returns the function that withdraws the needs again. Throws `ConfigError` if they cannot be met. */
  need(needs: Needs): () => void {
    extend(this.resolve(), needs);
    this.needs.add(needs);
    this.joined = undefined;
    return () => {
      if (this.needs.delete(needs) && this.resolved) withdraw(this.resolved, needs);
      this.joined = undefined;
    };
  }

  queue(name: string): QueueDeclaration | undefined {
    const { listed, byQueue } = this.resolve();
    return byQueue.get(name)?.at(-1)?.queues.get(name) ?? listed.queues.get(name);
  }

  exchange(name: string): ExchangeDeclaration | undefined {
    const { listed, byExchange } = this.resolve();
    const [layer = listed] = byExchange.get(name) ?? [];
    return layer.exchanges.get(name);
  }

  exchangeType(name: string): string | undefined {
    return this.exchange(name)?.type ?? builtInType(name);
  }

  bindingsOf(queue: string): BindingDeclaration[] {
    const { listed, byQueue } = this.resolve();
    return [listed, ...(byQueue.get(queue) ?? [])].flatMap((layer) => layer.bindingsTo('queue', queue));
  }

  /** One queue with its bindings and their exchanges, and `more` exchanges. */
  around(queue: string | undefined, more: readonly string[]): Topology {
    const bindings = queue === undefined ? [] : this.bindingsOf(queue);
    const exchanges = new Set([...more, ...bindings.map(({ source }) => source)]);
    return {
      exchanges: [...exchanges].flatMap((name) => this.exchange(name) ?? []),
      queues: queue === undefined ? [] : [this.queue(queue) ?? []].flat(),
      bindings,
    };
  }

  /** An exchange with the bindings that lead to it, and all that a message can reach from it. */
  downstreamOf(exchange: string): Topology {
    const names = new Set([exchange]);
    const { bindings: all } = this.whole;
    for (const name of names) {
      const alternate = this.exchange(name)?.arguments['alternate-exchange'];
      if (typeof alternate === 'string') names.add(alternate);
      for (const { type, source, destination } of all)
        if (type === 'exchange' && source === name) names.add(destination);
    }
    const bindings = all.filter(
      ({ type, source, destination }) => names.has(source) || (type === 'exchange' && names.has(destination)),
    );
    const queues = new Set(
      bindings.flatMap(({ type, destination }) => (type === 'queue' ? destination : [])),
    );
    return {
      exchanges: [...new Set([...names, ...bindings.map(({ source }) => source)])].flatMap(
        (name) => this.exchange(name) ?? [],
      ),
      queues: [...queues].flatMap((name) => this.queue(name) ?? []),
      bindings,
    };
  }

  private resolve(): Resolved {
    if (this.resolved) return this.resolved;
    const listed = TopologyLayer.listed(this.parts, this.options);
    const resolved: Resolved = { listed, layers: new Map(), byQueue: new Map(), byExchange: new Map() };
    for (const needs of this.needs) extend(resolved, needs);
    this.resolved = resolved;
    return resolved;
  }
}

interface Resolved {
  listed: TopologyLayer;
  layers: Map<Needs, TopologyLayer>;
  /** The layers that declare or bind a queue. */
  byQueue: Map<string, TopologyLayer[]>;
  /** The layers that imply an exchange. They all declare it alike. */
  byExchange: Map<string, Set<TopologyLayer>>;
}

function queuesIn(layer: TopologyLayer): Set<string> {
  return new Set([...layer.queues.keys(), ...layer.bindings.map(({ destination }) => destination)]);
}

function extend({ listed, layers, byQueue, byExchange }: Resolved, needs: Needs): void {
  const layer = listed.extendedBy(needs);
  layers.set(needs, layer);
  for (const name of queuesIn(layer)) byQueue.set(name, [...(byQueue.get(name) ?? []), layer]);
  for (const name of layer.exchanges.keys())
    byExchange.set(name, (byExchange.get(name) ?? new Set()).add(layer));
}

function withdraw({ layers, byQueue, byExchange }: Resolved, needs: Needs): void {
  const layer = layers.get(needs)!;
  layers.delete(needs);
  for (const name of queuesIn(layer)) {
    const others = byQueue.get(name)!.filter((other) => other !== layer);
    if (others.length > 0) byQueue.set(name, others);
    else byQueue.delete(name);
  }
  for (const name of layer.exchanges.keys()) {
    const others = byExchange.get(name)!;
    others.delete(layer);
    if (others.size === 0) byExchange.delete(name);
  }
}
