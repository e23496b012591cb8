import type { Properties } from '../../protocol/properties.js';
import type { OutboxCount } from './outbox-table.js';

/** The outbox as it was last counted, which happens every `pollInterval`. */
export interface OutboxHealth extends OutboxCount {
  /**
   * `down` while the database is away, the relay's statements fail, or an inbox route has had no transaction
   * for 30 s because others have them all. Refused rows leave it `up`.
   */
  state: 'up' | 'down';
  /** Why it is down. While it is up, what has been waiting for the database for 10 s or more, if anything has. */
  reason?: string;
}

/** A message that waits in the outbox. */
export interface OutboxRow {
  id: number;
  route: string;
  exchange: string;
  routingKey: string;
  /** The message's `outboxKey`, as text. */
  key: string | undefined;
  /** The message's AMQP properties, such as `messageId` and `headers`. */
  properties: Properties;
  /** Of the body, in bytes. */
  size: number;
  /** The first 4,096 bytes of the body. */
  bodyStart: Buffer;
  createdAt: Date;
  /** How often it has been refused. */
  attempts: number;
  /** Why it was last refused. */
  error: string | undefined;
  /** When it is tried again, if it has been refused. */
  retryAt: Date | undefined;
}

/** Which rows `list` returns. */
export interface OutboxListOptions {
  /** Lists only the messages that the broker has refused. @default false */
  refused?: boolean;
  /** Lists only the messages with a higher id, to get the next page. @default 0 */
  after?: number;
  /** At most 1,000. @default 100 */
  limit?: number;
}

/** What `broker.outbox` is. Each method asks the database, and rejects with the code `DATABASE_FAILED` if that fails. */
export interface Outbox {
  count(): Promise<OutboxCount>;
  /** Oldest first. */
  list(options?: OutboxListOptions): Promise<OutboxRow[]>;
  /** Ends the wait of these refused rows, or of all. Resolves with how many there were. */
  retry(ids?: readonly number[]): Promise<number>;
  /** Drops these rows for good, which frees their keys. Resolves with how many there still were. */
  delete(ids: readonly number[]): Promise<number>;
}
