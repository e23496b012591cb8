import { readdirSync } from 'node:fs';
import { join } from 'node:path';
import { transpile } from '../../../scripts/transpile.js';
import { serversAllowed } from '../server-process.js';
import { offerSharedDatabases } from '../shared-databases.js';
import { offerSharedRabbit } from '../shared-rabbit.js';

export default async function globalSetup({ rootDir }) {
  transpileLibrary(join(rootDir, 'lib'));
  if (!serversAllowed()) return;
  globalThis.withdrawSharedRabbit = await offerSharedRabbit();
  globalThis.withdrawSharedDatabases = await offerSharedDatabases();
}

/** With a cold cache, every worker would otherwise compile the whole library at the same time. */
function transpileLibrary(folder) {
  for (const name of readdirSync(folder, { recursive: true })) {
    if (/(?<!\.d)\.ts$/.test(name)) transpile(join(folder, name));
  }
}
