import { listsOf } from '../dialect.js';
import { bytesOf, type Row, type SqlClient } from '../sql-client.js';

/** How full the outbox is. */
export interface OutboxCount {
  /** How many committed messages are not sent yet. */
  rows: number;
  /** How many of those the broker has refused. */
  refused: number;
  /** How long the oldest has waited, in milliseconds. 0 if there is none. */
  oldestAge: number;
}

export interface DueRow {
  id: number;
  createdAt: number;
  /** The milliseconds since it was written. */
  age: number;
  attempts: number;
  keyHash: number | undefined;
  head: Buffer;
  body: Buffer;
}

export interface Refusal {
  id: number;
  error: string;
  /** The milliseconds until its next attempt. */
  wait: number;
}

/** Apart from the new rows, so that neither kind can starve the other. */
const MOST_RETRIES = 100;

/**
 * - A queue's statistics are always stale, and a plan that reads the whole backlog would slow each round.
 * - The server ends the turn of a relay that has frozen, or has been cut off.
 */
const POSTGRES_SETTINGS = Object.entries({
  enable_seqscan: 'off',
  enable_bitmapscan: 'off',
  enable_sort: 'off',
  jit: 'off',
  idle_in_transaction_session_timeout: '30s',
})
  .map(([name, value]) => `set_config('${name}', '${value}', true) AS ${name}`)
  .join(', ');

/** The statements on stored rows. `retry_at` is 0 until a row is refused. */
export class OutboxTable {
  private readonly table: string;
  private readonly now: string;

  constructor(private readonly sql: SqlClient) {
    this.table = sql.tables.outbox;
    this.now = sql.dialect.now;
  }

  async count(): Promise<OutboxCount> {
    const columns = `COUNT(*) AS total, COUNT(NULLIF(retry_at, 0)) AS refused, ${this.now} - MIN(created_at) AS age`;
    const [row] = await this.sql.select(undefined, `SELECT ${columns} FROM ${this.table}`);
    const { total, refused, age } = row!;
    return { rows: Number(total), refused: Number(refused), oldestAge: Math.max(0, Number(age)) };
  }

  /** Cheap, and sure only when it says no. */
  async mayHaveDueRows(): Promise<boolean> {
    const query = `SELECT MIN(retry_at) - ${this.now} AS remaining FROM ${this.table}`;
    const [row] = await this.sql.select(undefined, query);
    return row!.remaining !== null && Number(row!.remaining) <= 0;
  }

  /** Runs `work` in a transaction that no relay runs beside. Resolves with undefined if it is to `skip` and one does. */
  locked<T>(ifTaken: 'wait' | 'skip', work: (tx: object) => Promise<T>): Promise<T | undefined> {
    const { sql } = this;
    return sql.transaction(async (tx) => {
      if (sql.dialect.name === 'postgres') {
        // An older snapshot would still show the rows that the last relay has deleted.
        await sql.execute(tx, 'SET TRANSACTION ISOLATION LEVEL READ COMMITTED');
        await sql.execute(tx, `SELECT ${POSTGRES_SETTINGS}`);
      }
      const lock = `SELECT version FROM ${sql.tables.format} FOR UPDATE${ifTaken === 'skip' ? ' SKIP LOCKED' : ''}`;
      const taken = await sql.select(tx, lock);
      return taken.length > 0 || ifTaken === 'wait' ? work(tx) : undefined;
    });
  }

  /** It always reads from the start, because a row can be committed long after one with a higher id. */
  async due(tx: object, mostRows: number, mostBytes: number): Promise<DueRow[]> {
    const { sql, table, now } = this;
    const mysql = sql.dialect.name === 'mysql';
    const from = `${table} o${mysql ? ' FORCE INDEX (due)' : ''}`;
    // MariaDB would answer NOT EXISTS by reading every row that has a key.
    const keyIsFree = mysql
      ? `(SELECT h.retry_at FROM ${table} h FORCE INDEX (held) WHERE h.key_hash = o.key_hash ORDER BY h.retry_at DESC LIMIT 1) = 0`
      : `NOT EXISTS (SELECT 1 FROM ${table} h WHERE h.key_hash = o.key_hash AND h.retry_at > 0)`;
    const first = (limit: number, condition: string): Promise<Row[]> =>
      sql.select(tx, `SELECT id, size FROM ${from} WHERE ${condition} ORDER BY retry_at, id LIMIT ${limit}`);
    const retries = await first(MOST_RETRIES, `retry_at BETWEEN 1 AND ${now}`);
    const fresh = await first(mostRows, `retry_at = 0 AND (key_hash IS NULL OR ${keyIsFree})`);
    const ids = [...idsWithin(retries, mostBytes / 2), ...idsWithin(fresh, mostBytes)];
    const columns = `id, created_at AS created, ${now} - created_at AS age, attempts, key_hash AS hash, head, body`;
    const rows = await this.selectByIds(tx, columns, ids);
    return rows.map(toDueRow).sort((a, b) => a.id - b.id);
  }

  async selectByIds(tx: object, columns: string, ids: readonly number[], and = ''): Promise<Row[]> {
    const rows: Row[] = [];
    for (const list of listsOf(ids))
      rows.push(
        ...(await this.sql.select(
          tx,
          `SELECT ${columns} FROM ${this.table} WHERE id IN (${list.join()})${and}`,
        )),
      );
    return rows;
  }

  async delete(tx: object, ids: readonly number[]): Promise<void> {
    for (const list of listsOf(ids))
      await this.sql.execute(tx, this.sql.dialect.deleteByIds(this.table, list));
  }

  async makeDue(tx: object, ids: readonly number[]): Promise<void> {
    for (const list of listsOf(ids))
      await this.sql.execute(
        tx,
        `${this.sql.dialect.update(this.table)} SET retry_at = 1 WHERE id IN (${list.join()})`,
      );
  }

  async recordRefusals(tx: object, refusals: readonly Refusal[]): Promise<void> {
    const { dialect } = this.sql;
    const groups = new Map<string, Refusal[]>();
    for (const refusal of refusals) {
      const kind = `${refusal.wait} ${refusal.error}`;
      if (!groups.has(kind)) groups.set(kind, []);
      groups.get(kind)!.push(refusal);
    }
    for (const group of groups.values()) {
      const { wait, error } = group[0]!;
      const changes = `attempts = attempts + 1, retry_at = ${this.now} + ${wait}, error = ${dialect.placeholder(0)}`;
      for (const list of listsOf(group.map(({ id }) => id))) {
        const update = `${dialect.update(this.table)} SET ${changes} WHERE id IN (${list.join()})`;
        await this.sql.execute(tx, update, [Buffer.from(error)]);
      }
    }
  }
}

/** The first is taken whatever its size. */
function idsWithin(rows: readonly Row[], mostBytes: number): number[] {
  const ids: number[] = [];
  let bytes = 0;
  for (const { id, size } of rows) {
    bytes += Number(size);
    if (bytes > mostBytes && ids.length > 0) break;
    ids.push(Number(id));
  }
  return ids;
}

function toDueRow({ id, created, age, attempts, hash, head, body }: Row): DueRow {
  return {
    id: Number(id),
    createdAt: Number(created),
    age: Math.max(0, Number(age)),
    attempts: Number(attempts),
    keyHash: hash === null ? undefined : Number(hash),
    head: bytesOf(head),
    body: bytesOf(body),
  };
}
