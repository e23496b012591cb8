import { mkdirSync, readFileSync, writeFileSync } from 'node:fs';
import { releasedFolder } from '../support/released.js';
import { parseArguments, USAGE } from './arguments.js';
import { planCases } from './cases.js';
import { readPage, setupList, writePages } from './page.js';
import { runCase } from './run-case.js';
import { buildLibrary, describeSetup, installPeers } from './setup.js';
import { caseTable, targetTable } from './tables.js';

const print = (block) => block && console.log(`${block}\n`);

async function measure(options) {
  const { command, rounds, contenders } = options;
  const plans = planCases(options, await releasedFolder());
  if (plans.length === 0)
    throw new Error('Nothing to run: these cases need another size, or the contender "ours".');
  installPeers();
  if (options.build) buildLibrary();
  if (options.profile) mkdirSync(options.profile, { recursive: true });

  const { startBroker } = await import('./broker.js');
  const broker = await startBroker();
  const setup = { command, rounds, broker: broker.description, ...describeSetup(contenders) };
  const run = { setup, results: [] };
  print(setupList(setup));
  try {
    for (const plan of plans) {
      const result = await runCase(broker, plan, options);
      run.results.push(result);
      print(caseTable(result));
      if (options.save) writeFileSync(options.save, JSON.stringify(run));
      const progress = `Case ${run.results.length} of ${plans.length} took ${result.seconds.toFixed(1)} s`;
      console.error(`${progress}; ${Math.round(process.uptime())} s so far.\n`);
    }
  } finally {
    await broker.close();
  }
  return run;
}

function load(file) {
  const run = JSON.parse(readFileSync(file, 'utf8'));
  [setupList(run.setup), ...run.results.map(caseTable)].forEach(print);
  return run;
}

async function main(options) {
  if (options.help) return print(USAGE);
  // Missing markers should fail now, not after the run.
  if (options.write) readPage(options.docs);
  const run = options.load ? load(options.load) : await measure(options);
  print(targetTable(run.results));
  if (options.write) console.error(`Wrote ${await writePages(options, run)}, its chart and results.md.`);
}

// An exit, unlike a signal, deletes the broker's data.
for (const signal of ['SIGINT', 'SIGTERM']) process.on(signal, () => process.exit(1));
try {
  await main(parseArguments(process.argv.slice(2)));
} catch (error) {
  console.error(error.message);
  process.exitCode = 1;
}
