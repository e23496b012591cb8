import type { Layout } from '../tables/schema.js';
import type { NewRow } from './new-row.js';

/**
 * - `ended`: the transaction or savepoint that was open at the call has ended, or none was.
 * - `elsewhere`: the transaction is on another database than the one that the relay reads.
 */
export type Insertion = 'stored' | 'ended' | 'elsewhere';

/** `lost`: the row has rolled back, though the transaction or savepoint of its call has committed. */
export type Fate = 'open' | 'lost' | 'settled';

/** The row is stored, but perhaps inside a savepoint that has begun since its call. */
export interface Doubt {
  /** To be asked in another transaction. Undefined if the tables cannot tell. */
  fate: ((other: object) => Promise<Fate>) | undefined;
}

/** Inserts a row, if the transaction that was marked is still open. */
export type MarkedInsert = (layout: Layout, row: NewRow) => Promise<Insertion | Doubt>;

/**
 * Writes a row into the transaction that was open when its publish was called. A pooled connection may be in another
 * request's transaction after any `await`, so both methods give their first statements to the client before they return.
 *
 * A key is locked until the commit before its row gets an id, so the ids of one key are in the order of the commits.
 */
export interface RowInserter {
  /** Whether `insert` can be used. */
  canInsertAtOnce(layout: Layout): boolean;
  /** For a message that is ready at the call. */
  insert(tx: object, layout: Layout, row: NewRow): Promise<Insertion>;
  /**
   * For a message that is not ready at the call. Leaves a mark, which every end of the transaction or savepoint takes
   * away.
   */
  mark(tx: object, layout: Layout | undefined): Promise<MarkedInsert>;
}
