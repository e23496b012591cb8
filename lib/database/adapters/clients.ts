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
