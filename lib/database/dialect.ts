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
  /** Ends an `INSERT`, so that it skips a row whose primary key, `column`, is taken. */
  unlessPresent(column: string): string;
  /** The start of a `DELETE` or an `UPDATE` that must lock only the rows whose primary keys it names. */
  deleteFrom(table: string): string;
  update(table: string): string;
}

const postgres: Dialect = {
  name: 'postgres',
  now: '(EXTRACT(EPOCH FROM statement_timestamp()) * 1000)::bigint',
  killSession: 'SELECT pg_terminate_backend(pg_backend_pid())',
  placeholder: (index) => `$${index + 1}`,
  quote: (name) => name.replace(/\w+/g, '"$&"'),
  unlessPresent: (column) => `ON CONFLICT (${column}) DO NOTHING`,
  deleteFrom: (table) => `DELETE FROM ${table}`,
  update: (table) => `UPDATE ${table}`,
};

const mysql: Dialect = {
  name: 'mysql',
  // UNIX_TIMESTAMP(NOW(3)) goes through the session's time zone, where an hour can come twice.
  now: "(TIMESTAMPDIFF(MICROSECOND, '1970-01-01', UTC_TIMESTAMP(3)) DIV 1000)",
  killSession: 'KILL CONNECTION_ID()',
  placeholder: () => '?',
  quote: (name) => name.replace(/\w+/g, '`$&`'),
  unlessPresent: (column) => `ON DUPLICATE KEY UPDATE ${column} = ${column}`,
  // It would scan a small table, and wait for each row that an open transaction has inserted.
  deleteFrom: (table) => `DELETE ${table} FROM ${table} FORCE INDEX (PRIMARY)`,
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
