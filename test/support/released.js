// The last release as a second copy of the library, for suites that run an instance of it beside today's code.
import { execFile } from 'node:child_process';
import { existsSync } from 'node:fs';
import { fileURLToPath } from 'node:url';
import { promisify } from 'node:util';
import { spawnFixture } from './fixture.js';

/** The `package.json` of that commit still says 0.1.0. */
export const PREVIOUS_VERSION = '0.2.0';
const COMMIT = 'fe319ca3677ca854b3c8444746331e4e609f464f';
const pathOf = (relative) => fileURLToPath(new URL(relative, import.meta.url));
// Under node_modules, the release finds the same Nest as today's code, and no tool mistakes it for source.
const FOLDER = pathOf(`../../node_modules/.cache/released-${COMMIT.slice(0, 7)}`);

/** Resolves with the folder that holds the release's `package.json`, and its `lib/` as JavaScript. */
export async function releasedFolder() {
  if (!existsSync(FOLDER)) {
    await promisify(execFile)(process.execPath, [pathOf('extract-release.js'), COMMIT, FOLDER]);
  }
  return FOLDER;
}

/** Resolves with the release's main entry point, or with another, such as `'database'`. */
export async function loadReleased(entryPoint = '.') {
  return import(`${await releasedFolder()}/lib/${entryPoint}/index.js`);
}

/** Like `spawnFixture`, but in that process `nestjs-amqp-broker` and its subpaths are the release's. */
export async function spawnReleased(file, env = {}, options = {}) {
  const library = `${await releasedFolder()}/lib`;
  return spawnFixture(file, { ...env, TEST_LIBRARY: library }, options);
}
