import * as v from 'valibot';
import { callback, checkOptions, wholeNumber } from '../client/check-options.js';
import type { Database } from '../config/broker-options.js';
import type { ClientTraits, DatabaseAdapter, DialectName } from './adapter.js';
import { DatabaseRuntime, type DatabaseParts } from './database-runtime.js';
import { Places } from './inbox/places.js';
import { checkSettings, dialectSchema, type DatabaseSettings } from './settings.js';
import { SqlClient } from './sql-client.js';
import { DEFAULT_OUTBOX } from './tables/names.js';

const USUAL_POOL_SIZE = 10;

const adapterSchema = v.object(
  {
    dialect: dialectSchema,
    poolSize: v.optional(wholeNumber(1)),
    transaction: callback,
    query: callback,
    isTransaction: callback,
  },
  (issue) => (issue.expected === 'Object' ? 'an object' : '!is required.'),
);

/** What every adapter returns. A broker reaches this folder only through it, so apps without a database load none of it. */
export class SqlDatabase implements Database {
  readonly dialect: DialectName;
  // Truly private, so that logging the options does not print the client and its password.
  readonly #sql: SqlClient;
  readonly #settings: DatabaseSettings;
  readonly #client: object;
  readonly #places: Places;

  constructor(
    client: object,
    adapter: DatabaseAdapter,
    settings: DatabaseSettings = {},
    traits: ClientTraits = {},
  ) {
    checkSettings(settings);
    checkOptions(adapterSchema, adapter, 'Invalid database adapter');
    const halfThePool = Math.max(1, Math.floor((adapter.poolSize ?? USUAL_POOL_SIZE) / 2));
    this.dialect = adapter.dialect;
    this.#sql = new SqlClient(adapter, traits);
    this.#settings = settings;
    this.#client = client;
    this.#places = new Places(settings.inboxConcurrency ?? halfThePool);
  }

  open(parts: DatabaseParts): DatabaseRuntime {
    return new DatabaseRuntime(this.#sql, this.#settings, this.#places, parts);
  }

  sharesOutboxWith(other: SqlDatabase): boolean {
    const tableOf = (database: SqlDatabase): string => database.#settings.outboxTable ?? DEFAULT_OUTBOX;
    return this.#client === other.#client && tableOf(this) === tableOf(other);
  }
}
