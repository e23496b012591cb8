import { createHash } from 'node:crypto';
import { stringifyJson } from '../../serialization/json.js';
import { listsOf } from '../dialect.js';
import { pastSnapshot } from '../server.js';
import { bytesOf, newToken, type Row, type SqlClient } from '../sql-client.js';
import type { Layout, Schema } from '../tables/schema.js';
import type { ClaimScope, Finding } from './claim-value.js';

/** The id of a message in the inbox, in hex. Two queues that get the same message each handle it. */
export function inboxId(queue: string, key: string): string {
  return createHash('sha256')
    .update(stringifyJson([queue, key]))
    .digest('hex');
}

/** What the inbox knows a message by. */
export interface Entry {
  id: string;
  /** Of its body. */
  checksum: number;
}

/** The row of one message. */
export interface ClaimedRow extends Entry {
  finding: Finding | 'new';
}

/** What one transaction has found and inserted. */
export interface Claim {
  scope: ClaimScope;
  /** The value that its new rows have until they are completed. */
  token: number;
  /** By the id of their entries. */
  rows: ReadonlyMap<string, ClaimedRow>;
}

/** The statements on the ids of handled messages. None reads a row of another message, so that none conflicts with it. */
export class InboxTable {
  constructor(
    private readonly sql: SqlClient,
    private readonly schema: Schema,
    private readonly retention: number,
  ) {}

  private get layout(): Layout {
    return this.schema.layout!;
  }

  /**
   * Inserts the ids that are new. If another transaction has inserted an id, the call waits to see whether that
   * transaction commits.
   */
  async claim(tx: object, scope: ClaimScope, entries: readonly Entry[]): Promise<Claim> {
    const token = this.layout.mayUpdateInbox ? scope.open() : newToken();
    const rows = new Map<string, ClaimedRow>();
    const claimAs = async (some: readonly Entry[], rowId: (id: string) => string): Promise<void> => {
      const values = await this.insert(
        tx,
        scope,
        token,
        some.map(({ id }) => rowId(id)),
      );
      for (const { id, checksum } of some) {
        const value = values.get(rowId(id))!;
        rows.set(id, {
          id: rowId(id),
          checksum,
          finding: value === token ? 'new' : scope.read(value, checksum),
        });
      }
    };
    await claimAs(entries, (id) => id);
    const displaced = entries.filter(({ id }) => rows.get(id)!.finding === 'foreign');
    await claimAs(displaced, (id) => scope.secondId(id));
    return { scope, token, rows };
  }

  /** Records that the handler has ended within the transaction. */
  async complete(tx: object, { scope, rows }: Claim): Promise<void> {
    const { tables, mayUpdateInbox } = this.layout;
    if (!mayUpdateInbox) return;
    // An UPDATE would read the table, and at SERIALIZABLE that conflicts with every other insert.
    for (const list of listsOf(newRowsOf(rows))) {
      const cases = list.map(
        ({ id, checksum }) => `WHEN ${this.literal(id)} THEN ${scope.complete(checksum)}`,
      );
      const assignment = `claim = CASE ${tables.inbox}.id ${cases.join(' ')} END`;
      const insert = this.insertion(
        list.map(({ id }) => id),
        0,
      );
      await this.sql.execute(tx, `${insert} ${this.sql.dialect.orUpdate('id')} ${assignment}`);
    }
  }

  /** To be asked after the rollback: the ids were inserted first, so any commit has included them. */
  async wasCommitted({ token, rows }: Claim): Promise<boolean> {
    const [first] = newRowsOf(rows);
    const found = await this.schema.transaction((tx, { inbox }) =>
      this.sql.select(tx, `SELECT claim FROM ${inbox} WHERE id = ${this.literal(first!.id)}`),
    );
    return found.some(({ claim }) => Number(claim) === token);
  }

  /** Deletes the row of a message that was parked as unfinished, so that a replay runs. */
  async forget(rowId: string): Promise<void> {
    await this.schema.transaction((tx, { inbox }) =>
      this.sql.execute(tx, `DELETE FROM ${inbox} WHERE id = ${this.literal(rowId)} AND claim > 0`),
    );
  }

  /** Resolves with the value of `claim` that each id then has. */
  private async insert(
    tx: object,
    scope: ClaimScope,
    token: number,
    ids: string[],
  ): Promise<Map<string, number>> {
    const values = new Map<string, number>();
    // Sorted, so that two batches that overlap cannot deadlock.
    for (const list of listsOf(ids.toSorted())) {
      for (const { id, claim } of await this.insertList(tx, scope, token, list))
        values.set(bytesOf(id).toString('hex'), Number(claim));
    }
    if (values.size < ids.length) throw new Error('An id was pruned from the inbox while it was read.');
    return values;
  }

  private async insertList(tx: object, scope: ClaimScope, token: number, ids: string[]): Promise<Row[]> {
    const { sql } = this;
    const { dialect } = sql;
    const { tables, server, mayUpdateInbox } = this.layout;
    const insert = this.insertion(ids, token);
    const select = `SELECT id, claim FROM ${dialect.rowsByKey(
      tables.inbox,
      'id',
      ids.map((id) => this.literal(id)),
    )}`;
    // A second id is looked for only while the first is taken, so the first must last as long.
    const expiry = `${tables.inbox}.expires_at`;
    const prolonged = `CASE WHEN ${scope.isForeign(`${tables.inbox}.claim`)} THEN GREATEST(${expiry}, ${this.expiry}) ELSE ${expiry} END`;
    const upsert = `${insert} ${dialect.orUpdate('id')} expires_at = ${prolonged}`;
    if (dialect.name === 'mysql') {
      await sql.execute(tx, pastSnapshot(server, upsert));
      return sql.select(tx, pastSnapshot(server, `${select} FOR UPDATE`));
    }
    if (mayUpdateInbox) return sql.select(tx, `${upsert} RETURNING id, claim`);
    await sql.execute(tx, `${insert} ${dialect.unlessPresent('id')}`);
    return sql.select(tx, select);
  }

  private get expiry(): string {
    return `${this.sql.dialect.now} + ${this.retention}`;
  }

  private insertion(ids: readonly string[], claim: number): string {
    const rows = ids.map((id) => `(${this.literal(id)}, ${claim}, ${this.expiry})`);
    return `INSERT INTO ${this.layout.tables.inbox} (id, claim, expires_at) VALUES ${rows.join()}`;
  }

  private literal(id: string): string {
    return this.sql.dialect.bytes(Buffer.from(id, 'hex'));
  }
}

function newRowsOf(rows: Claim['rows']): ClaimedRow[] {
  return [...rows.values()].filter(({ finding }) => finding === 'new');
}
