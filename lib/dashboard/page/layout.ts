import type { Graph, QueueRow } from '../api.js';

/** Longer chains of exchanges, and circles of them, share the last of these columns. */
const MOST_EXCHANGE_COLUMNS = 3;

export interface Cell {
  column: number;
  row: number;
}

/** Puts the nodes in columns, and aligns each node with the nodes that it leads to, as far as there is room. */
export function layOut(graph: Graph): Cell[] {
  const { nodes, edges } = graph;
  const cells = columnsOf(graph).map((column) => ({ column, row: 0 }));
  const lastColumn = Math.max(...cells.map(({ column }) => column));
  for (let column = lastColumn; column >= 0; column--) {
    const members = [...nodes.keys()].filter((index) => cells[index]!.column === column);
    const wishes = members.map((index) => {
      const rows = edges
        .filter(({ from, to }) => from === index && cells[to]!.column > column)
        .map(({ to }) => cells[to]!.row);
      return { index, row: rows.length > 0 ? rowBeside(rows) : undefined };
    });
    let free = 0;
    for (const { index, row } of wishes.sort((a, b) => (a.row ?? nodes.length) - (b.row ?? nodes.length))) {
      cells[index]!.row = Math.max(free, row ?? 0);
      free = cells[index]!.row + 1;
    }
  }
  return cells;
}

/** The middle of `rows`, but near the first row, so that a node with many ways out is seen without scrolling. */
function rowBeside(rows: readonly number[]): number {
  const first = Math.min(...rows);
  return Math.min((first + Math.max(...rows)) / 2, first + 2);
}

function columnsOf({ nodes, edges }: Graph): number[] {
  const depths = nodes.map(() => 0);
  const chains = edges.filter(
    ({ from, to }) => from !== to && [from, to].every((end) => nodes[end]!.kind === 'exchange'),
  );
  for (let depth = 1; depth < MOST_EXCHANGE_COLUMNS; depth++)
    for (const { from, to } of chains) if (depths[from]! >= depth - 1) depths[to] = depth;
  const queues = nodes.some(({ kind }) => kind === 'exchange') ? Math.max(...depths) + 1 : 0;
  const start = nodes.some(({ kind }) => kind === 'publisher') ? 1 : 0;
  return nodes.map(
    ({ kind }, index) =>
      start + { publisher: -1, exchange: depths[index]!, queue: queues, handler: queues + 1 }[kind],
  );
}

/** The part of a graph that leads to these queues, and on to their handlers. */
export function narrowed({ nodes, edges }: Graph, queues: readonly QueueRow[]): Graph {
  const isChosen = (index: number): boolean =>
    nodes[index]!.kind === 'queue' && queues.some(({ name }) => name === nodes[index]!.name);
  const kept = new Set([...nodes.keys()].filter(isChosen));
  // A set also goes through what is added to it meanwhile.
  for (const index of kept) for (const { from, to } of edges) if (to === index) kept.add(from);
  for (const { from, to } of edges) if (isChosen(from)) kept.add(to);
  const indexes = [...kept];
  return {
    nodes: indexes.map((index) => nodes[index]!),
    edges: edges
      .filter(({ from, to }) => kept.has(from) && kept.has(to))
      .map(({ from, to, label }) => ({ from: indexes.indexOf(from), to: indexes.indexOf(to), label })),
  };
}
