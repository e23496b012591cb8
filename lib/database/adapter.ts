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

/** What the package's own adapters know about their client, beyond `DatabaseAdapter`. */
export interface ClientTraits {
  /** The client sends the statements of a transaction in the order of the calls, also when none is awaited. */
  keepsOrder?: boolean;
  /** On MySQL the client writes bytes as hex, which doubles their size. */
  sendsHex?: boolean;
  /** The schema that the client puts its own tables in, on PostgreSQL. */
  schema?: string | undefined;
  /** A warning for an app whose inbox does not see the transactions of the library that it uses. */
  inboxAdvice?: string | undefined;
  /** The object that stands for the same transaction later, and in any async context. */
  pin?(this: void, value: object): object;
  /** How many transactions are open within each other, for a client that counts them. */
  depthOf?(this: void, tx: object): number;
  /**
   * Rolls back the innermost nested transaction, for a client whose commit or rollback would end only that transaction.
   */
  rollBackNested?(this: void, tx: object): Promise<unknown>;
  /** Opens a transaction at `REPEATABLE READ` on MySQL, for a client that cannot send `START TRANSACTION`. */
  repeatableTransaction?: DatabaseAdapter['transaction'] | undefined;
}
