import * as v from 'valibot';
import {
  callback,
  checkOptions,
  optionsObject,
  positiveDuration,
  wholeNumber,
} from '../client/check-options.js';
import type { DialectName } from './adapter.js';

/** The second argument of every adapter. Every duration is in milliseconds. */
export interface DatabaseSettings<Tx extends object = object> {
  /** The outbox's table. The name may start with a schema. Each broker needs its own table. @default 'amqp_outbox' */
  outboxTable?: string;
  /** The inbox's table. The name may start with a schema. @default 'amqp_inbox' */
  inboxTable?: string;
  /** How long the inbox remembers a message. @default 7 days */
  retention?: number;
  /** Create the tables. With `false` they are only checked. @default true */
  migrate?: boolean;
  /** `false` leaves the sending to other instances. @default true */
  relay?: boolean;
  /** How often to look for rows that others have written. @default 1000 */
  pollInterval?: number;
  /** How many inbox transactions may be open at once, over all routes. @default half the pool */
  inboxConcurrency?: number;
  /** The dialect, for a client that does not show which it speaks. @default the client's */
  dialect?: DialectName;
  /** The transaction of the running code, if there is one. `outbox: true` uses it. */
  current?(this: void): Tx | undefined;
  /** Opens the inbox's transactions in place of the client, for example to choose their isolation level. */
  transaction?(this: void, work: (tx: Tx) => Promise<void>): Promise<unknown>;
}

// The longest suffix must still fit into the 63 bytes of a name on PostgreSQL.
const tableName = v.custom(
  (name) => typeof name === 'string' && /^([a-z_]\w{0,62}\.)?[a-z_]\w{0,49}$/i.test(name),
  'a name of at most 50 letters, digits and underscores, which may follow a schema and a dot',
);

export const dialectSchema = v.picklist(['postgres', 'mysql'], "'postgres' or 'mysql'");

const settingsSchema = optionsObject({
  outboxTable: tableName,
  inboxTable: tableName,
  retention: wholeNumber(1),
  migrate: v.boolean(),
  relay: v.boolean(),
  pollInterval: positiveDuration,
  inboxConcurrency: wholeNumber(1),
  dialect: dialectSchema,
  current: callback,
  transaction: callback,
});

export function checkSettings(settings: unknown): void {
  checkOptions(settingsSchema, settings, 'Invalid database settings');
}
