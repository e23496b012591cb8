import type { Database } from '../../config/broker-options.js';
import type { DatabaseAdapter } from '../adapter.js';
import type { DatabaseSettings } from '../settings.js';
import { SqlDatabase } from '../sql-database.js';
import { checkClient, hasMethod, ORDERED_DRIVER } from './clients.js';

interface Queryable {
  query(query: string | { sql: string; rowsAsArray: false }, values?: unknown[]): Promise<[unknown, unknown]>;
}

interface Connection extends Queryable {
  release(): void;
  destroy(): void;
}

interface Pool extends Queryable {
  pool?: { config?: { connectionLimit?: number } };
  getConnection(): Promise<Connection>;
}

/** The `database` option for a pool of `mysql2`. A transaction is a connection on which `beginTransaction` has run. */
export function mysql2Database(pool: { getConnection: unknown }, settings?: DatabaseSettings): Database {
  checkClient(hasMethod(pool, 'getConnection'), 'mysql2Database', 'a pool of mysql2');
  const client = withPromises(pool) as Pool;
  const adapter: DatabaseAdapter = {
    dialect: 'mysql',
    poolSize: mysql2PoolSize(pool),
    transaction: (work) => transaction(client, work),
    query: async (tx, sql, values) =>
      (await withPromises(tx ?? client).query({ sql, rowsAsArray: false }, values))[0],
    // Whether it is open, the insert itself finds out.
    isTransaction: (value) => hasMethod(value, 'beginTransaction'),
  };
  return new SqlDatabase(pool, adapter, settings, ORDERED_DRIVER);
}

export function mysql2PoolSize(pool: object): number | undefined {
  // 0 means no limit.
  return (withPromises(pool) as Pool).pool?.config?.connectionLimit || undefined;
}

/** mysql2 has each of its classes with callbacks and with promises. */
function withPromises(client: object): Queryable {
  return hasMethod(client, 'promise')
    ? (client as { promise(): Queryable }).promise()
    : (client as Queryable);
}

async function transaction(pool: Pool, work: (tx: Connection) => Promise<void>): Promise<void> {
  const connection = await pool.getConnection();
  try {
    await connection.query('BEGIN');
    await work(connection);
    await connection.query('COMMIT');
  } catch (error) {
    await connection.query('ROLLBACK').catch(() => connection.destroy());
    throw error;
  } finally {
    connection.release();
  }
}
