import type { Database } from '../../config/broker-options.js';
import type { DatabaseAdapter, DialectName } from '../adapter.js';
import type { DatabaseSettings } from '../settings.js';
import { SqlDatabase } from '../sql-database.js';
import {
  checkClient,
  dialectOf,
  hasMethod,
  ORDERED_DRIVER,
  withoutStatement,
  withQuestionMarks,
} from './clients.js';

interface Knex {
  client: { dialect: string; pool?: { max: number } };
  isTransaction?: boolean;
  isCompleted(): boolean;
  raw(sql: string, values: Buffer[]): PromiseLike<unknown>;
  transaction(work: (tx: Knex) => Promise<void>): Promise<unknown>;
}

/** The `database` option for Knex. A transaction is its `Knex.Transaction`. */
export function knexDatabase(knex: { raw: unknown }, settings?: DatabaseSettings): Database {
  const client = knex as Knex;
  checkClient(hasMethod(knex, 'raw') && !client.isTransaction, 'knexDatabase', 'an instance of Knex');
  const dialect = settings?.dialect ?? dialectOf(client.client.dialect, 'knexDatabase');
  const adapter: DatabaseAdapter<Knex> = {
    dialect,
    poolSize: client.client.pool?.max,
    transaction: (work) => client.transaction(work),
    query: (tx, sql, values) => knexQuery(tx ?? client, dialect, sql, values),
    isTransaction: (value) =>
      (value as Knex).isTransaction === true &&
      hasMethod(value, 'isCompleted') &&
      !(value as Knex).isCompleted(),
  };
  return new SqlDatabase(knex, adapter, settings, ORDERED_DRIVER);
}

export async function knexQuery(
  on: object,
  dialect: DialectName,
  sql: string,
  values: Buffer[],
): Promise<unknown> {
  const result = await (on as Knex)
    .raw(withQuestionMarks(sql, values), values)
    .then(undefined, withoutStatement);
  return dialect === 'postgres' ? (result as { rows: unknown }).rows : (result as unknown[])[0];
}
