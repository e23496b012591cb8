// Markdown, aligned so that it also reads in a terminal.
import { RPC_BUILT_IN } from './contenders/index.js';
import { judge, ratio, rowOf } from './targets.js';

const COLUMNS = {
  rate: 'messages/s',
  spread: '±',
  cpu: 'CPU µs/message',
  brokerCpu: 'broker µs/message',
  p50: 'p50 ms',
  p99: 'p99 ms',
  rss: 'peak MiB',
  heap: 'live heap MiB',
};

export const figure = (value) =>
  value >= 100 ? Math.round(value).toLocaleString('en-US') : value.toPrecision(3);
const times = (value) => (Number.isFinite(value) ? `${value.toFixed(2)}×` : '');
const percent = (share) => (share === undefined ? '' : `${Math.round(share * 100)}%`);

/** `isText(column)` chooses the columns that align left. */
function table(rows, isText) {
  const widths = rows[0].map((_, column) => Math.max(3, ...rows.map((row) => row[column].length)));
  const pad = (cell, column) =>
    isText(column) ? cell.padEnd(widths[column]) : cell.padStart(widths[column]);
  const rule = widths.map((width, column) => '-'.repeat(width - 1) + (isText(column) ? '-' : ':'));
  return [rows[0], rule, ...rows.slice(1)].map((row) => `| ${row.map(pad).join(' | ')} |`).join('\n');
}

/** The rows of ratios that a case has, each with the peers that it is taken among. */
function comparisonsIn({ name, solo, rows }) {
  if (solo) return rows.length === 2 ? [['Second ÷ first']] : [];
  const builtIn = name.startsWith('rpc') ? [['Ours ÷ best with RPC built in', RPC_BUILT_IN]] : [];
  return [
    ['Ours ÷ best peer'],
    ...builtIn,
    ['Ours ÷ previous release', ['previous']],
    ['Ours ÷ bare loop', ['bare']],
  ];
}

export function caseTable(result) {
  const { title, rows, count, inFlight } = result;
  const metrics = Object.keys(COLUMNS).filter((metric) => rows[0][metric] !== undefined);
  const cell = (row, metric) => (metric === 'spread' ? percent(row.spread) : figure(row[metric]));
  const ratios = (among) =>
    metrics.map((metric) => (metric === 'spread' ? '' : times(ratio(result, metric, among))));
  const lines = [
    ['', ...metrics.map((metric) => COLUMNS[metric])],
    ...rows.map((row) => [row.label, ...metrics.map((metric) => cell(row, metric))]),
    ...comparisonsIn(result)
      .filter(([, among]) => ratio(result, 'rate', among) !== undefined)
      .map(([label, among]) => [label, ...ratios(among)]),
  ];
  const load = `${count.toLocaleString('en-US')} messages a round${inFlight ? `, ${inFlight} in flight` : ''}.`;
  return `### ${title}\n\n${load}\n\n${table(lines, (column) => column === 0)}`;
}

/** Our figures in every comparison, and in an app. */
export function summaryTable(results) {
  const compared = results
    .filter((result) => !result.solo && rowOf(result, 'ours'))
    .map((result) => [
      result.title,
      figure(rowOf(result, 'ours').rate),
      figure(rowOf(result, 'ours').cpu),
      times(ratio(result, 'rate')),
      times(ratio(result, 'cpu')),
      times(ratio(result, 'cpu', ['previous'])),
      percent(ratio(result, 'rate', ['bare'])),
    ]);
  const inApp = (results.find(({ name }) => name === 'app')?.rows ?? []).map(({ label, rate, cpu }) => [
    label,
    figure(rate),
    figure(cpu),
    ...['', '', '', ''],
  ]);
  const head = [
    '',
    COLUMNS.rate,
    COLUMNS.cpu,
    'Rate ÷ best peer',
    'CPU ÷ best peer',
    'CPU ÷ previous release',
    'Of the limit',
  ];
  return table([head, ...compared, ...inApp], (column) => column === 0);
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
  return `## Targets\n\n${table([head, ...lines], (column) => column === 0 || column > 2)}`;
}
