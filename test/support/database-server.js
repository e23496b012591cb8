// Private servers: `postgres` and `mysql`, which is MariaDB, from Debian's packages, and `mysql-8.4` from conda-forge.
import { execFile, execFileSync } from 'node:child_process';
import { existsSync, readdirSync } from 'node:fs';
import { chown, mkdtemp, rm } from 'node:fs/promises';
import { homedir, tmpdir } from 'node:os';
import { join } from 'node:path';
import { promisify } from 'node:util';
import { uniqueName } from './names.js';
import { freePort, LOOPBACK } from './ports.js';
import { serversAllowed, startServerProcess } from './server-process.js';
import { until } from './wait.js';

const run = promisify(execFile);
const POSTGRES_RELEASES = '/usr/lib/postgresql';
const MARIADB = '/usr/sbin/mariadbd';
const CACHE = join(process.env.XDG_CACHE_HOME || join(homedir(), '.cache'), 'nestjs-amqp-broker');
const MYSQL = process.env.TEST_MYSQL_84_BIN ?? join(CACHE, 'mysql-8.4/bin/mysqld');
const URL_VARIABLES = {
  postgres: 'TEST_POSTGRES_URL',
  mysql: 'TEST_MYSQL_URL',
  'mysql-8.4': 'TEST_MYSQL_84_URL',
};

function postgresBin() {
  const releases = existsSync(POSTGRES_RELEASES) ? readdirSync(POSTGRES_RELEASES) : [];
  const folders = releases.sort((a, b) => b - a).map((release) => join(POSTGRES_RELEASES, release, 'bin'));
  return folders.find((folder) => existsSync(join(folder, 'initdb')));
}

export function databaseInstalled(kind) {
  if (!serversAllowed()) return false;
  return kind === 'postgres' ? postgresBin() !== undefined : existsSync(kind === 'mysql' ? MARIADB : MYSQL);
}

/** The server that the environment offers for tests, if any. */
export function givenDatabaseUrl(kind) {
  return serversAllowed() ? process.env[URL_VARIABLES[kind]] : undefined;
}

/** These servers refuse to run as root. Resolves with what to put before a command that uses `folder`. */
export async function unprivileged(folder) {
  if (process.getuid() !== 0) return [];
  const [uid, gid] = ['-u', '-g'].map((flag) => Number(execFileSync('id', [flag, 'nobody'])));
  await chown(folder, uid, gid);
  return ['setpriv', `--reuid=${uid}`, `--regid=${gid}`, '--clear-groups'];
}

const SERVERS = {
  postgres: (folder, port, durable) => ({
    url: `postgres://test@${LOOPBACK}:${port}/postgres`,
    install: [
      join(postgresBin(), 'initdb'),
      '-D',
      'data',
      '-U',
      'test',
      '-A',
      'trust',
      '-E',
      'UTF8',
      '--locale=C',
      '-N',
    ],
    serve: [
      ...[join(postgresBin(), 'postgres'), '-D', 'data', '-h', LOOPBACK, '-p', port, '-k', ''],
      ...['-N', '300', ...(durable ? [] : ['-F'])],
    ],
    // SIGQUIT is its own way to crash. Its sessions would outlive a SIGKILL, and keep the next start out.
    crash: 'SIGQUIT',
    shutdown: 'SIGINT',
  }),
  mysql: (folder, port, durable) => {
    const common = ['--no-defaults', `--datadir=${join(folder, 'data')}`, '--innodb-log-file-size=32M'];
    return {
      url: `mysql://root@${LOOPBACK}:${port}/mysql`,
      install: [
        'mariadb-install-db',
        ...common,
        '--auth-root-authentication-method=normal',
        '--skip-test-db',
      ],
      serve: [
        ...[
          MARIADB,
          ...common,
          `--bind-address=${LOOPBACK}`,
          `--port=${port}`,
          `--socket=${join(folder, 'socket')}`,
        ],
        ...[
          '--skip-name-resolve',
          '--max-connections=300',
          `--tmpdir=${folder}`,
          `--innodb-flush-log-at-trx-commit=${durable ? 1 : 2}`,
        ],
      ],
      crash: 'SIGKILL',
      shutdown: 'SIGTERM',
    };
  },
  'mysql-8.4': (folder, port, durable) => {
    const common = [
      ...[MYSQL, '--no-defaults', `--datadir=${join(folder, 'data')}`, '--innodb-redo-log-capacity=32M'],
      ...(durable ? [] : ['--innodb-flush-method=nosync', '--innodb-doublewrite=OFF']),
      ...(process.getuid() === 0 ? ['--user=root'] : []),
    ];
    return {
      url: `mysql://root@${LOOPBACK}:${port}/mysql`,
      install: [...common, '--initialize-insecure'],
      serve: [
        ...[...common, `--bind-address=${LOOPBACK}`, `--port=${port}`, `--socket=${join(folder, 'socket')}`],
        ...['--mysqlx=OFF', '--skip-log-bin', `--innodb-flush-log-at-trx-commit=${durable ? 1 : 2}`],
      ],
      crash: 'SIGKILL',
      shutdown: 'SIGTERM',
    };
  },
};

