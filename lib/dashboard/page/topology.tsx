import type { Graph, GraphNode, QueueRow } from '../api.js';
import { number, recent } from './format.js';
import { layOut } from './layout.js';
import { queueLink } from './route.js';

const NODE_HEIGHT = 42;
const GAP = { x: 120, y: 14 };
const MARGIN = 4;
const LONGEST_NAME = 48;
const SMALLEST_SCALE = 0.75;
const CHARACTER_WIDTH = 7.4;

/** Long names often differ only at their ends, so the middle goes. */
function shortened(text: string, length: number): string {
  const letters = [...text];
  const half = (length - 1) >> 1;
  return letters.length > length
    ? `${letters.slice(0, half).join('')}…${letters.slice(-half).join('')}`
    : text;
}

/** Each column is as wide as its longest name. */
function boxesOf(graph: Graph): { x: number; y: number; width: number }[] {
  const cells = layOut(graph);
  const widths = Array<number>(Math.max(0, ...cells.map(({ column }) => column)) + 1).fill(130);
  for (const [index, { column }] of cells.entries()) {
    const length = Math.min(graph.nodes[index]!.name.length, LONGEST_NAME);
    widths[column] = Math.max(widths[column]!, 40 + length * CHARACTER_WIDTH);
  }
  return cells.map(({ column, row }) => ({
    x: widths.slice(0, column).reduce((x, width) => x + width + GAP.x, MARGIN),
    y: MARGIN + row * (NODE_HEIGHT + GAP.y),
    width: widths[column]!,
  }));
}

export function Topology({ graph, queues }: { graph: Graph; queues: readonly QueueRow[] }) {
  const boxes = boxesOf(graph);
  const rows = graph.nodes.map((node) =>
    queues.find(({ name }) => node.kind === 'queue' && name === node.name),
  );
  const width = Math.max(0, ...boxes.map((box) => box.x + box.width)) + MARGIN;
  const height = Math.max(0, ...boxes.map(({ y }) => y)) + NODE_HEIGHT + MARGIN;
  const edges = graph.edges.map(({ from, to, label }) => {
    const start = { x: boxes[from]!.x + boxes[from]!.width, y: boxes[from]!.y + NODE_HEIGHT / 2 };
    const end = { x: boxes[to]!.x, y: boxes[to]!.y + NODE_HEIGHT / 2 };
    const handled = (rows[from] ?? rows[to])?.flow?.rates.handled ?? [];
    // Labels of several ways into one node are stacked.
    const place = graph.edges
      .filter((edge) => edge.to === to && edge.label)
      .findIndex((edge) => edge.from === from);
    return { start, end, label, place, busy: recent(handled) > 0 };
  });
  return (
    <div class="topology" tabIndex={0} role="group" aria-label="Picture of the topology">
      <svg
        style={{ minWidth: width * SMALLEST_SCALE }}
        width={width}
        height={height}
        viewBox={`0 0 ${width} ${height}`}
      >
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
                {shortened(label, 17)}
              </text>
            ),
        )}
        {graph.nodes.map((node, index) => (
          <g transform={`translate(${boxes[index]!.x} ${boxes[index]!.y})`}>
            <Node node={node} queue={rows[index]} width={boxes[index]!.width} />
          </g>
        ))}
      </svg>
    </div>
  );
}

function Node({
  node: { kind, name, note },
  queue,
  width,
}: {
  node: GraphNode;
  queue: QueueRow | undefined;
  width: number;
}) {
  const box = (
    <g class={`node ${kind}`}>
      <title>{name}</title>
      <rect
        width={width}
        height={NODE_HEIGHT}
        rx={kind === 'handler' || kind === 'publisher' ? NODE_HEIGHT / 2 : 8}
      />
      <text class="name" x="16" y="18">
        {shortened(name, LONGEST_NAME)}
      </text>
      <text class="note" x="16" y="33">
        {note ? `${shortened(note, 16)} ${kind}` : kind}
        {queue?.parked ? <tspan class="parked"> · {number(queue.parked)} parked</tspan> : null}
      </text>
    </g>
  );
  return queue ? <a href={queueLink(queue.id)}>{box}</a> : box;
}
