import type { Log } from '../common/log.js';
import { sentence } from '../common/thrown.js';
import { sleep } from '../common/waiting.js';
import { answered, bytesOf, type SqlClient } from './sql-client.js';
import type { Schema } from './tables/schema.js';

const PRUNED_AT_ONCE = 500;
/** Leaves the database to others between two batches. */
const BETWEEN_BATCHES = 10;

export interface PruneParts {
  sql: SqlClient;
  schema: Schema;
  log: Log;
  interval: number;
}

/** Deletes the inbox's expired ids, and the rows of locks that are no longer needed, until it is stopped. */
export async function keepPruning(
  { sql, schema, log, interval }: PruneParts,
  stopped: AbortSignal,
): Promise<void> {
  const pruneSome = async (): Promise<boolean> => {
    const { owner } = await schema.ready();
    return schema.transaction(async (tx, { inbox, locks }) => {
      const moreLocks = owner !== undefined && (await prune(sql, tx, locks, 'slot'));
      const moreIds = await prune(sql, tx, inbox, 'id');
      return moreLocks || moreIds;
    });
  };
  while (!stopped.aborted) {
    let more = false;
    try {
      more = await answered(pruneSome());
    } catch (error) {
      log.trouble('prune', `Old ids cannot be deleted from the inbox. ${sentence(error)}`, 'warn');
    }
    await sleep(more ? BETWEEN_BATCHES : interval, stopped);
  }
}

/** Deletes some of the expired rows that no transaction has locked, and resolves with whether there may be more. */
async function prune(sql: SqlClient, tx: object, table: string, key: 'id' | 'slot'): Promise<boolean> {
  const { dialect } = sql;
  const keysOf = async (source: string): Promise<string[]> => {
    const column = key === 'id' ? 'id' : 'CAST(slot AS CHAR(20)) AS slot';
    const rows = await sql.select(tx, `SELECT ${column} FROM ${source}`);
    return rows.map((row) => (key === 'id' ? dialect.bytes(bytesOf(row.id)) : String(row.slot).trim()));
  };
  const expired = `expires_at < ${dialect.now}`;
  // The order has the server use the index. PostgreSQL's table of locks has none, as all its rows have expired.
  const order = key === 'slot' && dialect.name === 'postgres' ? '' : ' ORDER BY expires_at';
  let keys = await keysOf(`${table} WHERE ${expired}${order} LIMIT ${PRUNED_AT_ONCE}`);
  // By primary key, since a lock on a range would block the inserts into it on MySQL.
  if (keys.length > 0 && dialect.name === 'mysql')
    keys = await keysOf(`${dialect.rowsByKey(table, key, keys)} AND ${expired} FOR UPDATE SKIP LOCKED`);
  if (keys.length === 0) return false;
  await sql.execute(tx, `${dialect.deleteByKey(table, key, keys)} AND ${expired}`);
  return keys.length > PRUNED_AT_ONCE / 2;
}
