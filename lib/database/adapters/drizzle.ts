import type { Database } from '../../config/broker-options.js';
import type { DatabaseAdapter } from '../adapter.js';
import type { DatabaseSettings } from '../settings.js';
import { SqlDatabase } from '../sql-database.js';
import { checkClient, hasMethod, ORDERED_DRIVER } from './clients.js';
import { mysql2PoolSize } from './mysql2.js';
import { isPgPool, surviveLostConnections } from './pg.js';
import { isPostgresJs, postgresJsQuery } from './postgres-js.js';

interface Db {
  session: { client: object };
  /** Set by `withReplicas`, whose transactions all go there. */
  $primary?: Db;
  execute(query: object): Promise<unknown>;
  transaction(work: (tx: Db) => Promise<void>): Promise<void>;
}

interface PgPool {
  connect(): Promise<{ release: (destroy: boolean) => void }>;
}

/** The `database` option for Drizzle, on a pool of `pg` or of `mysql2`, or on postgres.js. A transaction is what `db.transaction` passes to its function. */
export function drizzleDatabase(db: { $client: unknown }, settings?: DatabaseSettings): Database {
  const pool = db?.$client as { options?: { max?: number } };
  const onPg = isPgPool(pool);
  const onPostgresJs = isPostgresJs(pool);
  const postgres = onPg || onPostgresJs;
  // On a single connection, Drizzle mixes all transactions into one.
  checkClient(
    postgres || hasMethod(pool, 'getConnection'),
    'drizzleDatabase',
    'Drizzle on a pool of pg or of mysql2, or on postgres.js',
  );
  if (onPg) surviveLostConnections(pool);
  const client = db as unknown as Db;

  const query = async (tx: Db | undefined, sql: string, params: Buffer[]): Promise<unknown> => {
    if (onPostgresJs) return postgresJsQuery((tx ?? client).session.client, sql, params);
    // What the `sql` tag would build, which cannot be had without importing Drizzle.
    const result = await (tx ?? client).execute({ getSQL: () => ({ toQuery: () => ({ sql, params }) }) });
    return onPg ? (result as { rows: unknown }).rows : (result as unknown[])[0];
  };
  const adapter: DatabaseAdapter<Db> = {
    dialect: postgres ? 'postgres' : 'mysql',
    poolSize: postgres ? Number(pool.options?.max) || undefined : mysql2PoolSize(pool),
    transaction: (work) =>
      onPg ? transactionOnPg(client.$primary ?? client, work) : client.transaction(work),
    query,
    isTransaction: (value) => hasMethod(value, 'rollback') && hasMethod(value, 'select'),
  };
  return new SqlDatabase(db, adapter, settings, ORDERED_DRIVER);
}

/** Drizzle keeps a connection of pg on which `BEGIN` has failed, so each restart of the database would shrink the pool. */
async function transactionOnPg(db: Db, work: (tx: Db) => Promise<void>): Promise<void> {
  const pool = db.session.client as PgPool;
  let releaseUnused: ((destroy: boolean) => void) | undefined;
  async function connect(): ReturnType<PgPool['connect']> {
    const connection = await pool.connect();
    releaseUnused = connection.release;
    return connection;
  }
  const session = overriding(db.session, { client: overriding(pool, { connect }) });
  try {
    await overriding(db, { session }).transaction((tx) => {
      releaseUnused = undefined;
      return work(tx);
    });
  } finally {
    try {
      releaseUnused?.(true);
    } catch {
      // A Drizzle that has mended this has released the connection already.
    }
  }
}

function overriding<T extends object>(original: T, members: Partial<T>): T {
  return Object.assign(Object.create(original) as T, members);
}
