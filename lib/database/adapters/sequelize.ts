import type { Database } from '../../config/broker-options.js';
import type { DatabaseAdapter } from '../adapter.js';
import type { DatabaseSettings } from '../settings.js';
import { SqlDatabase } from '../sql-database.js';
import { checkClient, dialectOf, hasMethod, ORDERED_DRIVER } from './clients.js';

interface Transaction {
  finished?: string;
}

interface Sequelize {
  options: { schema?: string; define?: { schema?: string }; pool?: { max?: number } };
  getDialect(): string;
  query(sql: string, options: object): Promise<unknown[]>;
  transaction(work: (tx: Transaction) => Promise<void>): Promise<void>;
}

/** The `database` option for Sequelize. A transaction is its `Transaction`. */
export function sequelizeDatabase(sequelize: { getDialect: unknown }, settings?: DatabaseSettings): Database {
  checkClient(hasMethod(sequelize, 'getDialect'), 'sequelizeDatabase', 'an instance of Sequelize');
  const client = sequelize as Sequelize;
  const { schema, define, pool } = client.options;
  const dialect = settings?.dialect ?? dialectOf(client.getDialect(), 'sequelizeDatabase');
  const adapter: DatabaseAdapter<Transaction> = {
    dialect,
    poolSize: pool?.max,
    transaction: (work) => client.transaction(work),
    async query(tx, sql, values) {
      // On MySQL, `bind` would leave a prepared statement on the server for each publish.
      const parameters = values.length > 0 && { [dialect === 'postgres' ? 'bind' : 'replacements']: values };
      // Without the null, Sequelize would take the transaction of its CLS namespace.
      const options = { transaction: tx ?? null, type: 'RAW', nest: false, plain: false, retry: { max: 0 } };
      return (await client.query(sql, { ...options, ...parameters }))[0];
    },
    isTransaction: (value) => hasMethod(value, 'afterCommit') && !(value as Transaction).finished,
  };
  return new SqlDatabase(sequelize, adapter, settings, {
    ...ORDERED_DRIVER,
    schema: define?.schema ?? schema,
  });
}
