import type { DialectName } from './adapter.js';

/** The names of the tables, quoted for SQL. */
export interface Tables {
  outbox: string;
  inbox: string;
  /** One row, which holds the format's number. Whoever has locked it is the relay. */
  format: string;
  /** MySQL has no lock for a transaction but that of a row. */
  keys: string;
}

/** The pieces of SQL that differ. */
export interface Dialect {
  readonly name: DialectName;
  /** The database's clock, in milliseconds since the epoch. */
  readonly now: string;
  /** Ends the session that runs it. */
  readonly killSession: string;
  /** For the value at `index`, counted from 0. */
  placeholder(index: number): string;
  quote(name: string): string;
  /** A literal, for where the server could not tell that a parameter is binary. */
  bytes(value: Buffer): string;
  /** Ends an `INSERT`, so that it skips a row whose primary key, `column`, is taken. */
  unlessPresent(column: string): string;
  /** A `DELETE` that locks only the rows with these ids, and so never waits for a row that is not committed yet. */
  deleteByIds(table: string, ids: readonly (number | string)[], condition?: string): string;
  /** The start of an `UPDATE` by ids, which does not either. */
  update(table: string): string;
}

const postgres: Dialect = {
  name: 'postgres',
  now: '(EXTRACT(EPOCH FROM statement_timestamp()) * 1000)::bigint',
  killSession: 'SELECT pg_terminate_backend(pg_backend_pid())',
  placeholder: (index) => `$${index + 1}`,
  quote: (name) => name.replace(/\w+/g, '"$&"'),
  bytes: (value) => `decode('${value.toString('hex')}', 'hex')`,
  unlessPresent: (column) => `ON CONFLICT (${column}) DO NOTHING`,
  deleteByIds: (table, ids, condition = 'TRUE') =>
    `DELETE FROM ${table} WHERE id IN (${ids.join()}) AND ${condition}`,
  update: (table) => `UPDATE ${table}`,
};

const mysql: Dialect = {
  name: 'mysql',
  // UNIX_TIMESTAMP(NOW(3)) goes through the session's time zone, where an hour can come twice.
  now: "(TIMESTAMPDIFF(MICROSECOND, '1970-01-01', UTC_TIMESTAMP(3)) DIV 1000)",
  killSession: 'KILL CONNECTION_ID()',
  placeholder: () => '?',
  quote: (name) => name.replace(/\w+/g, '`$&`'),
  bytes: (value) => `X'${value.toString('hex')}'`,
  unlessPresent: (column) => `ON DUPLICATE KEY UPDATE ${column} = ${column}`,
  // For a list that covers much of the table, MariaDB scans all of it, even with FORCE INDEX.
  deleteByIds: (table, ids, condition = 'TRUE') =>
    `DELETE ${table} FROM (SELECT ${ids.join(' AS id UNION ALL SELECT ')} AS id) AS chosen ` +
    `STRAIGHT_JOIN ${table} FORCE INDEX (PRIMARY) ON ${table}.id = chosen.id WHERE ${condition}`,
  update: (table) => `UPDATE ${table} FORCE INDEX (PRIMARY)`,
};

export const DIALECTS: Readonly<Record<DialectName, Dialect>> = { postgres, mysql };

export interface TableNames {
  outboxTable?: string | undefined;
  inboxTable?: string | undefined;
}

export const DEFAULT_OUTBOX = 'amqp_outbox';
export const DEFAULT_INBOX = 'amqp_inbox';

export function tablesOf(
  dialect: Dialect,
  { outboxTable = DEFAULT_OUTBOX, inboxTable = DEFAULT_INBOX }: TableNames,
): Tables {
  return {
    outbox: dialect.quote(outboxTable),
    inbox: dialect.quote(inboxTable),
    format: dialect.quote(`${outboxTable}_format`),
    keys: dialect.quote(`${outboxTable}_keys`),
  };
}

/** From 1,000 values on, MariaDB turns a list into a join, which may scan and lock the whole table. */
export const LONGEST_LIST = 999;

export function* listsOf<T>(values: readonly T[]): Generator<T[]> {
  for (let start = 0; start < values.length; start += LONGEST_LIST)
    yield values.slice(start, start + LONGEST_LIST);
}
