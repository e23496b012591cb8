import { randomInt } from 'node:crypto';
import { ignore, reasonOf } from '../../common/thrown.js';
import { isInMysqlTransaction, pastSnapshot, type Server } from '../server.js';
import { newToken, type SqlClient, type Statement } from '../sql-client.js';
import type { Layout } from '../tables/schema.js';
import type { NewRow } from './new-row.js';
import type { Fate, Insertion, MarkedInsert, RowInserter } from './row-inserter.js';

/** Version 0.2.0 has this many locks, which all keys share. */
const SHARED_SLOTS = 2 ** 20;
/** Keys have the positive slots. Below zero come the slots of connections, and then the slots of marks. */
const CONNECTION_SLOT = `-1 - CAST(CONNECTION_ID() % ${SHARED_SLOTS} AS SIGNED)`;
const MARK_SLOTS = 2 ** 30;
/** A row that is pruned is made again by its next use. */
const ROW_LIFETIME = 24 * 60 * 60 * 1000;

/** What ends a transaction without undoing its mark, and what ends one that has no mark. */
const ENDINGS = ['Com_begin', 'Com_commit', 'Com_rollback'];

const COUNTED = [...ENDINGS, 'Com_savepoint', 'Com_release_savepoint', 'Com_rollback_to_savepoint'];

/** How many statements of each kind a session has run. */
type Counts = Readonly<Record<string, number>>;

/** A row that a publish has written at its call. */
interface Mark {
  slot: number;
  token: number;
}

/**
 * MySQL has no id for a transaction and no local setting, so a transaction is marked with rows, which a rollback
 * takes away. The insert makes a column NULL when a check fails, and the column refuses that.
 */
export class MysqlInserter implements RowInserter {
  private marks = randomInt(MARK_SLOTS);

  constructor(private readonly sql: SqlClient) {}

  canInsertAtOnce({ server }: Layout): boolean {
    return this.sql.traits.keepsOrder === true && insertSeesTransaction(server);
  }

  async mark(tx: object, layout: Layout | undefined): Promise<MarkedInsert> {
    const { sql } = this;
    // Before the tables are known no row can be written, and then any rollback to a savepoint counts as an end.
    const endings = layout ? ENDINGS : [...ENDINGS, 'Com_rollback_to_savepoint'];
    const [countsAtCall, wasOpen, mark] = await Promise.all([
      this.statementCounts(tx),
      (layout && insertSeesTransaction(layout.server)) || isInMysqlTransaction(sql, tx),
      layout && this.writeMark(tx, layout),
    ]);
    return async (known, row) => {
      const counts = wasOpen && (await this.statementCounts(tx));
      if (!counts || endings.some((name) => counts[name] !== countsAtCall[name])) {
        // A mark that stays does no harm.
        if (mark) await sql.execute(tx, removalOf(known, mark)).catch(ignore);
        return 'ended';
      }
      const insertion = await this.insert(tx, known, row, mark);
      if (insertion !== 'stored') return insertion;
      const countsAfter = await this.statementCounts(tx).catch(ignore);
      if (countsAfter && !mayBeNested(countsAtCall, counts, countsAfter)) return insertion;
      return { fate: mark && ((other) => this.fateOf(other, known, mark)) };
    };
  }

  /**
   * The mark is deleted together with the insert of the outbox row. A committed mark therefore proves that a rollback
   * has undone both the deletion and the insert.
   */
  private async fateOf(other: object, layout: Layout, { slot, token }: Mark): Promise<Fate> {
    const query = `SELECT stamp FROM ${lockTable(layout)} WHERE slot = ${slot} FOR UPDATE NOWAIT`;
    try {
      const [row] = await this.sql.select(other, pastSnapshot(layout.server, query));
      return Number(row?.stamp) === token ? 'lost' : 'settled';
    } catch (error) {
      if (/lock wait timeout|NOWAIT is set/i.test(reasonOf(error))) return 'open';
      throw error;
    }
  }

  /** The first statement locks the key, and stamps the connection's row to tell the insert that it has succeeded. */
  async insert(tx: object, layout: Layout, row: NewRow, mark?: Mark): Promise<Insertion> {
    const { server } = layout;
    const token = newToken();
    const rows = [this.lockRow(layout, CONNECTION_SLOT, token)];
    if (row.keyHash !== undefined) rows.push(this.keyRow(layout, row.keyHash));
    const stamp = upsert(layout, rows, `IF(slot < 0, ${token}, 0)`);
    const probe = this.probeFor(server);
    const stamps = [`slot = ${CONNECTION_SLOT} AND stamp = ${token}`];
    if (mark) stamps.push(`slot = ${mark.slot} AND stamp = ${mark.token}`);
    const factors = [
      ...probe.factors,
      ...stamps.map((one) => `(SELECT 1 FROM ${lockTable(layout)} WHERE ${one})`),
    ];
    try {
      await this.sql.executeAll(tx, [
        { text: stamp },
        ...probe.statements,
        { ...this.insertion(layout, row, factors), sequel: mark && removalOf(layout, mark) },
      ]);
      return 'stored';
    } catch (error) {
      const { message } = error as Error;
      if (/'size' cannot be null|SAVEPOINT amqp_probe does not exist/.test(message)) return 'ended';
      if (/'created_at' cannot be null/.test(message)) return 'elsewhere';
      throw error;
    }
  }

