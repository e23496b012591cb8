import type { SqlClient } from '../sql-client.js';

export interface NewRow {
  head: Buffer;
  body: Buffer;
  keyHash: number | undefined;
}

/** Bounds the table of key locks. */
const KEY_SLOTS = 2 ** 20;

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

async function intoMysql(sql: SqlClient, tx: object, { head, body, keyHash }: NewRow): Promise<boolean> {
  const { tables, dialect } = sql;
  // Outside a transaction this makes the size NULL, which the column refuses. Only MariaDB runs such a comment.
  const size = `${head.length + body.length} /*M! * NULLIF(@@in_transaction, 0) */`;
  try {
    if (keyHash !== undefined) {
      const lock = `INSERT INTO ${tables.keys} (slot) VALUES (${keyHash % KEY_SLOTS}) ${dialect.unlessPresent('slot')}`;
      await sql.execute(tx, lock);
      // The wait for the lock can be long.
      if (!(await sql.isTransaction(tx))) return false;
    }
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
