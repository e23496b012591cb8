import type { Sketch } from '../instances/announcement.js';
import type { Graph, GraphNode } from './api.js';
import { shown } from './shown.js';

export interface Service {
  name: string;
  sketch: Sketch;
}

/** The ways from publishers through exchanges and queues to handlers. Instances of one service share their nodes. */
export function graphOf(services: readonly Service[]): Graph {
  const graph = new GraphBuilder();
  const hasSeveral = new Set(services.map(({ name }) => name)).size > 1;
  for (const { name: service, sketch } of services) {
    for (const { name, type } of sketch.exchanges) graph.node('exchange', name, type);
    for (const { name, queue, types, temporary } of sketch.handlers) {
      const from = graph.node('queue', queue, temporary && 'temporary');
      graph.edge(from, graph.node('handler', hasSeveral ? `${service}: ${name}` : name), types);
      if (temporary?.exchange)
        graph.edge(graph.node('exchange', temporary.exchange), from, temporary.routingKeys);
    }
    for (const name of sketch.queues) graph.node('queue', name);
    for (const { source, type, destination, routingKey } of sketch.bindings)
      graph.edge(graph.node('exchange', source), graph.node(type, destination), [routingKey]);
  }
  for (const { name: service, sketch } of services) {
    for (const { exchange, routingKey = '' } of sketch.targets) {
      // A call can override the destination of a route, so a queue that nobody knows may not exist.
      const to = exchange === '' ? graph.find('queue', routingKey) : graph.node('exchange', exchange);
      if (to !== undefined)
        graph.edge(graph.node('publisher', service), to, exchange === '' ? [] : [routingKey]);
    }
  }
  return graph.build();
}

class GraphBuilder {
  private readonly nodes: GraphNode[] = [];
  private readonly indexes = new Map<string, number>();
  private readonly edges = new Map<string, { from: number; to: number; keys: Set<string> }>();

  find(kind: GraphNode['kind'], name: string): number | undefined {
    return this.indexes.get(`${kind} ${name}`);
  }

  node(kind: GraphNode['kind'], name: string, note?: string): number {
    const index = this.find(kind, name) ?? this.nodes.push({ kind, name: shown(name) }) - 1;
    this.indexes.set(`${kind} ${name}`, index);
    if (note) this.nodes[index]!.note = shown(note);
    return index;
  }

  edge(from: number, to: number, keys: readonly string[]): void {
    const edge = this.edges.get(`${from} ${to}`) ?? { from, to, keys: new Set() };
    this.edges.set(`${from} ${to}`, edge);
    for (const key of keys) if (key !== '') edge.keys.add(key);
  }

  build(): Graph {
    const edges = Array.from(this.edges.values(), ({ from, to, keys }) => ({
      from,
      to,
      label: shown([...keys].join(', ')),
    }));
    return { nodes: this.nodes, edges };
  }
}
