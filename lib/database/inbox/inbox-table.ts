import { createHash, randomInt } from 'node:crypto';
import { stringifyJson } from '../../serialization/json.js';
import { listsOf } from '../dialect.js';
import { bytesOf, type SqlClient } from '../sql-client.js';

const PRUNED_AT_ONCE = 500;

/** The id of a message in the inbox, in hex. Two queues that get the same message each handle it. */
export function inboxId(queue: string, key: string): string {
  return createHash('sha256')
    .update(stringifyJson([queue, key]))
    .digest('hex');
}

/** The ids that one transaction has inserted. */
export interface Claim {
  /** Marks its rows. */
  token: number;
  ids: ReadonlySet<string>;
}

/** The statements on the ids of handled messages. */
export class InboxTable {
  constructor(
    private readonly sql: SqlClient,
    private readonly retention: number,
  ) {}

  /** Inserts the ids that are new. For one that another transaction has inserted, it waits to see whether that commits. */
  async claim(tx: object, ids: readonly string[]): Promise<Claim> {
    const { sql } = this;
    const token = randomInt(2 ** 48 - 1);
    const row = (id: string): string => `(${id}, ${token}, ${sql.dialect.now} + ${this.retention})`;
    // Sorted, so that two batches that overlap cannot deadlock.
    for (const values of listsOf(ids.toSorted().map(toBytes))) {
      const insert = `INSERT INTO ${sql.tables.inbox} (id, claim, expires_at) VALUES ${sql.placeholders(values).map(row).join()}`;
      await sql.execute(tx, `${insert} ${sql.dialect.unlessPresent('id')}`, values);
    }
    return { token, ids: new Set(await this.marked(tx, ids, token)) };
  }

  /** False if the transaction has been rolled back meanwhile. On PostgreSQL it rejects if a statement has failed. */
  async stillHolds(tx: object, { ids, token }: Claim): Promise<boolean> {
    return (await this.marked(tx, [...ids], token)).length === ids.size;
  }

  /** Deletes some of the expired ids, and resolves with whether there may be more. */
  async prune(): Promise<boolean> {
    const { sql } = this;
    const { inbox } = sql.tables;
    const expired = `expires_at < ${sql.dialect.now}`;
    const query = `SELECT id FROM ${inbox} WHERE ${expired} ORDER BY expires_at LIMIT ${PRUNED_AT_ONCE}`;
    const ids = (await sql.select(undefined, query)).map(({ id }) => sql.dialect.bytes(bytesOf(id)));
    if (ids.length === 0) return false;
    // By primary key, since a delete of a range would block the inserts into it on MySQL.
    await sql.execute(undefined, sql.dialect.deleteByIds(inbox, ids, expired));
    return ids.length === PRUNED_AT_ONCE;
  }

  private async marked(tx: object, ids: readonly string[], token: number): Promise<string[]> {
    const { sql } = this;
    const found: string[] = [];
    for (const values of listsOf(ids.map(toBytes))) {
      const query = `SELECT id FROM ${sql.tables.inbox} WHERE id IN (${sql.placeholders(values).join()}) AND claim = ${token}`;
      for (const { id } of await sql.select(tx, query, values)) found.push(bytesOf(id).toString('hex'));
    }
    return found;
  }
}

function toBytes(id: string): Buffer {
  return Buffer.from(id, 'hex');
}
