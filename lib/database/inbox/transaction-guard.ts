import { clearInterval, setInterval } from 'node:timers';
import { ignore } from '../../common/thrown.js';
import { LONGEST_TIMER } from '../../common/waiting.js';
import { isInMysqlTransaction, type Server } from '../server.js';
import { mysqlTimeoutAtMost, postgresTimeoutAtMost, withMysqlSettings } from '../session-settings.js';
import type { SqlClient } from '../sql-client.js';

/** How long a claim waits for another transaction that has inserted the same id. */
export const TWIN_WAIT = 2000;
/** The server ends an inbox transaction that has sent nothing for this long, as when its machine has vanished. */
const SILENCE = 45_000;
const HEARTBEAT = 10_000;

/** Watches over the transaction of one handler call, on the server's side. */
export interface TransactionGuard {
  /** Ends the limit on the claim's wait. No statement of the handler may then wait longer than `limit`. */
  beforeHandler(limit: number | undefined): Promise<void>;
  /** Whether the transaction has neither committed nor rolled back. It can be asked once. */
  isIntact(): Promise<boolean>;
  /** Ends the session, from the inside. */
  readonly endOwnSession: string;
  /** Ends the database session from another session, which works even while a statement is blocked. */
  endSessionFrom(other: object): Promise<unknown>;
}

/** Runs `work` under the server's limits for an inbox transaction, and shows the server meanwhile that it is alive. */
export async function guarded<T>(
  sql: SqlClient,
  server: Server,
  tx: object,
  work: (guard: TransactionGuard) => Promise<T>,
): Promise<T> {
  if (server.kind === 'postgres') {
    const guard = await postgresGuard(sql, tx);
    return withHeartbeat(sql, tx, () => work(guard));
  }
  const settings = {
    wait_timeout: mysqlTimeoutAtMost('@@SESSION.wait_timeout', SILENCE),
    innodb_lock_wait_timeout: TWIN_WAIT / 1000,
  };
  return withMysqlSettings(sql, tx, settings, () =>
    withHeartbeat(sql, tx, () => work(mysqlGuard(sql, server, tx))),
  );
}

async function withHeartbeat<T>(sql: SqlClient, tx: object, work: () => Promise<T>): Promise<T> {
  let beat: Promise<unknown> | undefined;
  const timer = setInterval(() => {
    beat ??= sql.succeeds(tx, 'SELECT 1').then(() => (beat = undefined));
  }, HEARTBEAT).unref();
  try {
    return await work();
  } finally {
    clearInterval(timer);
  }
}

async function postgresGuard(sql: SqlClient, tx: object): Promise<TransactionGuard> {
  const columns = [
    'txid_current()::text AS id',
    "current_setting('lock_timeout') AS wait",
    `set_config('lock_timeout', '${TWIN_WAIT}', true) AS twin`,
    postgresTimeoutAtMost('idle_in_transaction_session_timeout', SILENCE),
  ];
  const [row] = await sql.select(tx, `SELECT ${columns.join(', ')}`);
  const { id, wait } = row as { id: string; wait: string };
  // The id names the transaction and not its session, which may serve another by then.
  const isThis = `backend_xid::text = '${BigInt(id) % 2n ** 32n}'`;
  return {
    async beforeHandler(limit) {
      const changes = [`set_config('lock_timeout', '${wait}', true) AS wait`];
      if (limit !== undefined)
        changes.push(postgresTimeoutAtMost('statement_timeout', Math.min(Math.ceil(limit), LONGEST_TIMER)));
      await sql.execute(tx, `SELECT ${changes.join(', ')}`);
    },
    isIntact: async () => (await sql.select(tx, 'SELECT txid_current()::text AS id'))[0]!.id === id,
    endOwnSession: 'SELECT pg_terminate_backend(pg_backend_pid())',
    endSessionFrom: (other) =>
      sql.execute(other, `SELECT pg_terminate_backend(pid) AS ended FROM pg_stat_activity WHERE ${isThis}`),
  };
}

function mysqlGuard(sql: SqlClient, { takesSavepoints }: Server, tx: object): TransactionGuard {
  const identify = async (on: object): Promise<{ id: number; host: string }> => {
    const [row] = await sql.select(
      on,
      "SELECT CONNECTION_ID() AS id, CONCAT(@@hostname, ' ', @@port) AS host",
    );
    return { id: Number(row!.id), host: String(row!.host) };
  };
  let session: { id: number; host: string } | undefined;
  return {
    async beforeHandler(limit) {
      const usual = '@amqp_innodb_lock_wait_timeout';
      const wait = limit === undefined ? usual : mysqlTimeoutAtMost(usual, limit);
      session = await identify(tx);
      await sql.execute(tx, `SET SESSION innodb_lock_wait_timeout = ${wait}`);
      if (takesSavepoints) await sql.execute(tx, 'SAVEPOINT amqp_inbox');
    },
    async isIntact() {
      // A client that cannot send SAVEPOINT cannot send BEGIN either, so an open transaction is still the same one.
      if (!takesSavepoints) return isInMysqlTransaction(sql, tx);
      if (await sql.succeeds(tx, 'RELEASE SAVEPOINT amqp_inbox')) return true;
      // This rejects if the connection is lost, and then nothing has been committed.
      await sql.execute(tx, 'SELECT 1');
      return false;
    },
    endOwnSession: 'KILL CONNECTION_ID()',
    async endSessionFrom(other) {
      // On another node of a cluster, the id would be someone else's.
      if ((await identify(other)).host === session?.host)
        await sql.execute(other, `KILL ${session.id}`).catch(ignore);
    },
  };
}
