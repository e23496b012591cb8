import type { Dialect } from '../dialect.js';

export const DEFAULT_OUTBOX = 'amqp_outbox';
export const DEFAULT_INBOX = 'amqp_inbox';

export interface TableNames {
  outboxTable?: string | undefined;
  inboxTable?: string | undefined;
}

/** The names of the tables, quoted for SQL. */
export interface Tables {
  outbox: string;
  inbox: string;
  /** One row, which holds the format's number. Whoever has locked it is the relay. */
  format: string;
  /** The locks of keys as version 0.2.0 takes them on MySQL. */
  keys: string;
  /** The locks of keys, and on MySQL also the stamps of transactions. */
  locks: string;
  /** Says which virtual host the outbox serves, and tells it from every other outbox. */
  owner: string;
}

/** The schemas of those names that do not start with one. On MySQL a schema is a database. */
export interface Schemas {
  outbox?: string | undefined;
  inbox?: string | undefined;
}

export function tablesOf(
  dialect: Dialect,
  { outboxTable = DEFAULT_OUTBOX, inboxTable = DEFAULT_INBOX }: TableNames,
  schemas: Schemas = {},
): Tables {
  const qualified = (name: string, schema: string | undefined): string => {
    const parts = name.includes('.') || schema === undefined ? name.split('.') : [schema, name];
    return parts.map((part) => dialect.quote(part)).join('.');
  };
  const besideOutbox = (suffix: string): string => qualified(`${outboxTable}${suffix}`, schemas.outbox);
  return {
    outbox: besideOutbox(''),
    inbox: qualified(inboxTable, schemas.inbox),
    format: besideOutbox('_format'),
    keys: besideOutbox('_keys'),
    locks: besideOutbox('_locks'),
    owner: besideOutbox('_owner'),
  };
}
