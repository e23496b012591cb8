import type { Database } from '../../config/broker-options.js';
import type { ClientTraits, DatabaseAdapter } from '../adapter.js';
import type { DatabaseSettings } from '../settings.js';
import { SqlDatabase } from '../sql-database.js';
import { checkClient, dialectOf, hasMethod, ORDERED_DRIVER } from './clients.js';

interface Queryable {
  query(sql: string, values: unknown[]): Promise<unknown>;
}

interface Runner extends Queryable {
  isTransactionActive?: boolean;
  transactionDepth?: number;
  rollbackTransaction(): Promise<void>;
}

interface Source extends Queryable {
  options: {
    type: string;
    schema?: string;
    poolSize?: number;
    extra?: { max?: number; connectionLimit?: number };
  };
  transaction(work: (manager: Queryable) => Promise<void>): Promise<void>;
}

/** typeorm-transactional sets this property on each data source that it manages. */
const TRANSACTIONAL_MARK = '@transactional/data-source';
const TRANSACTIONAL_ADVICE =
  "The DataSource is managed by typeorm-transactional, whose repositories do not see the inbox's transaction, so a retry " +
  'repeats their writes. Give typeormDatabase() these settings: { current: () => source.manager, ' +
  'transaction: (work) => runInTransaction(() => work(source.manager)) }.';

/** The `database` option for a `DataSource` of TypeORM. A transaction is its `EntityManager`, or its `QueryRunner`. */
export function typeormDatabase(
  source: { createQueryRunner: unknown },
  settings?: DatabaseSettings,
): Database {
  checkClient(hasMethod(source, 'createQueryRunner'), 'typeormDatabase', 'a DataSource');
  const client = source as unknown as Source;
  const { type, schema, poolSize, extra } = client.options;
  const adapter: DatabaseAdapter<Queryable> = {
    dialect: settings?.dialect ?? dialectOf(type, 'typeormDatabase'),
    poolSize: Number(extra?.max ?? extra?.connectionLimit ?? poolSize) || undefined,
    transaction: (work) => client.transaction(work),
    query: (tx, sql, values) => (tx ?? client).query(sql, values),
    isTransaction: (value) => runnerOf(value).isTransactionActive === true,
  };
  const traits: ClientTraits = {
    ...ORDERED_DRIVER,
    schema,
    inboxAdvice: TRANSACTIONAL_MARK in source ? TRANSACTIONAL_ADVICE : undefined,
    pin: runnerOf,
    depthOf: (tx) => runnerOf(tx).transactionDepth ?? 0,
    rollBackNested: (tx) => runnerOf(tx).rollbackTransaction(),
  };
  return new SqlDatabase(source, adapter, settings, traits);
}

function runnerOf(value: object): Runner {
  return (value as { queryRunner?: Runner }).queryRunner ?? (value as Runner);
}
