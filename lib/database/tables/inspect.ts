import { chainOf, reasonOf } from '../../common/thrown.js';
import type { Dialect } from '../dialect.js';
import type { SqlClient } from '../sql-client.js';
import type { Tables } from './names.js';

export type Privilege = 'SELECT' | 'INSERT' | 'UPDATE' | 'DELETE';

/** A privilege that the database's user lacks. */
export interface MissingGrant {
  table: keyof Tables;
  privilege: Privilege;
}

/** What is wrong with some tables. */
export interface Findings {
  /** A table or a column is missing, and this is the server's word for it. */
  problem: string | undefined;
  missingGrants: MissingGrant[];
}

interface Expectation {
  table: keyof Tables;
  /** The last column is not the primary key, unless the list has only one column. */
  columns: string;
  privileges: readonly Privilege[];
}

const ALL: readonly Privilege[] = ['SELECT', 'INSERT', 'UPDATE', 'DELETE'];

export function formatExpectations({ name }: Dialect): Expectation[] {
  const outbox = 'id, created_at, retry_at, attempts, key_hash, size, head, body, error';
  const keys: Expectation = {
    table: 'keys',
    columns: 'slot, stamp',
    privileges: ['SELECT', 'INSERT', 'UPDATE'],
  };
  return [
    { table: 'format', columns: 'version', privileges: ['SELECT', 'UPDATE'] },
    { table: 'outbox', columns: outbox, privileges: ALL },
    { table: 'inbox', columns: 'id, claim, expires_at', privileges: ALL },
    ...(name === 'mysql' ? [keys] : []),
  ];
}

export const ADDITION_EXPECTATIONS: readonly Expectation[] = [
  { table: 'locks', columns: 'slot, expires_at', privileges: ALL },
  { table: 'owner', columns: 'name, value', privileges: ['SELECT', 'INSERT'] },
];

/** Tries each privilege with a statement that touches no row. It rejects if the database is away. */
export async function inspectTables(
  sql: SqlClient,
  tables: Tables,
  expectations: readonly Expectation[],
): Promise<Findings> {
  const missingGrants: MissingGrant[] = [];
  const trials = expectations.flatMap(({ table, columns, privileges }) =>
    privileges.map((privilege) => trialOf(privilege, tables[table], columns)),
  );
  if ((await attempt(sql, trials)) === undefined) return { problem: undefined, missingGrants };
  for (const { table, columns, privileges } of expectations) {
    for (const privilege of privileges) {
      const error = await failureOf(sql, trialOf(privilege, tables[table], columns));
      if (error === undefined) continue;
      if (isDenial(error)) missingGrants.push({ table, privilege });
      else if (privilege === 'SELECT') return { problem: reasonOf(error), missingGrants };
      // The other statements read too, so they would all be denied.
      if (privilege === 'SELECT') break;
    }
  }
  return { problem: undefined, missingGrants };
}

export function describeGrants(grants: readonly MissingGrant[], tables: Tables): string {
  const list = grants.map(({ table, privilege }) => `${privilege} on ${tables[table]}`);
  return `The database user lacks the grant ${list.join(', and ')}.`;
}

function trialOf(privilege: Privilege, table: string, columns: string): string {
  const column = columns.split(', ').at(-1)!;
  return {
    SELECT: `SELECT ${columns} FROM ${table} WHERE 1 = 0`,
    INSERT: `INSERT INTO ${table} (${column}) SELECT ${column} FROM ${table} WHERE 1 = 0`,
    UPDATE: `UPDATE ${table} SET ${column} = ${column} WHERE 1 = 0`,
    DELETE: `DELETE FROM ${table} WHERE 1 = 0`,
  }[privilege];
}

async function failureOf(sql: SqlClient, statement: string): Promise<unknown> {
  if ((await attempt(sql, [statement])) === undefined) return undefined;
  // The first attempt may have met a dead connection, and an outage is no fault of the tables.
  await sql.transaction((tx) => sql.execute(tx, 'SELECT 1'));
  return attempt(sql, [statement]);
}

/** Resolves with the error, if there is one. Without a transaction, a session that has no autocommit would stay in one. */
async function attempt(sql: SqlClient, statements: readonly string[]): Promise<unknown> {
  try {
    await sql.transaction(async (tx) => {
      for (const statement of statements) await sql.execute(tx, statement);
    });
    return undefined;
  } catch (error) {
    return error;
  }
}

/** A server may speak another language than English, and a client may hide the code. */
export function isDenial(error: unknown): boolean {
  const codes = chainOf(error).map((link) => (link as { code?: unknown }).code);
  return (
    codes.some((code) => code === '42501' || code === 'ER_TABLEACCESS_DENIED_ERROR') ||
    /permission denied|command denied|must be owner/.test(reasonOf(error))
  );
}
