import { sentence } from '../common/thrown.js';
import { within } from '../common/waiting.js';
import { AmqpError } from '../protocol/errors.js';
import type { DatabaseAdapter } from './adapter.js';
import { DIALECTS, tablesOf, type Dialect, type TableNames, type Tables } from './dialect.js';

/** Clients differ in how they give a `bigint`, so every number is read with `Number`, and stays below 2^53. */
export type Row = Record<string, unknown>;

type Begin = DatabaseAdapter['transaction'];

export const ANSWER_TIMEOUT = 10_000;

/** An adapter with one kind of error. Only bytes are bound: numbers are the library's own, and stand in the SQL. */
export class SqlClient {
  readonly dialect: Dialect;
  readonly tables: Tables;

  constructor(
    private readonly adapter: DatabaseAdapter,
    readonly names: TableNames,
  ) {
    this.dialect = DIALECTS[adapter.dialect];
    this.tables = tablesOf(this.dialect, names);
  }

  async execute(tx: object | undefined, sql: string, values: Buffer[] = []): Promise<unknown> {
    try {
      return await this.adapter.query(tx, sql, values);
    } catch (error) {
      throw databaseFailure(error);
    }
  }

  async select(tx: object | undefined, sql: string, values?: Buffer[]): Promise<Row[]> {
    const rows = await this.execute(tx, sql, values);
    if (Array.isArray(rows) && !Array.isArray(rows[0])) return rows as Row[];
    throw databaseFailure("The adapter's query must resolve with an array that has an object for each row");
  }

  async isTransaction(value: object): Promise<boolean> {
    try {
      return await this.adapter.isTransaction(value);
    } catch (error) {
      throw databaseFailure(error);
    }
  }

  /** Rejects with what `work` has thrown, which some clients replace with the error of their rollback. */
  async transaction<T>(work: (tx: object) => Promise<T>, begin?: Begin): Promise<T> {
    let running: Promise<T> | undefined;
    const run = async (tx: object): Promise<void> => {
      running = work(tx);
      await running;
    };
    try {
      await (begin ? begin(run) : this.adapter.transaction(run));
    } catch (error) {
      await running;
      throw databaseFailure(error);
    }
    if (!running) throw databaseFailure("The adapter's transaction must run the function that it is given");
    return running;
  }

  placeholders(values: readonly Buffer[]): string[] {
    return values.map((_, index) => this.dialect.placeholder(index));
  }
}

/** A connection that has died in silence would keep its caller waiting for as long as TCP takes to notice. */
export function answered<T>(work: Promise<T>, timeout = ANSWER_TIMEOUT): Promise<T> {
  return within(timeout, work, () => {
    throw databaseFailure(`No answer within ${timeout} ms. It is away, or the pool has no free connection`);
  });
}

export function bytesOf(value: unknown): Buffer {
  const { buffer, byteOffset, byteLength } = value as Uint8Array;
  return Buffer.from(buffer, byteOffset, byteLength);
}

function databaseFailure(cause: unknown): AmqpError {
  // Drizzle's own message lists the statement's values, and with them the message's body.
  const driverError = (cause as Error | undefined)?.cause ?? cause;
  return new AmqpError('DATABASE_FAILED', `The database failed: ${sentence(driverError)}`, { cause });
}
