import type { Database } from '../../config/broker-options.js';
import type { DatabaseAdapter } from '../adapter.js';
import type { DatabaseSettings } from '../settings.js';
import { SqlDatabase } from '../sql-database.js';
import { checkClient, dialectOf, hasMethod, ORDERED_DRIVER } from './clients.js';

interface Db {
  isTransaction: boolean;
  getExecutor(): { adapter: object };
  withoutPlugins(): Db;
  selectFrom(table: string): { selectAll(): { compile(): { sql: string } } };
  executeQuery(query: object): Promise<{ rows: unknown[] }>;
  transaction(): { execute(work: (tx: Db) => Promise<void>): Promise<void> };
}

/** The `database` option for Kysely. A transaction is its `Transaction`. */
export function kyselyDatabase(db: { executeQuery: unknown }, settings?: DatabaseSettings): Database {
  checkClient(hasMethod(db, 'executeQuery'), 'kyselyDatabase', 'an instance of Kysely');
  const client = db as Db;
  const adapter: DatabaseAdapter<Db> = {
    dialect: settings?.dialect ?? dialectOf(client.getExecutor().adapter.constructor.name, 'kyselyDatabase'),
    transaction: (work) => client.transaction().execute(work),
    // A plugin may rewrite the rows.
    query: async (tx, sql, values) =>
      (await (tx ?? client).withoutPlugins().executeQuery(raw(sql, values))).rows,
    isTransaction: (value) => (value as Db).isTransaction === true && hasMethod(value, 'executeQuery'),
  };
  return new SqlDatabase(db, adapter, settings, { ...ORDERED_DRIVER, schema: schemaOf(client) });
}

/** The schema of `withSchema` shows only in the SQL that Kysely writes. */
function schemaOf(db: Db): string | undefined {
  try {
    const { sql } = db.selectFrom('t').selectAll().compile();
    return /^select \* from "(.+)"\."t"$/.exec(sql)?.[1]?.replaceAll('""', '"');
  } catch {
    // A plugin may refuse a query outside a request.
    return undefined;
  }
}

/** What `CompiledQuery.raw` would build. */
function raw(sql: string, parameters: Buffer[]): object {
  const query = { kind: 'RawNode', sqlFragments: [sql], parameters: [] };
  return { sql, parameters, query, queryId: { queryId: 'amqp' } };
}
