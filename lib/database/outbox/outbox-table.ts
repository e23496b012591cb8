import { listsOf } from '../dialect.js';
import { postgresSettings } from '../session-settings.js';
import { bytesOf, type Row, type SqlClient } from '../sql-client.js';
import type { Schema } from '../tables/schema.js';
import { partsOf, rowsWithin } from './round-rows.js';

/** How full the outbox is. */
export interface OutboxCount {
  /** How many committed messages are not sent yet. */
  rows: number;
  /** How many of the rows the broker has refused. */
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

/** Keeps a row, and with it its key, from being sent for a time. */
export interface Postponement {
  id: number;
  /** In milliseconds. */
  wait: number;
  /** Why the broker has refused the row. Without an error, the row spends no attempt. */
  error?: string;
}

/** A quick count stops here, so that it takes the same time for any backlog. */
export const QUICK_COUNT_LIMIT = 10_000;

/** Apart from the new rows, so that neither kind can starve the other. */
const MOST_RETRIES = 100;

/** A queue's statistics are always stale, and a plan that reads the whole backlog would slow each round. */
const INDEXES_ONLY = postgresSettings({
  enable_seqscan: 'off',
  enable_bitmapscan: 'off',
  enable_sort: 'off',
});

/** The statements on stored rows. `retry_at` is 0 until a row is postponed, and `attempts` until it is refused. */
export class OutboxTable {
  private readonly now: string;
  private readonly counts: string;
  private poolAutocommits = true;

  constructor(
    private readonly sql: SqlClient,
    private readonly schema: Schema,
  ) {
    this.now = sql.dialect.now;
    this.counts = `COUNT(*) AS total, COUNT(NULLIF(attempts, 0)) AS refused, ${this.now} - MIN(created_at) AS age`;
  }

  /** The name, for the statements of a transaction that has begun. */
  private get table(): string {
    return this.schema.layout!.tables.outbox;
  }

  async count(): Promise<OutboxCount> {
    const [row] = await this.schema.transaction((tx) =>
      this.sql.select(tx, `SELECT ${this.counts} FROM ${this.table}`),
    );
    return toCount(row!);
  }

  /** Counts the oldest rows, up to `QUICK_COUNT_LIMIT`. */
  async quickCount(highestId?: number): Promise<OutboxCount> {
    const where = highestId === undefined ? '' : ` WHERE id <= ${highestId}`;
    const oldest = (table: string): string =>
      `(SELECT attempts, created_at FROM ${table}${where} ORDER BY id LIMIT ${QUICK_COUNT_LIMIT}) AS oldest`;
    return toCount(await this.peek(this.counts, oldest));
  }

  /** A cheap query. `false` is certain, but after `true` there may still be no row to send. */
  async mayHaveDueRows(): Promise<boolean> {
    const { remaining } = await this.peek(`MIN(retry_at) - ${this.now} AS remaining`);
    return remaining !== null && Number(remaining) <= 0;
  }

  /** 0 if the outbox is empty. */
  async highestId(): Promise<number> {
    const { highest } = await this.peek('MAX(id) AS highest');
    return Number(highest);
  }

  async hasRowsUpTo(highestId: number): Promise<boolean> {
    const { lowest } = await this.peek('MIN(id) AS lowest');
    return lowest !== null && Number(lowest) <= highestId;
  }

  /** Reads aggregates with a single statement, unless the settings of the pool's sessions are in the way. */
  private async peek(columns: string, source = (table: string): string => table): Promise<Row> {
    const { sql, schema } = this;
    const { tables, server } = await schema.ready();
    const autocommit = server.kind === 'postgres' ? '1' : '@@autocommit';
    const query = `SELECT ${columns}, ${autocommit} AS auto FROM ${source(tables.outbox)}`;
    if (server.autocommit && this.poolAutocommits) {
      // A short statement_timeout can fail this query.
      const [row] = await sql.select(undefined, query).catch(() => []);
      if (row && Number(row.auto) === 1) return row;
      // Such a session would show the same snapshot for ever.
      if (row) this.poolAutocommits = false;
    }
    const [row] = await schema.transaction((tx) => sql.select(tx, query));
    return row!;
  }

