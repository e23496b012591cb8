// Writes performance.svg, and the generated part of performance.md.
import { existsSync, mkdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { chart } from './chart.js';
import { caseTable, targetTable } from './tables.js';

const START = '<!-- bench:start -->';
const END = '<!-- bench:end -->';

/** The text before and after the generated part. */
export function readPage(folder) {
  const file = join(folder, 'performance.md');
  const page = existsSync(file)
    ? readFileSync(file, 'utf8')
    : `# Performance\n\n## Results\n\n${START}\n${END}\n`;
  const [start, end] = [page.indexOf(START), page.indexOf(END)];
  if (start < 0 || end < start) throw new Error(`${file} needs the line ${START} and, below it, ${END}`);
  return { file, before: page.slice(0, start + START.length), after: page.slice(end) };
}

export function setupList({ command, rounds, hardware, software, broker, clients }) {
  return [
    `- Command: \`${command}\`. Figures are medians of ${rounds} ${rounds === 1 ? 'round' : 'rounds'}, ± is the median deviation of the rate, and memory is the highest sample.`,
    `- Hardware: ${hardware}, shared by the client and the broker.`,
    `- Software: ${software}; ${broker}.`,
    `- Clients: ${clients}.`,
  ].join('\n');
}

export async function writePage(folder, { setup, results }) {
  const { file, before, after } = readPage(folder);
  const parts = [
    before,
    '![Messages a second and client CPU per message, by client](performance.svg)',
    setupList(setup),
    targetTable(results),
    ...results.map(caseTable),
    after,
  ];
  const prettier = await import('prettier');
  const style = { ...(await prettier.resolveConfig(file)), filepath: file };
  mkdirSync(folder, { recursive: true });
  writeFileSync(file, await prettier.format(parts.join('\n\n'), style));
  writeFileSync(join(folder, 'performance.svg'), chart(results));
  return file;
}
