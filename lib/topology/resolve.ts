import { isDeepStrictEqual } from 'node:util';
import { refuse } from '../client/check-options.js';
import { quote } from '../common/text.js';
import { singleActiveArguments } from '../rabbitmq/quorum-queue.js';
import { topologyProblems } from './check.js';
import { exchangeDeclaration, isBuiltIn, queueDeclaration } from './declarations.js';
import type {
  BindingConfig,
  BindingDeclaration,
  ExchangeDeclaration,
  Naming,
  QueueDeclaration,
  QueueType,
  TopologyConfig,
} from './topology.js';

/** What routes need beyond the listed topology. */
export interface Needs {
  queues: readonly string[];
  /** The names in `queues` that are to be streams if they have to be declared. */
  streams?: readonly string[];
  /** The names in `queues` that are to have a single active consumer if they have to be declared. */
  singleActive?: readonly string[];
  exchanges: readonly string[];
  bindings: readonly BindingConfig[];
}

export interface ResolveOptions {
  naming: Naming;
  queueType: QueueType | undefined;
}

/** Declarations by name. One can lie over another, and then holds only what that one lacks. */
export class TopologyLayer {
  readonly exchanges = new Map<string, ExchangeDeclaration>();
  readonly queues = new Map<string, QueueDeclaration>();
  /** By the kind and the name of their destination. */
  private readonly bindingsByTarget = new Map<string, BindingDeclaration[]>();
  private readonly problems: string[] = [];

  private constructor(
    private readonly options: ResolveOptions,
    private readonly below?: TopologyLayer,
  ) {}

  /** Joins the configured parts. Throws `ConfigError` with all that is wrong with them. */
  static listed(parts: readonly TopologyConfig[], options: ResolveOptions): TopologyLayer {
    const { naming, queueType } = options;
    const layer = new TopologyLayer(options);
    const queues = parts.flatMap((part) => part.queues ?? []);
    for (const config of parts.flatMap((part) => part.exchanges ?? []))
      layer.list('exchange', layer.exchanges, exchangeDeclaration(config, naming));
    for (const config of queues)
      layer.list('queue', layer.queues, queueDeclaration(config, naming, queueType));
    const shorthands = queues.flatMap(({ name, exchange, routingKey }) => {
      if (exchange !== undefined) return [{ source: exchange, destination: name, routingKey }];
      if (routingKey !== undefined)
        layer.problems.push(`queue ${quote(name)} has a routingKey, but no exchange to bind to.`);
      return [];
    });
    const bindings = parts.flatMap((part) => part.bindings ?? []);
    for (const config of bindings) layer.bind(config);
    for (const config of shorthands) layer.bindUnlessFiltered(config);
    return layer.checked();
  }

  get bindings(): BindingDeclaration[] {
    return [...this.bindingsByTarget.values()].flat();
  }

  bindingsTo(type: 'queue' | 'exchange', destination: string): readonly BindingDeclaration[] {
    return this.bindingsByTarget.get(`${type} ${destination}`) ?? [];
  }

  /** What one route needs beyond this layer. Throws `ConfigError` if that cannot be declared. */
  extendedBy(needs: Needs): TopologyLayer {
    const layer = new TopologyLayer(this.options, this);
    for (const name of needs.queues)
      layer.mentionQueue(name, needs.streams?.includes(name) ? 'stream' : undefined);
    for (const name of needs.singleActive ?? []) layer.makeSingleActive(name);
    for (const name of needs.exchanges) layer.mentionExchange(name);
    for (const config of needs.bindings) layer.bindUnlessFiltered(config);
    return layer.checked();
  }

  private list<T extends { name: string }>(kind: string, byName: Map<string, T>, declaration: T): void {
    const other = byName.get(declaration.name) ?? declaration;
    if (!isDeepStrictEqual(other, declaration))
      this.problems.push(
        `${kind} ${quote(declaration.name)} is listed twice with different options. Keep one.`,
      );
    byName.set(declaration.name, declaration);
  }

