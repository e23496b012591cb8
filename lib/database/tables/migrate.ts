import type { SqlClient } from '../sql-client.js';
import { postgresSettings } from '../session-settings.js';

/** "amqp" in ASCII. */
const MIGRATION_LOCK = 0x616d7170;

/** Runs the statements while no other instance does. On PostgreSQL it first creates `schema`, if that is missing. */
export function migrate(sql: SqlClient, statements: readonly string[], schema?: string): Promise<void> {
  const create = async (tx: object): Promise<void> => {
    for (const statement of statements) await sql.execute(tx, statement);
  };
  return sql.transaction(async (tx) => {
    if (sql.dialect.name === 'postgres') {
      const settings = { statement_timeout: 60_000, lock_timeout: 0, client_min_messages: 'warning' };
      await sql.execute(tx, 'SET TRANSACTION ISOLATION LEVEL READ COMMITTED');
      await sql.execute(tx, `SELECT ${postgresSettings(settings)}`);
      await sql.execute(tx, `SELECT 1 FROM pg_advisory_xact_lock(${MIGRATION_LOCK})`);
      if (schema !== undefined) await createSchema(sql, tx, schema);
      return create(tx);
    }
    // Each CREATE commits here, so no lock of a transaction would last.
    const [lock] = await sql.select(tx, `SELECT GET_LOCK('${MIGRATION_LOCK}', 60) AS taken`);
    if (Number(lock!.taken) !== 1)
      throw new Error('Another instance has been creating the tables for a minute.');
    try {
      await create(tx);
    } finally {
      await sql.execute(tx, `SELECT RELEASE_LOCK('${MIGRATION_LOCK}') AS released`);
    }
  });
}

/** `IF NOT EXISTS` would need the right to create schemas even where the schema exists. */
async function createSchema(sql: SqlClient, tx: object, schema: string): Promise<void> {
  const query = "SELECT 1 AS found FROM pg_namespace WHERE nspname = convert_from($1::bytea, 'UTF8')";
  const found = await sql.select(tx, query, [Buffer.from(schema)]);
  if (found.length === 0) await sql.execute(tx, `CREATE SCHEMA ${sql.dialect.quote(schema)}`);
}
