import { randomInt } from 'node:crypto';
import type { SqlClient } from '../sql-client.js';

export interface NewRow {
  head: Buffer;
  body: Buffer;
  keyHash: number | undefined;
}

/** Bounds the table of key locks, which has this many rows for keys, and then as many for connections. */
const SLOTS = 2 ** 20;
const CONNECTION_SLOT = `${SLOTS} + CONNECTION_ID() % ${SLOTS}`;

/** Only MariaDB runs such a comment. It also sees a rollback that the client knows nothing of, as after a deadlock. */
const IN_MARIADB_TRANSACTION = '/*M! * NULLIF(@@in_transaction, 0) */';

/**
 * Resolves with false, and stores nothing, unless `tx` is an open transaction. The insert itself checks that, since
 * a rollback can come between any two statements, and most clients would then commit the row on its own.
 *
 * A key is locked until the commit before its row gets an id, so the ids of one key are in the order of the commits.
 */
export async function insertRow(sql: SqlClient, tx: object, row: NewRow): Promise<boolean> {
  if (!(await sql.isTransaction(tx))) return false;
  return sql.dialect.name === 'postgres' ? intoPostgres(sql, tx, row) : intoMysql(sql, tx, row);
}

async function intoPostgres(sql: SqlClient, tx: object, { head, body, keyHash }: NewRow): Promise<boolean> {
  const lock = keyHash === undefined ? '' : ` FROM pg_advisory_xact_lock(${keyHash})`;
  const [transaction] = await sql.select(tx, `SELECT txid_current()::text AS id${lock}`);
  const inserted = await sql.select(
    tx,
    `INSERT INTO ${sql.tables.outbox} (created_at, key_hash, size, head, body) ` +
      `SELECT ${sql.dialect.now}, ${keyHash ?? 'NULL'}, ${head.length + body.length}, $1::bytea, $2::bytea ` +
      `WHERE txid_current() = ${BigInt(transaction!.id as string)} RETURNING id`,
    [head, body],
  );
  return inserted.length > 0;
}

/** MySQL has no id for a transaction, so it stamps a row of its connection's own. A rollback takes the stamp away. */
async function intoMysql(sql: SqlClient, tx: object, { head, body, keyHash }: NewRow): Promise<boolean> {
  const { tables, dialect } = sql;
  const stamp = randomInt(2 ** 48 - 1);
  const keyLock = keyHash === undefined ? '' : `, (${keyHash % SLOTS}, 0)`;
  await sql.execute(
    tx,
    `INSERT INTO ${tables.keys} (slot, stamp) VALUES (${CONNECTION_SLOT}, ${stamp})${keyLock} ` +
      `ON DUPLICATE KEY UPDATE stamp = IF(slot < ${SLOTS}, 0, ${stamp})`,
  );
  // A stamp that came after the rollback has been committed on its own.
  if (!(await sql.isTransaction(tx))) return false;

  const stamped = `SELECT 1 FROM ${tables.keys} WHERE slot = ${CONNECTION_SLOT} AND stamp = ${stamp}`;
  // Without the stamp the size is NULL, which the column refuses.
  const size = `${head.length + body.length} * (${stamped}) ${IN_MARIADB_TRANSACTION}`;
  try {
    await sql.execute(
      tx,
      `INSERT INTO ${tables.outbox} (created_at, key_hash, size, head, body) ` +
        `VALUES (${dialect.now}, ${keyHash ?? 'NULL'}, ${size}, ?, ?)`,
      [head, body],
    );
    return true;
  } catch (error) {
    if (/'size' cannot be null/.test((error as Error).message)) return false;
    throw error;
  }
}
