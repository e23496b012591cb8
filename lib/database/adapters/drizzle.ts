import type { Database } from '../../config/broker-options.js';
import type { DatabaseAdapter } from '../adapter.js';
import type { DatabaseSettings } from '../settings.js';
import { SqlDatabase } from '../sql-database.js';
import { checkClient, hasMethod } from './clients.js';
import { isInTransaction, mysql2PoolSize } from './mysql2.js';
import { isPgPool, surviveLostConnections } from './pg.js';

interface Db {
  execute(query: object): Promise<unknown>;
  transaction(work: (tx: Db) => Promise<void>): Promise<void>;
}

/** The `database` option for Drizzle, on a pool of `pg` or of `mysql2`. A transaction is what `db.transaction` passes to its function. */
export function drizzleDatabase(db: { $client: unknown }, settings?: DatabaseSettings): Database {
  const pool = db?.$client as { options?: { max?: number } };
  const postgres = isPgPool(pool);
  // On a single connection, Drizzle mixes all transactions into one.
  checkClient(
    postgres || hasMethod(pool, 'getConnection'),
    'drizzleDatabase',
    'Drizzle on a pool of pg or of mysql2',
  );
  if (postgres) surviveLostConnections(pool);
  const client = db as unknown as Db;

  const query = async (tx: Db | undefined, sql: string, params: Buffer[]): Promise<unknown> => {
    // What the `sql` tag would build, which cannot be had without importing Drizzle.
    const result = await (tx ?? client).execute({ getSQL: () => ({ toQuery: () => ({ sql, params }) }) });
    return postgres ? (result as { rows: unknown }).rows : (result as unknown[])[0];
  };
  const adapter: DatabaseAdapter<Db> = {
    dialect: postgres ? 'postgres' : 'mysql',
    poolSize: postgres ? pool.options?.max : mysql2PoolSize(pool),
    transaction: (work) => client.transaction(work),
    query,
    isTransaction: async (value) =>
      hasMethod(value, 'rollback') &&
      hasMethod(value, 'select') &&
      (postgres || isInTransaction(await query(value as Db, 'DO 0', []))),
  };
  return new SqlDatabase(db, adapter, settings);
}
