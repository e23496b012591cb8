// Writes the chart and the summary into the manual, and the targets and every case's table into results.md.
import { existsSync, mkdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { chart } from './chart.js';
import { caseTable, summaryTable, targetTable } from './tables.js';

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
    `- Command: \`${command}\`. Figures are medians of ${rounds} ${rounds === 1 ? 'round' : 'rounds'}.`,
    `- Hardware: ${hardware}, shared by the client and the broker.`,
    `- Software: ${software}; ${broker}.`,
    `- Clients: ${clients}.`,
  ].join('\n');
}

async function writeMarkdown(file, parts) {
  const prettier = await import('prettier');
  const style = { ...(await prettier.resolveConfig(file)), filepath: file };
  writeFileSync(file, await prettier.format(parts.join('\n\n'), style));
}

/** Resolves with the manual's page. */
export async function writePages({ docs, tables }, { setup, results }) {
  const { file, before, after } = readPage(docs);
  const image = '![Messages a second and client CPU per message, by client](performance.svg)';
  mkdirSync(docs, { recursive: true });
  await writeMarkdown(file, [before, image, summaryTable(results), setupList(setup), after]);
  writeFileSync(join(docs, 'performance.svg'), chart(results));
  const head = ['# Results of the benchmark', setupList(setup), targetTable(results), '## Cases'];
  await writeMarkdown(join(tables, 'results.md'), [...head, ...results.map(caseTable)]);
  return file;
}
