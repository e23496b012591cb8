import type { Graph, GraphNode, QueueRow } from '../api.js';
import { number, recent } from './format.js';
import { layOut, type Cell } from './layout.js';
import { queueLink } from './route.js';

const NODE = { width: 190, height: 42 };
const GAP = { x: 130, y: 14 };
const MARGIN = 4;

const corner = ({ column, row }: Cell) => ({
  x: MARGIN + column * (NODE.width + GAP.x),
  y: MARGIN + row * (NODE.height + GAP.y),
});

const shortened = (text: string, length: number): string =>
  [...text].length > length ? `${[...text].slice(0, length - 1).join('')}…` : text;

export function Topology({ graph, queues }: { graph: Graph; queues: readonly QueueRow[] }) {
  const corners = layOut(graph).map(corner);
  const rows = graph.nodes.map(({ queueId }) => queues.find(({ id }) => id === queueId));
  const width = Math.max(...corners.map(({ x }) => x)) + NODE.width + MARGIN;
  const height = Math.max(...corners.map(({ y }) => y)) + NODE.height + MARGIN;
  const edges = graph.edges.map(({ from, to, label }) => {
    const start = { x: corners[from]!.x + NODE.width, y: corners[from]!.y + NODE.height / 2 };
    const end = { x: corners[to]!.x, y: corners[to]!.y + NODE.height / 2 };
    const handled = (rows[from] ?? rows[to])?.local?.rates.handled ?? [];
    // Labels of several ways into one node are stacked.
    const place = graph.edges
      .filter((edge) => edge.to === to && edge.label)
      .findIndex((edge) => edge.from === from);
    return { start, end, label, place, busy: recent(handled) > 0 };
  });
  return (
    <div class="topology" tabIndex={0} role="group" aria-label="Picture of the topology">
      <svg width={width} height={height} viewBox={`0 0 ${width} ${height}`}>
        {edges.map(({ start, end, busy }) => (
          <path
            class={busy ? 'edge busy' : 'edge'}
            d={`M${start.x} ${start.y}c28 0 12 ${end.y - start.y} 44 ${end.y - start.y}H${end.x}`}
          />
        ))}
        {edges.map(
          ({ end, label, place }) =>
            label && (
              <text class="key" x={end.x - 6} y={end.y - 6 + place * 18}>
                <title>{label}</title>
                {shortened(label, 16)}
              </text>
            ),
        )}
        {graph.nodes.map((node, index) => (
          <g transform={`translate(${corners[index]!.x} ${corners[index]!.y})`}>
            <Node node={node} queue={rows[index]} />
          </g>
        ))}
      </svg>
    </div>
  );
}

function Node({ node: { kind, name, note }, queue }: { node: GraphNode; queue: QueueRow | undefined }) {
  const box = (
    <g class={`node ${kind}`}>
      <title>{name}</title>
      <rect {...NODE} rx={kind === 'handler' ? NODE.height / 2 : 8} />
      <text class="name" x="16" y="18">
        {shortened(name, 23)}
      </text>
      <text class="note" x="16" y="33">
        {note ? `${shortened(note, 16)} ${kind}` : kind}
        {queue?.parked ? <tspan class="parked"> · {number(queue.parked)} parked</tspan> : null}
      </text>
    </g>
  );
  return queue ? <a href={queueLink(queue.id)}>{box}</a> : box;
}
