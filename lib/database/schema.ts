import { reasonOf } from '../common/thrown.js';
import { ConfigError } from '../protocol/errors.js';
import { FORMAT, migration } from './format.js';
import { answered, type SqlClient } from './sql-client.js';

/** "amqp" in ASCII. */
const MIGRATION_LOCK = 0x616d7170;

/** Sees to it that the tables exist, in a format that this version knows. */
export class Schema {
  private preparing: Promise<void> | undefined;

  constructor(
    private readonly sql: SqlClient,
    private readonly migrates: boolean,
  ) {}

  /** Asks the database only until that has succeeded once. A `ConfigError` means that waiting will not help. */
  ready(): Promise<void> {
    this.preparing ??= answered(this.prepare()).catch((error: unknown) => {
      this.preparing = undefined;
      throw error;
    });
    return this.preparing;
  }

  /** Without that row no relay gets its turn, and a test suite that empties every table deletes it. */
  async checkFormatRow(): Promise<void> {
    const rows = await this.sql.select(undefined, `SELECT version FROM ${this.sql.tables.format}`);
    if (rows.length === 0) await this.prepare();
  }

  /** Tables that are in order are left alone, so an app needs no right to change them. */
  private async prepare(): Promise<void> {
    let problem = await this.problem();
    if (problem !== undefined && this.migrates) {
      await this.migrate();
      problem = await this.problem();
    }
    if (problem === undefined) return;
    throw new ConfigError(
      `The tables of the outbox and the inbox are not in order: ${problem} ` +
        `For the SQL that creates them, run: npx nestjs-amqp-broker sql ${this.sql.dialect.name}`,
    );
  }

  /** Throws if the database is away, which is no fault of the tables. */
  private async problem(): Promise<string | undefined> {
    const first = await this.inspect();
    if (first === undefined) return undefined;
    await this.sql.execute(undefined, 'SELECT 1');
    // The first look may have met a connection that was dead.
    return this.inspect();
  }

  private async inspect(): Promise<string | undefined> {
    const { sql } = this;
    const { outbox, inbox, format, keys } = sql.tables;
    const columns = [
      `id, created_at, retry_at, attempts, key_hash, size, head, body, error FROM ${outbox}`,
      `id, claim, expires_at FROM ${inbox}`,
      ...(sql.dialect.name === 'mysql' ? [`slot, stamp FROM ${keys}`] : []),
    ];
    try {
      const [row] = await sql.select(undefined, `SELECT version FROM ${format} ORDER BY version DESC`);
      if (!row) return `${format} has no row.`;
      if (Number(row.version) !== FORMAT) throw unknownFormat(format, Number(row.version));
      for (const list of columns) await sql.execute(undefined, `SELECT ${list} WHERE 1 = 0`);
      return undefined;
    } catch (error) {
      if (error instanceof ConfigError) throw error;
      return reasonOf(error);
    }
  }

  private migrate(): Promise<void> {
    const { sql } = this;
    const create = async (tx: object): Promise<void> => {
      for (const statement of migration(sql.dialect, sql.names)) await sql.execute(tx, statement);
    };
    return sql.transaction(async (tx) => {
      if (sql.dialect.name === 'postgres') {
        await sql.execute(tx, 'SET TRANSACTION ISOLATION LEVEL READ COMMITTED');
        await sql.execute(tx, `SELECT 1 FROM pg_advisory_xact_lock(${MIGRATION_LOCK})`);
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
}

function unknownFormat(table: string, version: number): ConfigError {
  return new ConfigError(
    `${table} says that the tables have database format ${version}, and this version knows only ${FORMAT}. Upgrade nestjs-amqp-broker.`,
  );
}
