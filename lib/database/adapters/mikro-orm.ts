import type { Database } from '../../config/broker-options.js';
import type { ClientTraits, DatabaseAdapter } from '../adapter.js';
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
import { knexQuery } from './knex.js';

interface EntityManager {
  config: { get(name: 'schema'): string | undefined; get(name: 'pool'): { max?: number } | undefined };
  fork(options: object): EntityManager;
  getPlatform(): object;
  getConnection(type: 'write'): {
    execute(sql: string, values: Buffer[], method: 'all', context?: object): Promise<unknown>;
  };
  getTransactionContext(): object | undefined;
  transactional(work: (em: EntityManager) => Promise<void>): Promise<void>;
}

/** The `database` option for MikroORM, or for its `EntityManager`. A transaction is an `EntityManager` that is in one. */
export function mikroOrmDatabase(
  orm: { em: unknown } | { transactional: unknown },
  settings?: DatabaseSettings,
): Database {
  const em = ((orm as { em?: unknown } | undefined)?.em ?? orm) as EntityManager;
  checkClient(
    hasMethod(em, 'transactional'),
    'mikroOrmDatabase',
    'an instance of MikroORM, or its EntityManager',
  );
  // An EntityManager stands for the transaction of the async context, so the transaction itself is taken from it.
  const contexts = new WeakSet<object>();
  const contextOf = (value: object): object | undefined => {
    if (contexts.has(value)) return value;
    const context = hasMethod(value, 'getTransactionContext')
      ? (value as EntityManager).getTransactionContext()
      : undefined;
    if (context) contexts.add(context);
    return context;
  };
  const dialect = settings?.dialect ?? dialectOf(em.getPlatform().constructor.name, 'mikroOrmDatabase');
  const adapter: DatabaseAdapter = {
    dialect,
    poolSize: em.config.get('pool')?.max,
    transaction: (work) =>
      em.fork({ disableContextResolution: true, disableTransactions: false }).transactional(work),
    async query(tx, sql, values) {
      const context = tx && contextOf(tx);
      if (tx && !context) throw new Error('The transaction has ended.');
      // Up to version 6 a transaction is Knex's. The way through MikroORM is slower, and a savepoint would overtake it.
      if (hasMethod(context, 'raw')) return knexQuery(context!, dialect, sql, values);
      const connection = em.getConnection('write');
      return connection
        .execute(withQuestionMarks(sql, values), values, 'all', context)
        .catch(withoutStatement);
    },
    isTransaction: (value) => contextOf(value) !== undefined,
  };
  const traits: ClientTraits = {
    ...ORDERED_DRIVER,
    schema: em.config.get('schema'),
    pin: (value) => contextOf(value) ?? value,
  };
  return new SqlDatabase(em, adapter, settings, traits);
}
