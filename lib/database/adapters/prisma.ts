import { LONGEST_TIMER } from '../../common/waiting.js';
import type { Database } from '../../config/broker-options.js';
import type { DatabaseAdapter } from '../adapter.js';
import type { DatabaseSettings } from '../settings.js';
import { SqlDatabase } from '../sql-database.js';
import { checkClient, dialectOf, hasMethod } from './clients.js';

interface Queryable {
  $queryRawUnsafe(sql: string, ...values: unknown[]): Promise<unknown>;
}

interface Client extends Queryable {
  _activeProvider?: string;
  $transaction(work: (tx: Queryable) => Promise<void>, options: object): Promise<void>;
}

/** Prisma's own limits, of 2 s to begin and 5 s to end, are less than a confirm or a handler may take. */
const LIMITS = { maxWait: 30_000, timeout: LONGEST_TIMER };

/** The `database` option for a `PrismaClient`. A transaction is the client that `$transaction` passes to its function. */
export function prismaDatabase(prisma: { $transaction: unknown }, settings?: DatabaseSettings): Database {
  checkClient(hasMethod(prisma, '$connect'), 'prismaDatabase', 'a PrismaClient');
  const client = prisma as Client;
  const adapter: DatabaseAdapter<Queryable> = {
    dialect: settings?.dialect ?? dialectOf(client._activeProvider, 'prismaDatabase'),
    transaction: (work) => client.$transaction(work, LIMITS),
    query: (tx, sql, values) => (tx ?? client).$queryRawUnsafe(sql, ...values),
    isTransaction: (value) => hasMethod(value, '$queryRawUnsafe') && !hasMethod(value, '$connect'),
  };
  return new SqlDatabase(prisma, adapter, settings);
}