/**
 * Starts a server in a temporary folder, on a free loopback port. It ends with this process.
 *
 * @param {'postgres' | 'mysql' | 'mysql-8.4'} kind
 * @param {{ durable?: boolean }} [options] `durable` syncs each commit to the disk. A commit outlasts `kill()` either way.
 */
export async function startDatabase(kind, { durable = false } = {}) {
  const folder = await mkdtemp(join(tmpdir(), `amqp-${kind}-`));
  const port = await freePort();
  // The user `nobody` could not read MySQL's files in root's cache.
  const asUser = kind === 'mysql-8.4' ? [] : await unprivileged(folder);
  const { url, install, serve, crash, shutdown } = SERVERS[kind](folder, String(port), durable);
  let server;

  async function start() {
    const [command, ...args] = [...asUser, ...serve];
    server = await startServerProcess(command, args, { ports: [port], cwd: folder });
    await until(() => queryOnce(url, 'SELECT 1'), `${kind} to answer`, { timeout: 100_000, interval: 50 });
  }

  const [command, ...args] = [...asUser, ...install];
  await run(command, args, { cwd: folder });
  await start();
  return {
    url,
    port,
    start,
    stop: () => server.end(shutdown),
    kill: () => server.end(crash),
    async close() {
      await server.end(crash);
      await rm(folder, { recursive: true, force: true, maxRetries: 5 });
    },
  };
}

export function dialectOf(url) {
  return url.startsWith('postgres') ? 'postgres' : 'mysql';
}

/** Runs one statement on a connection of its own, and resolves with its rows. */
export async function queryOnce(url, sql) {
  const connection = await connectTo(url);
  try {
    return await connection.query(sql);
  } finally {
    await connection.end();
  }
}

/** One connection of the plain driver, whose `query` resolves with rows. */
export async function connectTo(url) {
  if (dialectOf(url) === 'mysql') {
    const { createConnection } = await import('mysql2/promise');
    const connection = await createConnection(url);
    connection.on('error', () => {});
    return {
      query: async (sql, values) => (await connection.query(sql, values))[0],
      end: async () => connection.destroy(),
    };
  }
  const { default: pg } = await import('pg');
  const client = new pg.Client(url).on('error', () => {});
  await client.connect();
  return { query: async (sql, values) => (await client.query(sql, values)).rows, end: () => client.end() };
}

/** A new, empty database on the server at `serverUrl`. */
export async function createDatabase(serverUrl) {
  const name = uniqueName('db').replace(/\W/g, '_').toLowerCase();
  const force = dialectOf(serverUrl) === 'postgres' ? ' WITH (FORCE)' : '';
  await queryOnce(serverUrl, `CREATE DATABASE ${name}`);
  return {
    url: Object.assign(new URL(serverUrl), { pathname: name }).href,
    drop: () => queryOnce(serverUrl, `DROP DATABASE ${name}${force}`),
  };
}
