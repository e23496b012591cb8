import type { IncomingRoute } from '../broker/routes.js';
import type { Topology } from '../topology/topology.js';
import type { Graph, GraphNode } from './api.js';
import { shown } from './shown.js';

/** The ways from exchanges through queues to handlers. */
export function graphOf({ exchanges, queues, bindings }: Topology, routes: readonly IncomingRoute[]): Graph {
  const graph: Graph = { nodes: [], edges: [] };
  const indexes = new Map<string, number>();
  const labels = new Map<string, { from: number; to: number; keys: Set<string> }>();

  function node(kind: GraphNode['kind'], name: string, more: Partial<GraphNode> = {}): number {
    const key = `${kind} ${name}`;
    if (!indexes.has(key)) {
      indexes.set(key, graph.nodes.length);
      graph.nodes.push({ kind, name: shown(name), ...more });
    }
    return indexes.get(key)!;
  }

  function edge(from: number, to: number, keys: readonly string[]): void {
    const known = labels.get(`${from} ${to}`) ?? { from, to, keys: new Set() };
    labels.set(`${from} ${to}`, known);
    for (const key of keys) if (key !== '') known.keys.add(key);
  }

  for (const { name, type, implied } of exchanges)
    node('exchange', name, { note: implied ? undefined : shown(type) });
  for (const { name, queue, temporary, handler, exchange, routingKeys, types } of routes) {
    const from = node('queue', queue, { queueId: name, note: temporary ? 'temporary' : undefined });
    edge(from, node('handler', handler), types);
    if (temporary && exchange) edge(node('exchange', exchange), from, routingKeys);
  }
  for (const { name } of queues) node('queue', name);
  for (const { source, type, destination, routingKey } of bindings)
    edge(node('exchange', source), node(type, destination), [routingKey]);

  graph.edges = Array.from(labels.values(), ({ from, to, keys }) => ({
    from,
    to,
    label: shown([...keys].join(', ')),
  }));
  return graph;
}
