import { setImmediate as ownTick } from 'node:timers/promises';
import { LONGEST_TIMER } from '../../common/waiting.js';
import type { Database } from '../../config/broker-options.js';
import type { ClientTraits, DatabaseAdapter } from '../adapter.js';
import type { DatabaseSettings } from '../settings.js';
import { SqlDatabase } from '../sql-database.js';
import { checkClient, dialectOf, hasMethod } from './clients.js';

interface Queryable {
  $queryRawUnsafe(sql: string, ...values: unknown[]): Promise<unknown>;
}

interface Client extends Queryable {
  _activeProvider?: string;
  _engineConfig?: { adapter?: { options?: { schema?: string } } };
  $transaction(work: (tx: Queryable) => Promise<void>, options: object): Promise<void>;
}

/** Where a Prisma that has nested transactions says which of them a client belongs to, and which are open. */
const SCOPE = Symbol.for('prisma.client.transaction.scope_context');

interface Scope {
  scopeId?: string;
  scopeState?: { stack: string[] };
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
    async query(tx, sql, values) {
      // Prisma batches a transaction's statements of one tick, and silently skips those that follow a failed one.
      if (tx) await ownTick();
      if (tx && hasEnded(tx)) throw new Error('The transaction has ended.');
      return (tx ?? client).$queryRawUnsafe(sql, ...values);
    },
    isTransaction: (value) =>
      hasMethod(value, '$queryRawUnsafe') && !hasMethod(value, '$connect') && !hasEnded(value),
  };
  const traits: ClientTraits = {
    schema: client._engineConfig?.adapter?.options?.schema,
    depthOf: (tx) => scopeOf(tx)?.scopeState?.stack.length ?? 0,
    repeatableTransaction: (work) =>
      client.$transaction(work, { ...LIMITS, isolationLevel: 'RepeatableRead' }),
  };
  return new SqlDatabase(prisma, adapter, settings, traits);
}

function scopeOf(tx: object): Scope | undefined {
  return (tx as { [SCOPE]?: Scope })[SCOPE];
}

/** Prisma sends a rollback sooner than a statement, so a mark can come too late for the savepoint that it was meant for. */
function hasEnded(tx: object): boolean {
  const { scopeId, scopeState } = scopeOf(tx) ?? {};
  return scopeState?.stack.includes(scopeId!) === false;
}
