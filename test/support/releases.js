// Which RabbitMQ the tests, the chaos run and the benchmark use.
import { existsSync, readdirSync, realpathSync } from 'node:fs';
import { homedir } from 'node:os';
import { join } from 'node:path';
import { installRabbit } from './install-rabbit.js';

/** The releases that can be installed, newest first, and the Debian suite that has each. */
const SUITES = { 4.3: 'sid', '4.0': 'trixie', '3.10': 'bookworm' };
const CACHE = join(process.env.XDG_CACHE_HOME || join(homedir(), '.cache'), 'nestjs-amqp-broker');
const cacheOf = (release) => join(CACHE, `rabbitmq-${release}`);

/** `'4.3'` for `'4.3.6'`. */
export const releaseOf = (version) => /^\d+\.\d+/.exec(version)?.[0];

/** The release that this run is on, such as `'4.3'`. Under Jest it is `undefined` only with no broker at all. */
export const rabbitRelease = () => process.env.TEST_RABBITMQ || process.env.TEST_AMQP_RELEASE;

/** Whether the run, or else `release`, is on `oldest` or later. */
export function rabbitAtLeast(oldest, release = rabbitRelease() ?? '0') {
  return release.localeCompare(oldest, 'en', { numeric: true }) >= 0;
}

/** The installation that private nodes start from, as `{ bin, path, version, release }`, if there is one. */
export function findRabbit() {
  const { TEST_RABBITMQ, TEST_RABBITMQ_BIN } = process.env;
  if (TEST_RABBITMQ_BIN && !TEST_RABBITMQ) return installationAt(TEST_RABBITMQ_BIN, process.env.PATH);
  const wanted = rabbitRelease();
  return [...Object.keys(SUITES).map(cacheOf), '/']
    .map(installationUnder)
    .find((found) => found && (!wanted || found.release === wanted));
}

/** Installs the release that TEST_RABBITMQ names, unless it is there. */
export async function installChosenRelease() {
  const release = process.env.TEST_RABBITMQ;
  if (!release || findRabbit()) return;
  if (!Object.hasOwn(SUITES, release)) {
    throw new Error(`TEST_RABBITMQ is "${release}", but must be one of ${Object.keys(SUITES).join(', ')}`);
  }
  console.error(`\nInstalling RabbitMQ ${release} from Debian ${SUITES[release]}...`);
  try {
    const version = await installRabbit(release, SUITES[release], cacheOf(release));
    console.error(`Installed RabbitMQ ${version} in ${cacheOf(release)}`);
  } catch (cause) {
    throw new Error(`Cannot install RabbitMQ ${release}: ${cause.message}`, { cause });
  }
}

function installationUnder(root) {
  // Not the commands in /usr/sbin: those switch to the `rabbitmq` user and the machine's own node.
  const bin = join(root, 'usr/lib/rabbitmq/bin');
  return installationAt(bin, `${join(root, 'usr/lib/erlang/bin')}:${process.env.PATH}`);
}

function installationAt(bin, path) {
  const server = join(bin, 'rabbitmq-server');
  if (!existsSync(server)) return undefined;
  const plugins = join(realpathSync(server), '../../plugins');
  const core = existsSync(plugins) ? readdirSync(plugins).find((name) => /^rabbit-\d/.test(name)) : undefined;
  const version = core?.slice('rabbit-'.length);
  return { bin, path, version, release: releaseOf(version) };
}
