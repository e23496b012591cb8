import * as v from 'valibot';
import { checkOptions, optionsObject, wholeNumber } from '../../client/check-options.js';
import type { Schema } from '../tables/schema.js';
import { answered, bytesOf, type Row, type SqlClient } from '../sql-client.js';
import type { OutboxCount, OutboxTable } from './outbox-table.js';
import type { OutboxWatch } from './outbox-watch.js';
import type { Outbox, OutboxListOptions, OutboxRow } from './outbox.js';
import type { StoredMessageReader } from './stored-message.js';

/** The first half lets the server use an index. */
const REFUSED = 'retry_at > 0 AND attempts > 0';

const listSchema = optionsObject({
  refused: v.boolean(),
  after: wholeNumber(0),
  limit: wholeNumber(1, 1000),
});
const idsSchema = v.object({ ids: v.array(wholeNumber(0), 'a list of row ids') });

export interface HandleParts {
  sql: SqlClient;
  schema: Schema;
  table: OutboxTable;
  watch: OutboxWatch;
  reader: StoredMessageReader;
  /** Rows may have become due. */
  onChange: () => void;
}

/** Lets code look into the outbox, and decide about the rows that are refused. */
export class OutboxHandle implements Outbox {
  // Truly private, so that logging it does not print the client and its password.
  readonly #parts: HandleParts;

  constructor(parts: HandleParts) {
    this.#parts = parts;
  }

  async count(): Promise<OutboxCount> {
    return { ...(await this.#parts.watch.countAll()) };
  }

  async list(options: OutboxListOptions = {}): Promise<OutboxRow[]> {
    checkOptions(listSchema, options, 'Invalid options of outbox.list()');
    const { sql, schema } = this.#parts;
    const { refused, after = 0, limit = 100 } = options;
    const query = (table: string): string =>
      'SELECT id, created_at AS created, retry_at AS retry, attempts, error, size, head, ' +
      `SUBSTRING(body FROM 1 FOR 4096) AS body FROM ${table} ` +
      `WHERE id > ${after}${refused ? ` AND ${REFUSED}` : ''} ORDER BY id LIMIT ${limit}`;
    const rows = await answered(schema.transaction((tx, { outbox }) => sql.select(tx, query(outbox))));
    return rows.map((row) => this.#describe(row));
  }

  async retry(ids?: readonly number[]): Promise<number> {
    if (ids !== undefined) checkOptions(idsSchema, { ids }, 'Invalid argument of outbox.retry()');
    const { sql, schema, table } = this.#parts;
    return this.#change(
      (tx) =>
        ids
          ? table.selectByIds(tx, 'id', [...new Set(ids)], ` AND ${REFUSED}`)
          : sql.select(tx, `SELECT id FROM ${schema.layout!.tables.outbox} WHERE ${REFUSED}`),
      (tx, found) => table.makeDue(tx, found),
    );
  }

  async delete(ids: readonly number[]): Promise<number> {
    checkOptions(idsSchema, { ids }, 'Invalid argument of outbox.delete()');
    const { table } = this.#parts;
    return this.#change(
      (tx) => table.selectByIds(tx, 'id', [...new Set(ids)]),
      (tx, found) => table.delete(tx, found),
    );
  }

  /** Under the relay's lock, so that no relay begins to send a row which is counted as deleted. */
  async #change(
    find: (tx: object) => Promise<Row[]>,
    change: (tx: object, ids: number[]) => Promise<void>,
  ): Promise<number> {
    const { table, onChange } = this.#parts;
    const changed = await table.locked('wait', async (tx) => {
      const ids = (await find(tx)).map(({ id }) => Number(id));
      await change(tx, ids);
      return ids.length;
    });
    onChange();
    return changed!;
  }

  #describe({ id, created, retry, attempts, error, size, head, body }: Row): OutboxRow {
    const retryAt = Number(retry);
    return {
      id: Number(id),
      ...this.#address(bytesOf(head)),
      size: Number(size) - bytesOf(head).length,
      bodyStart: bytesOf(body),
      createdAt: new Date(Number(created)),
      attempts: Number(attempts),
      error: error === null ? undefined : bytesOf(error).toString(),
      retryAt: Number(attempts) === 0 ? undefined : new Date(Math.max(retryAt, Date.now())),
    };
  }

  #address(head: Buffer): Pick<OutboxRow, 'route' | 'exchange' | 'routingKey' | 'key' | 'properties'> {
    try {
      const { route, key, encoded } = this.#parts.reader.read(head, Buffer.alloc(0));
      return {
        route,
        exchange: encoded.exchange,
        routingKey: encoded.routingKey,
        key,
        properties: encoded.properties,
      };
    } catch {
      // A damaged row must be listed, to be deleted. The relay records what is wrong with it.
      return { route: '', exchange: '', routingKey: '', key: undefined, properties: {} };
    }
  }
}
