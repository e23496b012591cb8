import { isDeepStrictEqual } from 'node:util';
import { refuse } from '../client/check-options.js';
import { quote } from '../common/text.js';
import { topologyProblems } from './check.js';
import { exchangeDeclaration, isBuiltIn, queueDeclaration } from './declarations.js';
import type { BindingConfig, BindingDeclaration, Naming, Topology, TopologyConfig } from './topology.js';

/** What routes need beyond the listed topology. */
export interface Needs {
  queues: readonly string[];
  /** Those of `queues` that are to be streams if they have to be declared. */
  streams?: readonly string[];
  exchanges: readonly string[];
  bindings: readonly BindingConfig[];
}

/** Joins the configured parts and the routes' needs into one topology, and checks it as a whole. */
export function resolveTopology(
  parts: readonly TopologyConfig[],
  needs: readonly Needs[],
  naming: Naming,
): Topology {
  const problems: string[] = [];
  const queueConfigs = parts.flatMap((part) => part.queues ?? []);
  const exchanges = byName(
    'exchange',
    parts.flatMap((part) => part.exchanges ?? []).map((one) => exchangeDeclaration(one, naming)),
    problems,
  );
  const queues = byName(
    'queue',
    queueConfigs.map((one) => queueDeclaration(one, naming)),
    problems,
  );

  const streams = new Set(needs.flatMap((need) => need.streams ?? []));
  const mention = (kind: 'queue' | 'exchange', name: string): void => {
    const mapped = naming(name, kind);
    if (isBuiltIn(name) || (kind === 'queue' ? queues : exchanges).has(mapped)) return;
    const type = streams.has(name) ? 'stream' : undefined;
    if (kind === 'queue') queues.set(mapped, { ...queueDeclaration({ name: mapped, type }), implied: true });
    else exchanges.set(mapped, { ...exchangeDeclaration({ name: mapped }), implied: true });
  };

  const bindingConfigs: BindingConfig[] = [];
  for (const { name, exchange, routingKey } of queueConfigs) {
    if (exchange !== undefined) bindingConfigs.push({ source: exchange, destination: name, routingKey });
    else if (routingKey !== undefined)
      problems.push(`queue ${quote(name)} has a routingKey, but no exchange to bind to.`);
  }
  bindingConfigs.push(...[...parts, ...needs].flatMap((part) => part.bindings ?? []));
  for (const need of needs) {
    for (const name of need.queues) mention('queue', name);
    for (const name of need.exchanges) mention('exchange', name);
  }

  const bindings = new Map<string, BindingDeclaration[]>();
  for (const config of bindingConfigs) {
    mention('exchange', config.source);
    mention(config.type ?? 'queue', config.destination);
    const sourceType = exchanges.get(naming(config.source, 'exchange'))?.type;
    for (const binding of bindingDeclarations(config, sourceType, naming)) {
      const key = JSON.stringify([binding.type, binding.source, binding.destination, binding.routingKey]);
      const alike = bindings.get(key) ?? [];
      if (!alike.some((other) => isDeepStrictEqual(other, binding))) bindings.set(key, [...alike, binding]);
    }
  }

  const topology = {
    exchanges: [...exchanges.values()],
    queues: [...queues.values()],
    bindings: [...bindings.values()].flat(),
  };
  refuse('Invalid topology', [...problems, ...topologyProblems(topology)]);
  return topology;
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

function byName<T extends { name: string }>(
  kind: string,
  declarations: T[],
  problems: string[],
): Map<string, T> {
  const unique = new Map<string, T>();
  for (const declaration of declarations) {
    const other = unique.get(declaration.name) ?? declaration;
    if (!isDeepStrictEqual(other, declaration)) {
      problems.push(`${kind} ${quote(declaration.name)} is listed twice with different options. Keep one.`);
    }
    unique.set(declaration.name, declaration);
  }
  return unique;
}
