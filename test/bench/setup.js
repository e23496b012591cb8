// Runs before the peers are installed, so it may not import them.
import { spawnSync } from 'node:child_process';
import { existsSync, readFileSync } from 'node:fs';
import os from 'node:os';
import { join } from 'node:path';
import { PREVIOUS_VERSION } from '../support/released.js';
import { CONTENDERS } from './contenders/index.js';

const HERE = import.meta.dirname;
export const ROOT = join(HERE, '../..');

function manifest(...path) {
  const file = join(...path, 'package.json');
  return existsSync(file) ? JSON.parse(readFileSync(file, 'utf8')) : {};
}

function npm(command, cwd) {
  console.error(`Running npm ${command}...`);
  const { status } = spawnSync(`npm ${command}`, { cwd, shell: true, stdio: ['ignore', 2, 2] });
  if (status !== 0) throw new Error(`npm ${command} failed in ${cwd}`);
}

/** Nest's packages are the root's: @nestjs/core loads @nestjs/microservices from beside itself. */
const peerVersion = (name) =>
  manifest(name.startsWith('@nestjs/') ? ROOT : HERE, 'node_modules', name).version;

export function installPeers() {
  // npm writes this file last, so an interrupted installation counts as missing.
  const complete = existsSync(join(HERE, 'node_modules/.package-lock.json'));
  const current = Object.entries(manifest(HERE).dependencies).every(
    ([name, pin]) => peerVersion(name) === pin,
  );
  if (!complete || !current) npm('ci --prefix . --no-audit --no-fund', HERE);
}

export function buildLibrary() {
  npm('run --silent build', ROOT);
}

/** The machine and the versions. */
export function describeSetup(contenders) {
  const nest = peerVersion('@nestjs/core');
  const own = { ours: manifest(ROOT).version, previous: PREVIOUS_VERSION };
  const versionOf = (name) => own[name] ?? peerVersion(CONTENDERS[name]);
  const memory = Math.round(os.totalmem() / 2 ** 30);
  return {
    hardware: `${os.cpus()[0].model.trim()}, ${os.availableParallelism()} cores, ${memory} GiB`,
    software: `${os.type()} ${os.arch()}, Node.js ${process.versions.node}, Nest ${nest}`,
    clients: contenders
      .filter((name) => name !== 'bare')
      .map((name) => `${CONTENDERS[name]} ${versionOf(name)}`)
      .join(', '),
  };
}
