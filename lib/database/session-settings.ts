import { ignore } from '../common/thrown.js';
import type { Server } from './server.js';
import type { SqlClient } from './sql-client.js';

/** The server ends a transaction of ours that has sent nothing for this long, as when its machine has vanished. */
const OWN_SILENCE = 30_000;
/** In place of a limit that was chosen for the app's statements. */
const OWN_STATEMENT_TIMEOUT = 300_000;

const OWN_POSTGRES_SETTINGS = {
  idle_in_transaction_session_timeout: OWN_SILENCE,
  statement_timeout: OWN_STATEMENT_TIMEOUT,
  lock_timeout: 0,
  client_min_messages: 'warning',
  jit: 'off',
};

type Values = Readonly<Record<string, string | number>>;

/** Columns of a `SELECT` that change PostgreSQL's settings until the transaction ends. */
export function postgresSettings(values: Values): string {
  return Object.entries(values)
    .map(([name, value]) => `set_config('${name}', '${value}', true) AS ${name}`)
    .join(', ');
}

/** A column of a `SELECT` that lowers one of PostgreSQL's timeouts until the transaction ends. */
export function postgresTimeoutAtMost(name: string, milliseconds: number): string {
  const current = `NULLIF((EXTRACT(EPOCH FROM current_setting('${name}')::interval) * 1000)::bigint, 0)`;
  return `set_config('${name}', LEAST(${current}, ${milliseconds})::text, true) AS ${name}`;
}

/** MySQL has settings only for a whole session, so they are put back. Meanwhile `@amqp_<name>` has the old value. */
export async function withMysqlSettings<T>(
  sql: SqlClient,
  tx: object,
  values: Values,
  work: () => Promise<T>,
): Promise<T> {
  const changes = Object.entries(values).map(
    ([name, value]) => `@amqp_${name} = @@SESSION.${name}, SESSION ${name} = ${value}`,
  );
  const restorations = Object.keys(values).map((name) => `SESSION ${name} = @amqp_${name}`);
  await sql.execute(tx, `SET ${changes.join(', ')}`);
  try {
    return await work();
  } finally {
    // This fails only if the session has ended.
    await sql.execute(tx, `SET ${restorations.join(', ')}`).catch(ignore);
  }
}

/** A value for one of MySQL's timeouts, which count seconds. */
export function mysqlTimeoutAtMost(current: string, milliseconds: number): string {
  return `CAST(LEAST(${current}, ${Math.ceil(milliseconds / 1000)}) AS UNSIGNED)`;
}

/** Runs `work` in a transaction that depends on no isolation level, autocommit or time limit of the app's sessions. */
export function ownTransaction<T>(
  sql: SqlClient,
  server: Server,
  work: (tx: object) => Promise<T>,
): Promise<T> {
  const inPostgres = async (tx: object): Promise<T> => {
    // An older snapshot would still show the rows that the last relay has deleted.
    await sql.execute(tx, 'SET TRANSACTION ISOLATION LEVEL READ COMMITTED READ WRITE');
    await sql.execute(tx, `SELECT ${postgresSettings(OWN_POSTGRES_SETTINGS)}`);
    return work(tx);
  };
  const inMysql = async (tx: object): Promise<T> => {
    if (server.takesSavepoints) await beginAnew(sql, tx);
    const settings = {
      wait_timeout: mysqlTimeoutAtMost('@@SESSION.wait_timeout', OWN_SILENCE),
      [server.kind === 'mariadb' ? 'max_statement_time' : 'max_execution_time']: 0,
    };
    return withMysqlSettings(sql, tx, settings, () => work(tx));
  };
  if (server.kind === 'postgres') return sql.transaction(inPostgres);
  return sql.transaction(inMysql, server.takesSavepoints ? undefined : sql.traits.repeatableTransaction);
}

/**
 * MySQL takes an isolation level only before a transaction begins. A lower one would show rows that are not committed,
 * and a higher one would wait for them.
 */
async function beginAnew(sql: SqlClient, tx: object): Promise<void> {
  await sql.execute(tx, 'ROLLBACK AND NO CHAIN NO RELEASE');
  await sql.execute(tx, 'SET TRANSACTION ISOLATION LEVEL REPEATABLE READ');
  await sql.execute(tx, 'START TRANSACTION READ WRITE');
}
