// node --import ./scripts/register-typescript.js test/format/capture.ts test/format/format-N.json
// For a new format only. It overwrites nothing: what a released version wrote stays in brokers, and so stays here.
import { writeFileSync } from 'node:fs';
import { startRabbit } from '../support/rabbit-node.js';
import { runScenario } from './scenario.js';
import { takeSnapshot } from './snapshot.js';

const [file] = process.argv.slice(2);
if (!file) throw new Error('Name the file to write.');

const node = await startRabbit();
try {
  await runScenario(node.url);
  writeFileSync(file, JSON.stringify(await takeSnapshot(node), null, 2), { flag: 'wx' });
} finally {
  await node.close();
}
