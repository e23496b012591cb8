import type { DialectName } from './adapter.js';

/** The pieces of SQL that differ. */
export interface Dialect {
  readonly name: DialectName;
  /** The database's clock, in milliseconds since the epoch. */
  readonly now: string;
  /** For the value at `index`, counted from 0. */
  placeholder(index: number): string;
  /** Quotes one name, of a schema or of a table. */
  quote(name: string): string;
  /** A literal, for where the server could not tell that a parameter is binary. */
  bytes(value: Buffer): string;
  /** Ends an `INSERT`, so that it skips a row whose primary key, `column`, is taken. */
  unlessPresent(column: string): string;
  /** Follows an `INSERT`, and leads the assignments for a row whose primary key, `column`, is taken. */
  orUpdate(column: string): string;
  /** What follows `FROM`, to read and lock only the rows whose primary key, `column`, is one of `keys`. */
  rowsByKey(table: string, column: string, keys: readonly (number | string)[]): string;
  /** A `DELETE` of the rows with these keys. The statement never waits for another row that is not committed yet. */
  deleteByKey(table: string, column: string, keys: readonly (number | string)[]): string;
  /** The start of an `UPDATE` by ids, which does not wait for other rows either. */
  update(table: string): string;
}

const postgres: Dialect = {
  name: 'postgres',
  now: '(EXTRACT(EPOCH FROM statement_timestamp()) * 1000)::bigint',
  placeholder: (index) => `$${index + 1}`,
  quote: (name) => `"${name.replaceAll('"', '""')}"`,
  bytes: (value) => `decode('${value.toString('hex')}', 'hex')`,
  unlessPresent: (column) => `ON CONFLICT (${column}) DO NOTHING`,
  orUpdate: (column) => `ON CONFLICT (${column}) DO UPDATE SET`,
  rowsByKey: (table, column, keys) => `${table} WHERE ${column} IN (${keys.join()})`,
  deleteByKey: (table, column, keys) => `DELETE FROM ${postgres.rowsByKey(table, column, keys)}`,
  update: (table) => `UPDATE ${table}`,
};

const mysql: Dialect = {
  name: 'mysql',
  // UNIX_TIMESTAMP(NOW(3)) goes through the session's time zone, where an hour can come twice.
  now: "(TIMESTAMPDIFF(MICROSECOND, '1970-01-01', UTC_TIMESTAMP(3)) DIV 1000)",
  placeholder: () => '?',
  quote: (name) => `\`${name.replaceAll('`', '``')}\``,
  bytes: (value) => `X'${value.toString('hex')}'`,
  unlessPresent: (column) => `ON DUPLICATE KEY UPDATE ${column} = ${column}`,
  orUpdate: () => 'ON DUPLICATE KEY UPDATE',
  // For a list that covers much of the table, MariaDB scans all of it, even with FORCE INDEX.
  rowsByKey: (table, column, keys) =>
    `(SELECT ${keys.join(' AS wanted UNION ALL SELECT ')} AS wanted) AS chosen ` +
    `STRAIGHT_JOIN ${table} FORCE INDEX (PRIMARY) ON ${column} = wanted`,
  deleteByKey: (table, column, keys) => `DELETE ${table} FROM ${mysql.rowsByKey(table, column, keys)}`,
  update: (table) => `UPDATE ${table} FORCE INDEX (PRIMARY)`,
};

export const DIALECTS: Readonly<Record<DialectName, Dialect>> = { postgres, mysql };

/** From 1,000 values on, MariaDB turns a list into a join, which may scan and lock the whole table. */
export const LONGEST_LIST = 999;

export function* listsOf<T>(values: readonly T[]): Generator<T[]> {
  for (let start = 0; start < values.length; start += LONGEST_LIST)
    yield values.slice(start, start + LONGEST_LIST);
}
