import type { Database } from '../../config/broker-options.js';
import type { DatabaseAdapter } from '../adapter.js';
import type { DatabaseSettings } from '../settings.js';
import { SqlDatabase } from '../sql-database.js';
import { checkClient, hasMethod, ORDERED_DRIVER } from './clients.js';

interface Sql {
  options?: { max?: number };
  unsafe(sql: string, values: Buffer[]): { execute(): Promise<unknown> };
  begin(work: (tx: Sql) => Promise<void>): Promise<unknown>;
}

/** The `database` option for postgres.js. A transaction is what `sql.begin` passes to its function. */
export function postgresJsDatabase(sql: { begin: unknown }, settings?: DatabaseSettings): Database {
  checkClient(isPostgresJs(sql), 'postgresJsDatabase', 'what postgres() returns');
  const client = sql as Sql;
  const adapter: DatabaseAdapter<Sql> = {
    dialect: 'postgres',
    poolSize: Number(client.options?.max) || undefined,
    transaction: (work) => client.begin(work),
    query: (tx, text, values) => postgresJsQuery(tx ?? client, text, values),
    // A reserved connection counts too. Whether it is in a transaction, the insert itself finds out.
    isTransaction: (value) => hasMethod(value, 'unsafe') && !isPostgresJs(value),
  };
  return new SqlDatabase(sql, adapter, settings, ORDERED_DRIVER);
}

/** Without `execute` the query would start later, and a savepoint would overtake it. */
export function postgresJsQuery(on: object, text: string, values: Buffer[]): Promise<unknown> {
  return (on as Sql).unsafe(text, values).execute();
}

export function isPostgresJs(value: unknown): boolean {
  return hasMethod(value, 'unsafe') && hasMethod(value, 'end');
}
