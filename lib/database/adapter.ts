/** The SQL that a database speaks. MariaDB is `mysql`. */
export type DialectName = 'postgres' | 'mysql';

/** All that the outbox and the inbox need from a database client. `Tx` is what that client calls a transaction. */
export interface DatabaseAdapter<Tx extends object = object> {
  readonly dialect: DialectName;
  /** How many connections the client may open. @default 10 */
  readonly poolSize?: number | undefined;
  /** Runs `work` on a connection of its own. Commits if it resolves, and else rolls back. Rejects unless it has committed. */
  transaction(work: (tx: Tx) => Promise<void>): Promise<unknown>;
  /**
   * Runs one statement in `tx`, or on the pool if there is none. Its placeholders are the dialect's, `$1` or `?`.
   * For a `SELECT` or a `RETURNING` it resolves with an array that has an object for each row.
   */
  query(tx: Tx | undefined, sql: string, values: Buffer[]): Promise<unknown>;
  /** Whether this is a transaction of the client, and as far as the client knows still open. */
  isTransaction(value: object): boolean | Promise<boolean>;
}
