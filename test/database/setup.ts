import { setTimeout as sleep } from 'node:timers/promises';
import { afterAll, afterEach, beforeAll, beforeEach, describe } from '@jest/globals';
import { bootApp, useApps } from '../support/app.js';
import {
  connectTo,
  createDatabase,
  databaseInstalled,
  givenDatabaseUrl,
} from '../support/database-server.js';
import { describeRabbit, rabbitUrl, until } from '../support/index.js';
import { sharedDatabaseUrl } from '../support/shared-databases.js';
import { driver, type Client, type Open } from './clients.js';

export type Dialect = 'postgres' | 'mysql';

const TITLES = { postgres: 'PostgreSQL', mysql: 'MariaDB', 'mysql-8.4': 'MySQL' };
type ServerKind = keyof typeof TITLES;

export const ALL_SERVERS: ServerKind[] = ['postgres', 'mysql', 'mysql-8.4'];

/** Runs `suite` for each kind of server, which it shares with other suites. It runs on one release of RabbitMQ. */
export function describeDatabases(
  title: string,
  suite: (dialect: Dialect, serverUrl: () => string, kind: ServerKind) => void,
  kinds: ServerKind[] = ['postgres', 'mysql'],
) {
  for (const kind of kinds) {
    const define =
      givenDatabaseUrl(kind) || databaseInstalled(kind) ? describeRabbit.anyRelease : describe.skip;
    define(`${title}, on ${TITLES[kind]}`, () => {
      let url;
      beforeAll(async () => {
        url = await sharedDatabaseUrl(kind);
      });
      suite(kind === 'postgres' ? 'postgres' : 'mysql', () => url, kind);
    });
  }
}

/**
 * Gives each test an empty database with a table `work`, a client on it, and apps that close before the client does.
 * With `reuse`, which is quicker, the tests share one client and witness, and one database whose tables are emptied.
 */
export function useDatabase(serverUrl: () => string, open: Open = driver, { reuse = false } = {}) {
  const apps = useApps();
  const clients: Client[] = [];
  let created, writer;
  const db = {
    url: '',
    client: undefined as unknown as Client,
    /** A connection that belongs to no app. */
    witness: undefined as any,
    peer: apps.peer,
    gate: apps.gate,
    bootWith: apps.boot,
    /** A further pool, as another instance would have. */
    async connect(url = db.url, options = {}) {
      const client = await open(url, options);
      clients.push(client);
      return client;
    },
    boot: (options = {}, settings = {}, module = {}, client = db.client) =>
      apps.boot({ database: client.database({ pollInterval: 50, ...settings }), ...options }, module),
    /** An app without a relay, which lasts as long as the database. */
    writer: () => (writer ??= bootApp({ url: rabbitUrl(), database: db.client.database({ relay: false }) })),
    write: (tx, name) => db.client.run(tx, `INSERT INTO work (name) VALUES ('${name}')`),
    /** What has been committed to `work`, sorted. */
    work: async () => (await db.witness.query('SELECT name FROM work')).map(({ name }) => name).sort(),
    count: async (table) => Number((await db.witness.query(`SELECT COUNT(*) AS n FROM ${table}`))[0].n),
    drained: () => until(async () => (await db.count('amqp_outbox')) === 0, 'an empty outbox'),
    async waitsForLock() {
      if (db.url.startsWith('postgres')) return (await db.witness.query(LOCK_WAITS.postgres)).length > 0;
      // InnoDB refreshes its table of transactions only when no suite has read it for 100 ms.
      await sleep(110 + 200 * Math.random());
      return (await db.witness.query(LOCK_WAITS.mysql)).length > 0;
    },
    blocked: () => until(db.waitsForLock, 'a session that waits for a lock'),
    /** Ends every connection to this database but the witness. */
    async killSessions() {
      if (db.url.startsWith('postgres')) {
        const others = 'datname = current_database() AND pid <> pg_backend_pid()';
        return db.witness.query(`SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE ${others}`);
      }
      const others =
        'SELECT id FROM information_schema.processlist WHERE db = DATABASE() AND id <> CONNECTION_ID()';
      for (const { id } of await db.witness.query(others))
        await db.witness.query(`KILL ${id}`).catch(() => {});
    },
  };
  async function drop() {
    await (await writer)?.app.close();
    await db.client?.close();
    await db.witness?.end();
    await created?.drop();
    created = writer = db.witness = db.client = undefined as any;
  }
  beforeEach(async () => {
    if (db.client) return;
    created = await createDatabase(serverUrl());
    db.url = created.url;
    db.witness = await connectTo(db.url);
    await db.witness.query('CREATE TABLE work (name varchar(50) NOT NULL)');
    db.client = await open(db.url);
  });
  afterEach(async () => {
    await Promise.all(clients.splice(0).map((client) => client.close()));
    if (!reuse) return drop();
    for (const table of ['work', 'amqp_inbox', 'amqp_outbox']) await db.witness.query(`DELETE FROM ${table}`);
  });
  afterAll(drop);
  return db;
}

const LOCK_WAITS = {
  postgres: "SELECT 1 FROM pg_stat_activity WHERE datname = current_database() AND wait_event_type = 'Lock'",
  mysql:
    'SELECT 1 FROM information_schema.innodb_trx JOIN information_schema.processlist ON id = trx_mysql_thread_id ' +
    "WHERE db = DATABASE() AND trx_state = 'LOCK WAIT'",
};

export const bodiesOf = (messages) => messages.map(({ content }) => JSON.parse(content));

/** An outgoing plug that holds each message until `promise` has resolved. */
export const heldUntil = (promise: Promise<unknown>) => ({
  pipeThrough: [(_message, next) => promise.then(() => next())],
});

export const QUICK_RETRY = { attempts: 5, delay: 10, factor: 1 };

export const range = (length: number) => Array.from({ length }, (_, index) => index);

/** Waits until a subscription has these counts, and nothing pending. */
export function settled(subscription, wanted: Record<string, number>) {
  const reached = () =>
    Object.entries({ ...wanted, pending: 0 }).every(([key, n]) => subscription.counts[key] === n);
  return until(reached, () => `${JSON.stringify(wanted)}, not ${JSON.stringify(subscription.counts)}`);
}
