import type { Database } from '../../config/broker-options.js';
import type { DatabaseAdapter } from '../adapter.js';
import type { DatabaseSettings } from '../settings.js';
import { SqlDatabase } from '../sql-database.js';

/** The `database` option for any other client. */
export function customDatabase<Tx extends object>(
  adapter: DatabaseAdapter<Tx>,
  settings?: DatabaseSettings<Tx>,
): Database {
  return new SqlDatabase(adapter, adapter, settings);
}
