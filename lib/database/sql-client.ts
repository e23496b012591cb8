import { randomInt } from 'node:crypto';
import { isPromiseLike, sentence } from '../common/thrown.js';
import { within } from '../common/waiting.js';
import { AmqpError } from '../protocol/errors.js';
import type { ClientTraits, DatabaseAdapter } from './adapter.js';
import { DIALECTS, type Dialect } from './dialect.js';

/** Clients differ in how they give a `bigint`, so every number is read with `Number`, and stays below 2^53. */
export type Row = Record<string, unknown>;

export interface Statement {
  text: string;
  values?: Buffer[];
  /** A statement that the client gets right after this one, so that no other comes between. It may fail. */
  sequel?: string | undefined;
}

type Begin = DatabaseAdapter['transaction'];

export const ANSWER_TIMEOUT = 10_000;

/** An adapter with one kind of error. Only bytes are bound: numbers are the library's own, and stand in the SQL. */
export class SqlClient {
  readonly dialect: Dialect;

  constructor(
    private readonly adapter: DatabaseAdapter,
    readonly traits: ClientTraits,
  ) {
    this.dialect = DIALECTS[adapter.dialect];
  }

  async execute(tx: object | undefined, sql: string, values: Buffer[] = []): Promise<unknown> {
    try {
      return await this.adapter.query(tx, sql, values);
    } catch (error) {
      throw databaseFailure(error);
    }
  }

  async select(tx: object | undefined, sql: string, values?: Buffer[]): Promise<Row[]> {
    return rowsOf(await this.execute(tx, sql, values));
  }

  /** For a statement whose failure is an answer. */
  succeeds(tx: object, sql: string): Promise<boolean> {
    return this.execute(tx, sql).then(
      () => true,
      () => false,
    );
  }

  /**
   * Runs statements one after the other, and resolves with the result of the last. A client that keeps their order
   * gets all of them before this returns, so that no later statement of the transaction comes before or between them.
   */
  async executeAll(tx: object, statements: readonly Statement[]): Promise<unknown> {
    const run = async ({ text, values, sequel }: Statement): Promise<unknown> => {
      const running = this.execute(tx, text, values);
      if (sequel !== undefined) await Promise.allSettled([running, this.execute(tx, sequel)]);
      return running;
    };
    let result: unknown;
    if (!this.traits.keepsOrder) {
      for (const statement of statements) result = await run(statement);
      return result;
    }
    for (const outcome of await Promise.allSettled(statements.map(run))) {
      if (outcome.status === 'rejected') throw outcome.reason;
      result = outcome.value;
    }
    return result;
  }

  /** It answers at once if the adapter does. */
  isTransaction(value: object): boolean | Promise<boolean> {
    const fail = (error: unknown): never => {
      throw databaseFailure(error);
    };
    try {
      const answer = this.adapter.isTransaction(value);
      return isPromiseLike(answer) ? Promise.resolve(answer).catch(fail) : Boolean(answer);
    } catch (error) {
      return fail(error);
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
}

/** A connection that has died in silence would keep its caller waiting for as long as TCP takes to notice. */
export function answered<T>(work: Promise<T>, timeout = ANSWER_TIMEOUT): Promise<T> {
  return within(timeout, work, () => {
    throw databaseFailure(`No answer within ${timeout} ms. It is away, or the pool has no free connection`);
  });
}

export function rowsOf(result: unknown): Row[] {
  if (Array.isArray(result) && !Array.isArray(result[0])) return result as Row[];
  throw databaseFailure("The adapter's query must resolve with an array that has an object for each row");
}

/** A random number that tells one statement or transaction from all others. */
export function newToken(): number {
  return randomInt(1, 2 ** 48);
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
