import { randomInt } from 'node:crypto';
import { postgresSettings } from '../session-settings.js';
import { newToken, rowsOf, type SqlClient } from '../sql-client.js';
import type { Layout } from '../tables/schema.js';
import type { NewRow } from './new-row.js';
import type { Fate, Insertion, MarkedInsert, RowInserter } from './row-inserter.js';

/** Each name of a setting stays in the session, so numbers are kept in a few lists. */
const LISTS = 64;

/**
 * Version 0.2.0 knows only advisory locks, so a transaction also takes advisory locks, for this many keys. This number
 * is the share of the server's lock table that each transaction has by default.
 */
const MOST_ADVISORY_LOCKS = 64;

/** The server notices within 30 s that the machine which holds a key has vanished. */
const KEEPALIVE = postgresSettings({
  tcp_keepalives_idle: 15,
  tcp_keepalives_interval: 5,
  tcp_keepalives_count: 3,
});

/** The lower 32 bits of the id of the transaction or savepoint that has written a row. */
const WRITER = 'RETURNING xmin::text AS writer';

/** Marks a transaction with local settings, which end with it, and with a savepoint that is rolled back. */
export class PostgresInserter implements RowInserter {
  constructor(private readonly sql: SqlClient) {}

  canInsertAtOnce(): boolean {
    return this.sql.traits.keepsOrder === true;
  }

  /** Only a written row shows the id of the open savepoint. A savepoint that begins later gets a higher id. */
  async mark(tx: object, layoutAtCall: Layout | undefined): Promise<MarkedInsert> {
    const token = newToken();
    const mark = new Membership('marks', token);
    const locks = layoutAtCall?.owner && layoutAtCall.tables.locks;
    const columns = `${mark.add} AS marked, txid_current()::text AS top`;
    const [marked] = await this.sql.select(
      tx,
      locks
        ? `WITH witness AS (INSERT INTO ${locks} (slot, expires_at) VALUES (${unusedSlot(token)}, 0) ${WRITER}) ` +
            `SELECT ${columns}, writer FROM witness`
        : `SELECT ${columns}`,
    );
    const top = Number(marked!.top);
    const atCall = locks ? fullId(top, Number(marked!.writer)) : top;
    return async (layout, row) => {
      const { insertion, writer } = await this.write(tx, layout, row, mark);
      const atInsert = fullId(top, writer);
      if (insertion !== 'stored' || atInsert <= atCall) return insertion;
      return { fate: locks ? (other) => this.fateOf(other, atCall, atInsert) : undefined };
    };
  }

  async insert(tx: object, layout: Layout, row: NewRow): Promise<Insertion> {
    return (await this.write(tx, layout, row)).insertion;
  }

  private async fateOf(other: object, atCall: number, atInsert: number): Promise<Fate> {
    const query = `SELECT txid_status(${atCall}) AS called, txid_status(${atInsert}) AS inserted`;
    const { called, inserted } = (await this.sql.select(other, query))[0]!;
    if (called === 'in progress') return 'open';
    return called === 'committed' && inserted === 'aborted' ? 'lost' : 'settled';
  }

  /** The first statement leaves a token for the second. Outside a transaction, the token ends with the first. */
  private async write(
    tx: object,
    layout: Layout,
    row: NewRow,
    mark?: Membership,
  ): Promise<{ insertion: Insertion; writer: number }> {
    const token = newToken();
    const result = await this.sql.executeAll(tx, [
      { text: opening(layout, row.keyHash, token, mark) },
      { text: this.insertion(layout, row, token), values: [row.head, row.body] },
    ]);
    const { open, own, writer } = rowsOf(result)[0]!;
    const ifOpen = Number(own) === 1 ? 'stored' : 'elsewhere';
    return { insertion: Number(open) === 1 ? ifOpen : 'ended', writer: Number(writer) };
  }