  /** Runs `work` in a transaction that no relay runs beside. Resolves with undefined if it is to `skip` and one does. */
  async locked<T>(ifTaken: 'wait' | 'skip', work: (tx: object) => Promise<T>): Promise<T | undefined> {
    const { sql, schema } = this;
    let rowIsMissing = false;
    const result = await schema.transaction(async (tx, { format }) => {
      if (sql.dialect.name === 'postgres') await sql.execute(tx, `SELECT ${INDEXES_ONLY}`);
      const query = `SELECT version FROM ${format}`;
      const taken = await sql.select(tx, `${query} FOR UPDATE${ifTaken === 'skip' ? ' SKIP LOCKED' : ''}`);
      if (taken.length > 0 || ifTaken === 'wait') return work(tx);
      rowIsMissing = (await sql.select(tx, query)).length === 0;
      return undefined;
    });
    // Without that row no relay would ever get the lock.
    if (rowIsMissing) await schema.refresh();
    return result;
  }

  /**
   * Gives the rows in parts, so that the broker can work while more are read. No key is in two parts.
   * It always reads from the start, because a row can be committed long after one with a higher id.
   */
  async *due(tx: object, mostRows: number, mostBytes: number): AsyncGenerator<DueRow[]> {
    const { sql, table, now } = this;
    const mysql = sql.dialect.name === 'mysql';
    const from = `${table} o${mysql ? ' FORCE INDEX (due)' : ''}`;
    // MariaDB would answer NOT EXISTS by reading every row that has a key.
    const keyIsFree = mysql
      ? `(SELECT h.retry_at FROM ${table} h FORCE INDEX (held) WHERE h.key_hash = o.key_hash ORDER BY h.retry_at DESC LIMIT 1) = 0`
      : `NOT EXISTS (SELECT 1 FROM ${table} h WHERE h.key_hash = o.key_hash AND h.retry_at > 0)`;
    const first = (limit: number, condition: string): Promise<Row[]> =>
      sql.select(
        tx,
        `SELECT id, size, key_hash AS hash FROM ${from} WHERE ${condition} ORDER BY retry_at, id LIMIT ${limit}`,
      );
    const retries = await first(MOST_RETRIES, `retry_at BETWEEN 1 AND ${now}`);
    const fresh = await first(mostRows, `retry_at = 0 AND (key_hash IS NULL OR ${keyIsFree})`);
    const chosen = [...rowsWithin(retries, mostBytes / 2), ...rowsWithin(fresh, mostBytes)];
    const columns = `id, created_at AS created, ${now} - created_at AS age, attempts, key_hash AS hash, head, body`;
    for (const ids of partsOf(chosen)) {
      const rows = await this.selectByIds(tx, columns, ids);
      yield rows.map(toDueRow).sort((a, b) => a.id - b.id);
    }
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
      await this.sql.execute(tx, this.sql.dialect.deleteByKey(this.table, 'id', list));
  }

  async makeDue(tx: object, ids: readonly number[]): Promise<void> {
    for (const list of listsOf(ids))
      await this.sql.execute(
        tx,
        `${this.sql.dialect.update(this.table)} SET retry_at = 1 WHERE id IN (${list.join()})`,
      );
  }

  async postpone(tx: object, postponements: readonly Postponement[]): Promise<void> {
    const { dialect } = this.sql;
    const groups = new Map<string, Postponement[]>();
    for (const postponement of postponements) {
      const kind = JSON.stringify([postponement.wait, postponement.error]);
      if (!groups.has(kind)) groups.set(kind, []);
      groups.get(kind)!.push(postponement);
    }
    for (const group of groups.values()) {
      const { wait, error } = group[0]!;
      const refusal =
        error === undefined ? '' : `, attempts = attempts + 1, error = ${dialect.placeholder(0)}`;
      const update = `${dialect.update(this.table)} SET retry_at = ${this.now} + ${wait}${refusal}`;
      const values = error === undefined ? [] : [Buffer.from(error)];
      for (const list of listsOf(group.map(({ id }) => id)))
        await this.sql.execute(tx, `${update} WHERE id IN (${list.join()})`, values);
    }
  }
}

function toCount({ total, refused, age }: Row): OutboxCount {
  return { rows: Number(total), refused: Number(refused), oldestAge: Math.max(0, Number(age)) };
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
