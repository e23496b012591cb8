import { ConfigError } from '../../protocol/errors.js';
import type { DialectName } from '../adapter.js';

export function hasMethod(value: unknown, name: string): boolean {
  return typeof (value as Record<string, unknown> | undefined)?.[name] === 'function';
}

export function checkClient(fits: boolean, adapter: string, expected: string): void {
  if (!fits) throw new ConfigError(`The first argument of ${adapter}() must be ${expected}.`);
}

/** From the name that a client has for its kind of database. */
export function dialectOf(kind: unknown, adapter: string): DialectName {
  if (/postgres/i.test(String(kind))) return 'postgres';
  if (/mysql|mariadb/i.test(String(kind))) return 'mysql';
  throw new ConfigError(
    `${adapter}() works with PostgreSQL, MySQL and MariaDB, and this client is for ${String(kind)}. If it is one of those, set dialect.`,
  );
}

/** For a client that takes only `?`. The library's statements use each of `$1`, `$2` once, and in that order. */
export function withQuestionMarks(sql: string, values: readonly Buffer[]): string {
  return values.length === 0 ? sql : sql.replace(/\$\d+(?=::|\s|$)/g, '?');
}

/** Knex starts an error's message with the statement, and so with the body of a message. */
export function withoutStatement(error: unknown): never {
  const { message, code } = error as Error & { code?: unknown };
  const start = message.lastIndexOf(' - ');
  throw start < 0 ? error : Object.assign(new Error(message.slice(start + 3)), { code });
}

/** The traits of a client that hands its statements to `pg`, `mysql2` or postgres.js in the order of the calls. */
export const ORDERED_DRIVER = { keepsOrder: true, sendsHex: true } as const;