  private insertion(
    { tables, server, owner }: Layout,
    { head, body, keyHash }: NewRow,
    token: number,
  ): string {
    const { dialect } = this.sql;
    const bytes = (text: string): string => dialect.bytes(Buffer.from(text));
    const checks = [`convert_to(current_database(), 'UTF8') = ${bytes(server.database!)}`];
    if (owner) {
      const other = `name = 'identity' AND value <> ${bytes(owner.identity)}`;
      checks.push(`NOT EXISTS (SELECT 1 FROM ${tables.owner} WHERE ${other})`);
    }
    const steps = [
      `state AS (SELECT ${setting('opened')} = '${token}' AS open, ${checks.join(' AND ')} AS own)`,
      `stored AS (INSERT INTO ${tables.outbox} (created_at, key_hash, size, head, body) ` +
        `SELECT ${dialect.now}, ${keyHash ?? 'NULL'}, ${head.length + body.length}, $1::bytea, $2::bytea ` +
        `FROM state WHERE open AND own ${WRITER})`,
    ];
    if (owner && keyHash !== undefined)
      steps.push(`retired AS (${retireLockRow(tables.locks, keyHash, token)})`);
    const columns = 'open::int AS open, own::int AS own, (SELECT writer FROM stored) AS writer';
    return `WITH ${steps.join(', ')} SELECT ${columns} FROM state`;
  }
}

/** Leaves the token, if the mark is still there, and locks the key unless the transaction has it already. */
function opening(
  layout: Layout,
  keyHash: number | undefined,
  token: number,
  mark: Membership | undefined,
): string {
  const leaveToken = `SELECT ${setTo('opened', `'${token}'`)} AS opened`;
  const open = mark ? `${leaveToken}, ${mark.remove} AS unmarked WHERE ${mark.holds}` : leaveToken;
  if (keyHash === undefined) return open;

  const advisoryLock = `pg_advisory_xact_lock(${keyHash})::text`;
  if (!layout.owner) return `WITH open AS (${open}) SELECT ${advisoryLock} AS locked, ${KEEPALIVE} FROM open`;

  const held = new Membership('keys', keyHash);
  const keysSoFar = setTo('key_count', `(concat('0', ${setting('key_count')})::int + 1)::text`);
  const steps = [
    `open AS (${open})`,
    `first AS (SELECT ${held.add}, ${setTo('locking', `'${token}'`)}, ${KEEPALIVE}, ` +
      `CASE WHEN ${keysSoFar}::int <= ${MOST_ADVISORY_LOCKS} THEN ${advisoryLock} END FROM open WHERE NOT ${held.holds})`,
    `locked AS (INSERT INTO ${layout.tables.locks} (slot, expires_at) SELECT ${keyHash}, 0 FROM first ` +
      'ON CONFLICT (slot) DO UPDATE SET expires_at = 0)',
  ];
  return `WITH ${steps.join(', ')} SELECT opened FROM open`;
}

/**
 * Whoever inserts the same key waits for this transaction, even once the row has moved out of the way. A row that
 * stayed would fail those who waited at REPEATABLE READ, and a DELETE would read the table, which conflicts with
 * every other key at SERIALIZABLE.
 */
function retireLockRow(locks: string, keyHash: number, token: number): string {
  return (
    `INSERT INTO ${locks} (slot, expires_at) SELECT ${keyHash}, 0 WHERE ${setting('locking')} = '${token}' ` +
    `ON CONFLICT (slot) DO UPDATE SET slot = ${unusedSlot(token)}`
  );
}

function unusedSlot(token: number): string {
  return `-${token}${randomInt(1000, 10_000)}`;
}

/** The id of a savepoint from its lower 32 bits, and the id of its transaction, which is never higher. */
function fullId(top: number, lowerBits: number): number {
  return top + ((lowerBits - top) >>> 0);
}

function setting(name: string): string {
  return `COALESCE(current_setting('amqp.${name}', true), '')`;
}

function setTo(name: string, value: string): string {
  return `set_config('amqp.${name}', ${value}, true)`;
}

/** Expressions about one number in a set that lasts as long as the transaction. */
class Membership {
  readonly holds: string;
  readonly add: string;
  readonly remove: string;

  constructor(set: string, member: number) {
    const name = `${set}_${member % LISTS}`;
    const entry = `'(${member})'`;
    this.holds = `strpos(${setting(name)}, ${entry}) > 0`;
    this.add = setTo(name, `${setting(name)} || ${entry}`);
    this.remove = setTo(name, `replace(${setting(name)}, ${entry}, '')`);
  }
}
