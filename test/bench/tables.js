// Markdown, aligned so that it also reads in a terminal.
import { judge, ratio } from './targets.js';

const COLUMNS = {
  rate: 'messages/s',
  spread: '±',
  cpu: 'CPU µs/message',
  p50: 'p50 ms',
  p99: 'p99 ms',
  rss: 'peak MiB',
  heap: 'live heap MiB',
};

export const figure = (value) =>
  value >= 100 ? Math.round(value).toLocaleString('en-US') : value.toPrecision(3);
const times = (value) => `${value.toFixed(2)}×`;

/** `isText(column)` chooses the columns that align left. */
function table(rows, isText) {
  const widths = rows[0].map((_, column) => Math.max(3, ...rows.map((row) => row[column].length)));
  const pad = (cell, column) =>
    isText(column) ? cell.padEnd(widths[column]) : cell.padStart(widths[column]);
  const rule = widths.map((width, column) => '-'.repeat(width - 1) + (isText(column) ? '-' : ':'));
  return [rows[0], rule, ...rows.slice(1)].map((row) => `| ${row.map(pad).join(' | ')} |`).join('\n');
}

export function caseTable(result) {
  const { title, rows, count, inFlight, scaling } = result;
  const metrics = Object.keys(COLUMNS).filter((metric) => rows[0][metric] !== undefined);
  const cell = (row, metric) =>
    metric === 'spread' ? `${Math.round(row.spread * 100)}%` : figure(row[metric]);
  const lines = [
    ['', ...metrics.map((metric) => COLUMNS[metric])],
    ...rows.map((row) => [row.label, ...metrics.map((metric) => cell(row, metric))]),
  ];
  if (ratio(result, 'rate') !== undefined) {
    const ratios = metrics.map((metric) => (metric === 'spread' ? '' : times(ratio(result, metric))));
    lines.push([scaling ? 'Second ÷ first' : 'Ours ÷ best peer', ...ratios]);
  }
  const load = `${count.toLocaleString('en-US')} messages a round${inFlight ? `, ${inFlight} in flight` : ''}.`;
  return `### ${title}\n\n${load}\n\n${table(lines, (column) => column === 0)}`;
}

/** Empty if the run measured nothing that has a target. */
export function targetTable(results) {
  const lines = judge(results).map(({ title, floor, limit, value, holds, worstCase }) => [
    title,
    `${floor ? '≥' : '≤'} ${times(limit)}`,
    // A near miss must not round to its limit.
    !holds && times(value) === times(limit) ? `${value.toFixed(4)}×` : times(value),
    holds ? 'yes' : 'NO',
    worstCase,
  ]);
  if (lines.length === 0) return '';
  const head = ['', 'Target', 'Measured', 'Holds', 'Worst case'];
  return `### Targets\n\n${table([head, ...lines], (column) => column === 0 || column > 2)}`;
}
