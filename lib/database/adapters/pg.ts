import { ignore } from '../../common/thrown.js';
import type { Database } from '../../config/broker-options.js';
import type { DatabaseAdapter } from '../adapter.js';
import type { DatabaseSettings } from '../settings.js';
import { SqlDatabase } from '../sql-database.js';
import { checkClient, hasMethod, ORDERED_DRIVER } from './clients.js';

interface Queryable {
  query(sql: string, values?: unknown[]): Promise<{ rows: unknown[]; command: string }>;
}

interface Client extends Queryable {
  release(destroy?: boolean): void;
}

interface Pool extends Queryable {
  totalCount: number;
  options?: { max?: number | undefined };
  connect(): Promise<Client>;
}

/** The `database` option for a `Pool` of `pg`. A transaction is a client on which `BEGIN` has run. */
export function pgDatabase(pool: { totalCount: number }, settings?: DatabaseSettings): Database {
  checkClient(isPgPool(pool), 'pgDatabase', 'a Pool of pg');
  const client = pool as Pool;
  surviveLostConnections(pool);
  const adapter: DatabaseAdapter<Queryable> = {
    dialect: 'postgres',
    poolSize: client.options?.max,
    transaction: (work) => transaction(client, work),
    query: async (tx, sql, values) => (await (tx ?? client).query(sql, values)).rows,
    // Whether it is open, the insert itself finds out.
    isTransaction: (value) => hasMethod(value, 'query') && !isPgPool(value),
  };
  return new SqlDatabase(pool, adapter, settings, ORDERED_DRIVER);
}

export function isPgPool(value: unknown): boolean {
  return hasMethod(value, 'connect') && 'totalCount' in (value as object);
}

/** pg ends the process when a connection breaks between two queries, unless someone listens. The next query fails anyway. */
export function surviveLostConnections(pool: object): void {
  listen(pool as NodeJS.EventEmitter, 'error', ignore);
  listen(pool as NodeJS.EventEmitter, 'acquire', ignoreErrorEvents);
}

function ignoreErrorEvents(client: NodeJS.EventEmitter): void {
  listen(client, 'error', ignore);
}

function listen(
  emitter: NodeJS.EventEmitter,
  event: string,
  listener: (from: NodeJS.EventEmitter) => void,
): void {
  if (!emitter.listeners(event).includes(listener)) emitter.on(event, listener);
}

async function transaction(pool: Pool, work: (tx: Client) => Promise<void>): Promise<void> {
  const client = await pool.connect();
  let broken = false;
  try {
    await client.query('BEGIN');
    await work(client);
    const { command } = await client.query('COMMIT');
    if (command !== 'COMMIT') throw new Error('A statement had failed, so the transaction was rolled back.');
  } catch (error) {
    await client.query('ROLLBACK').catch(() => (broken = true));
    throw error;
  } finally {
    client.release(broken);
  }
}
