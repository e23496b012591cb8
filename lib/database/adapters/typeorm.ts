import type { Database } from '../../config/broker-options.js';
import type { DatabaseAdapter } from '../adapter.js';
import type { DatabaseSettings } from '../settings.js';
import { SqlDatabase } from '../sql-database.js';
import { checkClient, dialectOf, hasMethod } from './clients.js';

interface Manager {
  queryRunner?: { isTransactionActive: boolean };
  query(sql: string, values: unknown[]): Promise<unknown>;
}

interface Source extends Manager {
  options: { type: string; poolSize?: number; extra?: { max?: number; connectionLimit?: number } };
  transaction(work: (manager: Manager) => Promise<void>): Promise<void>;
}

/** The `database` option for a `DataSource` of TypeORM. A transaction is its `EntityManager`. */
export function typeormDatabase(
  source: { createQueryRunner: unknown },
  settings?: DatabaseSettings,
): Database {
  checkClient(hasMethod(source, 'createQueryRunner'), 'typeormDatabase', 'a DataSource');
  const client = source as unknown as Source;
  const { type, poolSize, extra } = client.options;
  const adapter: DatabaseAdapter<Manager> = {
    dialect: settings?.dialect ?? dialectOf(type, 'typeormDatabase'),
    poolSize: Number(extra?.max ?? extra?.connectionLimit ?? poolSize) || undefined,
    transaction: (work) => client.transaction(work),
    query: (tx, sql, values) => (tx ?? client).query(sql, values),
    isTransaction: (value) => (value as Manager).queryRunner?.isTransactionActive === true,
  };
  return new SqlDatabase(source, adapter, settings);
}
