import { quote } from '../../common/text.js';
import { ConfigError } from '../../protocol/errors.js';
import type { Server } from '../server.js';
import { ownTransaction } from '../session-settings.js';
import { bytesOf, type SqlClient } from '../sql-client.js';
import type { Tables } from './names.js';

/** The rows of the table `owner`. */
export interface Owner {
  /** Random, so that no outbox on another server has the same. */
  identity: string;
  /** Missing while only in-memory brokers have used the tables. */
  vhost?: string;
}

/** Records each part of `claim` that no app has recorded yet, and resolves with what then stands. */
export async function claimTables(
  sql: SqlClient,
  server: Server,
  tables: Tables,
  claim: Owner,
): Promise<Owner> {
  const read = async (tx: object): Promise<Partial<Owner>> => {
    const rows = await sql.select(tx, `SELECT name, value FROM ${tables.owner}`);
    return Object.fromEntries(rows.map(({ name, value }) => [String(name), bytesOf(value).toString()]));
  };
  const known = await ownTransaction(sql, server, read);
  const missing = Object.entries(claim).filter(([name]) => !(name in known));
  if (missing.length === 0) return known as Owner;
  const rows = missing.map(
    ([name, value]) => `('${name}', ${sql.dialect.bytes(Buffer.from(value as string))})`,
  );
  // On MySQL, the clause of `unlessPresent` would need the grant UPDATE.
  const insert =
    sql.dialect.name === 'mysql'
      ? `INSERT IGNORE INTO ${tables.owner} (name, value) VALUES ${rows.join()}`
      : `INSERT INTO ${tables.owner} (name, value) VALUES ${rows.join()} ${sql.dialect.unlessPresent('name')}`;
  return ownTransaction(sql, server, async (tx) => {
    await sql.execute(tx, insert);
    return (await read(tx)) as Owner;
  });
}

export function otherVirtualHost(tables: Tables, theirs: string, ours: string): ConfigError {
  return new ConfigError(
    `The outbox ${tables.outbox} serves the virtual host ${quote(theirs)}, and this app is on ${quote(ours)}, ` +
      "so messages would reach the wrong broker. Give this app's database another outboxTable. " +
      `If the app has moved, stop its old instances, and run: DELETE FROM ${tables.owner} WHERE name = 'vhost'`,
  );
}