  private mentionQueue(name: string, type?: 'stream'): void {
    const { naming, queueType } = this.options;
    const declaration = queueDeclaration({ name, type }, naming, queueType);
    const listed = this.below?.queues.get(declaration.name)?.implied === false;
    if (isBuiltIn(name) || listed || this.queues.has(declaration.name)) return;
    this.queues.set(declaration.name, { ...declaration, implied: true });
  }

  /** A queue that exists is then used as it is, so that its consumer can say what is wrong with it. */
  private makeSingleActive(name: string): void {
    const key = this.options.naming(name, 'queue');
    const queue = this.queues.get(key) ?? this.below?.queues.get(key);
    if (!queue || 'x-single-active-consumer' in queue.arguments) return;
    const args = { ...singleActiveArguments(queue.type), ...queue.arguments };
    const typed = queue.type === 'quorum' ? { 'x-queue-type': queue.type, ...args } : args;
    this.queues.set(key, { ...queue, arguments: typed, implied: true });
  }

  private mentionExchange(name: string): void {
    const declaration = exchangeDeclaration({ name }, this.options.naming);
    if (isBuiltIn(name) || this.exchange(declaration.name)) return;
    this.exchanges.set(declaration.name, { ...declaration, implied: true });
  }

  private exchange(name: string): ExchangeDeclaration | undefined {
    return this.exchanges.get(name) ?? this.below?.exchanges.get(name);
  }

  /** On a headers exchange, a binding with no arguments matches every message, and would undo a filter. */
  private bindUnlessFiltered(config: BindingConfig): void {
    const { naming } = this.options;
    const source = naming(config.source, 'exchange');
    const exchange = this.exchange(source);
    const mayMatchHeaders = exchange?.implied || (exchange?.type ?? builtInType(source)) === 'headers';
    const listed = (this.below ?? this).bindingsTo('queue', naming(config.destination, 'queue'));
    const filtered = listed.some(
      (other) => other.source === source && Object.keys(other.arguments).length > 0,
    );
    if (!filtered || !mayMatchHeaders || (exchange?.implied && config.routingKey !== undefined))
      this.bind(config);
  }

  private bind(config: BindingConfig): void {
    const { naming } = this.options;
    const { type = 'queue' } = config;
    this.mentionExchange(config.source);
    if (type === 'queue') this.mentionQueue(config.destination);
    else this.mentionExchange(config.destination);
    const source = naming(config.source, 'exchange');
    const destination = naming(config.destination, type);
    const own = [...this.bindingsTo(type, destination)];
    const known = (): BindingDeclaration[] => [...(this.below?.bindingsTo(type, destination) ?? []), ...own];
    for (const binding of bindingDeclarations(config, this.exchange(source)?.type, naming)) {
      if (!known().some((other) => isDeepStrictEqual(other, binding))) own.push(binding);
    }
    this.bindingsByTarget.set(`${type} ${destination}`, own);
  }

  private checked(): this {
    const topology = {
      exchanges: [...this.exchanges.values()],
      queues: [...this.queues.values()],
      bindings: this.bindings,
    };
    refuse('Invalid topology', [...this.problems, ...topologyProblems(topology)]);
    return this;
  }
}

/** The type of an exchange that the broker has by itself. */
export function builtInType(exchange: string): string | undefined {
  return exchange === 'amq.match' ? 'headers' : /^amq\.(direct|fanout|topic|headers)$/.exec(exchange)?.[1];
}

/** One declaration for each routing key. */
export function bindingDeclarations(
  config: BindingConfig,
  sourceType: string | undefined,
  naming: Naming,
): BindingDeclaration[] {
  const { type = 'queue', source, destination } = config;
  const exact = sourceType === 'direct' || source === 'amq.direct';
  return [config.routingKey ?? (exact ? destination : '#')].flat().map((routingKey) => ({
    type,
    source: naming(source, 'exchange'),
    destination: naming(destination, type),
    routingKey,
    arguments: { ...config.arguments },
  }));
}