  /** Sees a rollback that the client knows nothing of, as after a deadlock. Each factor is then NULL. */
  private probeFor({ kind, takesSavepoints }: Server): { statements: Statement[]; factors: string[] } {
    if (kind === 'mariadb') return { statements: [], factors: ['NULLIF(@@in_transaction, 0)'] };
    if (!takesSavepoints) return { statements: [], factors: [] };
    // The release fails outside a transaction, and MySQL lets the next statement read the count of its errors.
    const statements = [{ text: 'SAVEPOINT amqp_probe' }, { text: 'RELEASE SAVEPOINT amqp_probe' }];
    return { statements, factors: ['IF(@@error_count = 0, 1, NULL)'] };
  }

  private insertion({ tables, server, owner }: Layout, row: NewRow, factors: readonly string[]): Statement {
    const { dialect } = this.sql;
    const { head, body, keyHash } = row;
    const other = owner && `name = 'identity' AND value <> ${dialect.bytes(Buffer.from(owner.identity))}`;
    const createdAt = other
      ? `IF(EXISTS (SELECT 1 FROM ${tables.owner} WHERE ${other}), NULL, ${dialect.now})`
      : dialect.now;
    const size = [head.length + body.length, ...factors].join(' * ');
    const text =
      `INSERT INTO ${tables.outbox} (created_at, key_hash, size, head, body) ` +
      `VALUES (${createdAt}, ${keyHash ?? 'NULL'}, ${size}, ?, ?)`;
    return { text: pastSnapshot(server, text), values: [head, body] };
  }

  private async writeMark(tx: object, layout: Layout): Promise<Mark> {
    this.marks = (this.marks + 1) % MARK_SLOTS;
    const mark = { slot: -1 - SHARED_SLOTS - this.marks, token: newToken() };
    await this.sql.execute(tx, upsert(layout, [this.lockRow(layout, mark.slot, mark.token)], mark.token));
    return mark;
  }

  private keyRow(layout: Layout, keyHash: number): string {
    const sharedSlot = keyHash % SHARED_SLOTS;
    if (!layout.owner) return this.lockRow(layout, sharedSlot, 0);
    // A shared lock keeps the order with version 0.2.0, and lets two keys that have the same slot there pass each other.
    const share = `SELECT COUNT(*) FROM ${layout.tables.keys} WHERE slot = ${sharedSlot} LOCK IN SHARE MODE`;
    return this.lockRow(layout, keyHash, `0 * (${share})`);
  }

  private lockRow({ owner }: Layout, slot: string | number, stamp: string | number): string {
    return owner ? `(${slot}, ${stamp}, ${this.sql.dialect.now} + ${ROW_LIFETIME})` : `(${slot}, ${stamp})`;
  }

  private async statementCounts(tx: object): Promise<Counts> {
    const list = COUNTED.map((name) => `'${name}'`).join();
    const rows = await this.sql.select(tx, `SHOW SESSION STATUS WHERE Variable_name IN (${list})`);
    const pairs = rows.map((row) => Object.values(row));
    return Object.fromEntries(pairs.map(([name, count]) => [String(name), Number(count)]));
  }
}

/** Whether a row that was inserted between the last two counts may be in a savepoint that has begun since the first. */
function mayBeNested(atCall: Counts, before: Counts, after: Counts): boolean {
  const unreleased = (counts: Counts): number => counts.Com_savepoint! - counts.Com_release_savepoint!;
  return (
    unreleased(after) !== unreleased(atCall) ||
    after.Com_rollback_to_savepoint !== before.Com_rollback_to_savepoint
  );
}

function removalOf(layout: Layout, { slot }: Mark): string {
  return `DELETE FROM ${lockTable(layout)} WHERE slot = ${slot}`;
}

/** Whether the insert can find out by itself that no transaction is open. Otherwise the server is asked at the call. */
function insertSeesTransaction({ takesSavepoints, autocommit }: Server): boolean {
  return takesSavepoints && autocommit;
}

function lockTable({ owner, tables }: Layout): string {
  return owner ? tables.locks : tables.keys;
}

function upsert(layout: Layout, rows: readonly string[], stamp: string | number): string {
  const columns = layout.owner ? 'slot, stamp, expires_at' : 'slot, stamp';
  const insert = `INSERT INTO ${lockTable(layout)} (${columns}) VALUES ${rows.join()}`;
  return pastSnapshot(layout.server, `${insert} ON DUPLICATE KEY UPDATE stamp = ${stamp}`);
}
