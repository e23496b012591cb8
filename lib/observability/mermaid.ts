import type { IncomingRoute, OutgoingRoute } from '../broker/routes.js';
import { printable } from '../common/text.js';
import type { BindingDeclaration } from '../topology/topology.js';
import type { Outline } from './outline.js';

const SHAPES = {
  exchange: ['{{', '}}'],
  queue: ['[(', ')]'],
  temporary: ['[(', ')]'],
  code: ['([', '])'],
} as const;

/** Everything that Mermaid, Markdown or HTML could read as syntax becomes a character code. */
function escape(text: string): string {
  return printable(text).replace(
    /[^\p{L}\p{N}._-]|(?<![\p{L}\p{N}])_|_(?![\p{L}\p{N}])|^-|(?<=www)\./gu,
    (char) => `#${char.codePointAt(0)};`,
  );
}

class Flowchart {
  private readonly ids = new Map<string, string>();
  private readonly nodes: string[] = [];
  private readonly edges = new Map<
    string,
    { from: string; arrow: string; to: string; labels: Set<string> }
  >();

  /** Adds the node if it is new, and returns the node's id. The id holds none of the user's text. */
  node(kind: keyof typeof SHAPES, name: string, note?: string): string {
    const key = `${kind} ${name}`;
    let id = this.ids.get(key);
    if (id === undefined) {
      id = `${kind}${this.ids.size + 1}`;
      this.ids.set(key, id);
      const [open, close] = SHAPES[kind];
      this.nodes.push(`${id}${open}"${escape(name)}${note ? `<br>${escape(note)}` : ''}"${close}`);
    }
    return id;
  }

  /** Edges between the same nodes are merged into one edge. `label` is escaped already. */
  edge(from: string, arrow: '-->' | '-.->', to: string, label = ''): void {
    const key = `${from}${arrow}${to}`;
    if (!this.edges.has(key)) this.edges.set(key, { from, arrow, to, labels: new Set() });
    if (label) this.edges.get(key)!.labels.add(label);
  }

  toString(): string {
    const edges = Array.from(this.edges.values(), ({ from, arrow, to, labels }) =>
      labels.size > 0 ? `${from} ${arrow}|"${[...labels].join('<br>')}"| ${to}` : `${from} ${arrow} ${to}`,
    );
    return ['flowchart LR', ...this.nodes, ...edges].join('\n  ');
  }
}

/** The source of a Mermaid flowchart. Dotted lines are the ways of messages that fail. */
export function toMermaid({ appName, routes, topology, publishers }: Outline): string {
  const chart = new Flowchart();
  const { exchanges, queues, bindings } = topology;
  for (const { name, type, implied } of exchanges) chart.node('exchange', name, implied ? undefined : type);
  for (const { name, type } of queues) chart.node('queue', name, type === 'classic' ? undefined : type);

  for (const route of routes.outgoing) {
    const methods = publishers.filter((one) => one.route === route.name).map(({ label }) => label);
    for (const sender of methods.length > 0 ? methods : [appName]) drawPublish(chart, sender, route);
  }
  for (const binding of bindings) {
    const { source, type, destination } = binding;
    const sourceType = exchanges.find(({ name }) => name === source)?.type;
    const label = bindingLabel(binding, sourceType);
    chart.edge(chart.node('exchange', source), '-->', chart.node(type, destination), label);
  }
  for (const route of routes.incoming) drawHandler(chart, route);

  for (const { name, arguments: args } of exchanges) {
    const alternate = args['alternate-exchange'];
    if (typeof alternate !== 'string' || alternate === '') continue;
    chart.edge(chart.node('exchange', name), '-.->', chart.node('exchange', alternate), 'unroutable');
  }
  for (const { name, arguments: args } of queues) {
    const { 'x-dead-letter-exchange': exchange, 'x-dead-letter-routing-key': key } = args;
    if (typeof exchange !== 'string') continue;
    const to = target(chart, exchange, typeof key === 'string' ? key : undefined);
    chart.edge(chart.node('queue', name), '-.->', to, 'dead letters');
  }
  return chart.toString();
}

function target(chart: Flowchart, exchange: string, key: string | undefined): string {
  return exchange === '' && key
    ? chart.node('queue', key)
    : chart.node('exchange', exchange || 'amq.default');
}

function drawPublish(chart: Flowchart, sender: string, { exchange, routingKey }: OutgoingRoute): void {
  const label = routingKey === undefined ? 'key by message' : exchange && escape(routingKey);
  chart.edge(chart.node('code', sender), '-->', target(chart, exchange, routingKey), label);
}

function drawHandler(chart: Flowchart, route: IncomingRoute): void {
  const { exchange, routingKeys, types, temporary } = route;
  const queue = temporary
    ? chart.node('temporary', route.queue, 'temporary')
    : chart.node('queue', route.queue);
  const handler = chart.node('code', route.handler);
  if (temporary && exchange) {
    for (const key of routingKeys.length > 0 ? routingKeys : [''])
      chart.edge(chart.node('exchange', exchange), '-->', queue, escape(key));
  }
  chart.edge(queue, '-->', handler, route.responds ? 'request' : '');
  for (const type of types) chart.edge(queue, '-->', handler, escape(type));
  const label = route.attempts > 1 ? `after ${route.attempts} attempts` : 'parked';
  chart.edge(handler, '-.->', chart.node('queue', route.errorQueue), label);
}

function bindingLabel({ routingKey, arguments: args }: BindingDeclaration, sourceType?: string): string {
  if (sourceType === 'fanout') return '';
  if (sourceType !== 'headers') return escape(routingKey);
  const matched = Object.entries(args).filter(([name]) => !name.startsWith('x-'));
  const text = (value: unknown): string => (typeof value === 'object' ? '…' : escape(`${value as string}`));
  const joint = typeof args['x-match'] === 'string' && args['x-match'].startsWith('any') ? ' or ' : ' and ';
  return matched.map(([name, value]) => `${escape(name)} = ${text(value)}`).join(joint);
}
