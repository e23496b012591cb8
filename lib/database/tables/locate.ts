import type { Server } from '../server.js';
import type { SqlClient } from '../sql-client.js';
import { DEFAULT_INBOX, DEFAULT_OUTBOX, tablesOf, type Schemas, type TableNames } from './names.js';

/**
 * Finds the schemas that the tables are in, or are to be created in. Every statement then names them, so that
 * a transaction with another `search_path`, or after `USE`, still writes to the tables that the relay reads.
 */
export async function locateTables(sql: SqlClient, server: Server, names: TableNames): Promise<Schemas> {
  if (sql.dialect.name === 'mysql') return { outbox: server.database, inbox: server.database };
  const preferred = sql.traits.schema;
  const inPreferred = tablesOf(sql.dialect, names, { outbox: preferred, inbox: preferred });
  const onPath = tablesOf(sql.dialect, names);
  const locate = async (table: keyof Schemas, name: string): Promise<string | undefined> => {
    if (name.includes('.')) return undefined;
    const [row] = await sql.select(
      undefined,
      `SELECT COALESCE(${schemaOf('$1')}, ${schemaOf('$2')}) AS found, current_schema()::text AS usual`,
      [Buffer.from(inPreferred[table]), Buffer.from(onPath[table])],
    );
    const { found, usual } = row as Record<string, string | null>;
    return found ?? preferred ?? usual ?? undefined;
  };
  return {
    outbox: await locate('outbox', names.outboxTable ?? DEFAULT_OUTBOX),
    inbox: await locate('inbox', names.inboxTable ?? DEFAULT_INBOX),
  };
}

function schemaOf(placeholder: string): string {
  return (
    '(SELECT nspname::text FROM pg_class c JOIN pg_namespace n ON n.oid = relnamespace ' +
    `WHERE c.oid = to_regclass(convert_from(${placeholder}::bytea, 'UTF8')))`
  );
}
