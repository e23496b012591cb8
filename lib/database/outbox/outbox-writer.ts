import { KeyedMutex } from '../../common/keyed-mutex.js';
import type { Log } from '../../common/log.js';
import { quote } from '../../common/text.js';
import { ignore } from '../../common/thrown.js';
import { sleep } from '../../common/waiting.js';
import type { PublishOptions } from '../../config/route-options.js';
import type { Message } from '../../pipeline/message.js';
import type { Limits } from '../../pipeline/route-context.js';
import { publishFailure, type EncodedMessage } from '../../pool/pending-publish.js';
import { AmqpError } from '../../protocol/errors.js';
import type { AsyncContext, InboxTransaction } from '../../publishing/async-context.js';
import type { Carrier, OutboxEntrance } from '../../publishing/publish-context.js';
import type { LongWaits } from '../long-waits.js';
import type { SqlClient } from '../sql-client.js';
import type { Layout, Schema } from '../tables/schema.js';
import { DoubtfulRows } from './doubtful-rows.js';
import { MysqlInserter } from './mysql-inserter.js';
import { newRow, type NewRow } from './new-row.js';
import { PostgresInserter } from './postgres-inserter.js';
import type { Doubt, Insertion, MarkedInsert, RowInserter } from './row-inserter.js';

/** How long a row waits for the end of a nested transaction that has begun since its call. */
const NESTED_PATIENCE = 10_000;
const NESTED_POLL = 5;
/** Room for the text of the insert. */
const STATEMENT_BYTES = 1024;

export interface WriterParts {
  sql: SqlClient;
  schema: Schema;
  limits: Required<Limits>;
  asyncContext: AsyncContext;
  log: Log;
  waits: LongWaits;
  current: (() => object | undefined) | undefined;
  /** A row has been written, and may be committed any time now. */
  onWritten: () => void;
}

/** Puts finished messages into the outbox, in the transaction that was open when each was published. */
export class OutboxWriter implements OutboxEntrance {
  readonly doubtful: DoubtfulRows;
  private readonly inserter: RowInserter;
  /** The marked rows of one transaction go one at a time, which keeps them in order. */
  private readonly order = new KeyedMutex<object>();
  private readonly underWay = new WeakMap<object, Set<Promise<unknown>>>();

  constructor(private readonly parts: WriterParts) {
    const { sql } = parts;
    this.inserter = sql.dialect.name === 'postgres' ? new PostgresInserter(sql) : new MysqlInserter(sql);
    this.doubtful = new DoubtfulRows(this.inserter, parts);
  }

  store(
    route: string,
    options: PublishOptions,
    publish: (to: Carrier) => Promise<Message>,
  ): Promise<Message> {
    const { sql, limits } = this.parts;
    const tx = this.pin(
      options.outbox === true ? this.currentTransaction(route) : (options.outbox as object),
    );
    const isTransaction = sql.isTransaction(tx);
    if (isTransaction === false) throw notOpen(route);

    let marking: Promise<MarkedInsert> | undefined;
    let handedOver = false;
    const published = publish((encoded, { signal }, message) => {
      handedOver = true;
      const row = newRow(encoded, message, options, limits);
      const check = (layout: Layout): void => this.check(layout, encoded, row, signal);
      const { layout } = this.parts.schema;
      if (!marking && isTransaction === true && layout && this.mayInsertAtOnce(tx, layout)) {
        check(layout);
        return this.conclude(route, row, this.inserter.insert(tx, layout, row));
      }
      marking ??= this.mark(tx, isTransaction);
      return this.conclude(route, row, this.insertMarked(tx, marking, row, check));
    });
    if (!handedOver) marking = this.mark(tx, isTransaction);
    return this.follow(tx, published);
  }

  bypassed(route: string): void {
    if (!this.inbox || this.inbox.ended) return;
    this.parts.log.warnOnce(
      `bypassed outbox ${route}`,
      `A handler with an inbox has published on route ${quote(route)} without the outbox. That message is sent even if ` +
        'the transaction rolls back, and again with each retry. Publish it with outbox: true, or with outbox: false if that is meant.',
    );
  }

  /** Resolves when the publishes that have been called for `tx` have ended. */
  async written(tx: object): Promise<void> {
    const publishes = this.underWay.get(this.pin(tx));
    while (publishes && publishes.size > 0) await Promise.allSettled(publishes);
  }

  /** The transaction of this broker's inbox, if the running code is a handler in one. */
  private get inbox(): InboxTransaction | undefined {
    const inbox = this.parts.asyncContext.current?.inbox;
    return inbox?.outbox === this ? inbox : undefined;
  }

  private currentTransaction(route: string): object {
    const { inbox } = this;
    const current = this.parts.current?.();
    const isOther =
      current && current !== inbox?.tx && (!inbox || this.parts.sql.isTransaction(current) !== false);
    if (isOther) return current;
    // The connection of an inbox transaction that has ended may be in someone else's by now.
    if (inbox?.ended) throw notOpen(route);
    if (inbox) return inbox.tx;
    throw new AmqpError(
      'NO_TRANSACTION',
      'outbox: true needs a current transaction, and there is none, so the message was not stored. ' +
        'Pass one as in { outbox: tx }, publish from a handler with inbox: true, or give the database a current() function.',
    );
  }

  private pin(tx: object): object {
    return this.parts.sql.traits.pin?.(tx) ?? tx;
  }

  private mayInsertAtOnce(tx: object, layout: Layout): boolean {
    return !this.order.isLocked(tx) && this.inserter.canInsertAtOnce(layout);
  }

  private mark(tx: object, isTransaction: boolean | Promise<boolean>): Promise<MarkedInsert> {
    const { sql, schema } = this.parts;
    const depth = (): number => sql.traits.depthOf?.(tx) ?? 0;
    const depthAtCall = depth();
    const marked = this.inserter.mark(tx, schema.layout);
    const marking = Promise.resolve(isTransaction).then((open): MarkedInsert => async (layout, row) => {
      if (!open) return 'ended';
      const insert = await marked;
      // A savepoint that has begun since the call could take the row with it.
      const deadline = performance.now() + NESTED_PATIENCE;
      while (depth() > depthAtCall && performance.now() < deadline) await sleep(NESTED_POLL);
      const hasEnded = depth() > depthAtCall || (isTransaction === true && !sql.isTransaction(tx));
      return hasEnded ? 'ended' : insert(layout, row);
    });
    // Nobody waits for the mark of a message that fails in its pipeline.
    for (const promise of [marked, marking]) promise.catch(ignore);
    return marking;
  }

  private insertMarked(
    tx: object,
    marking: Promise<MarkedInsert>,
    row: NewRow,
    check: (layout: Layout) => void,
  ): Promise<Insertion | Doubt> {
    return this.order.run(tx, async () => {
      const layout = await this.parts.schema.ready();
      const insert = await marking;
      check(layout);
      return insert(layout, row);
    });
  }

  private check(
    { foreign, server }: Layout,
    encoded: EncodedMessage,
    row: NewRow,
    signal?: AbortSignal,
  ): void {
    if (foreign) throw foreign;
    if (signal?.aborted)
      throw publishFailure(encoded, 'PUBLISH_ABORTED', 'its signal aborted', false, signal.reason);
    // The server would end the connection.
    const bytes =
      (row.head.length + row.body.length) * (this.parts.sql.traits.sendsHex ? 2 : 1) + STATEMENT_BYTES;
    if (bytes <= server.longestStatement) return;
    const why = `its row takes ${bytes} bytes on the way to the database, whose max_allowed_packet is ${server.longestStatement}`;
    throw publishFailure(encoded, 'PUBLISH_INVALID', why);
  }

  private async conclude(route: string, row: NewRow, inserting: Promise<Insertion | Doubt>): Promise<void> {
    const { waits, schema, onWritten } = this.parts;
    const what = `A publish on route ${quote(route)} has been waiting for the database, or for the lock of its key,`;
    const insertion = await waits.during(what, inserting);
    if (typeof insertion === 'object') this.doubtful.add(route, row, insertion);
    if (typeof insertion === 'object' || insertion === 'stored') return onWritten();
    if (insertion === 'ended') throw notOpen(route);
    // The tables may also have been made anew, and then the next publish succeeds.
    schema.refresh().catch(ignore);
    throw otherDatabase(route);
  }

  /** The promise that it returns is the caller's alone, so a failure that nobody awaits is still reported. */
  private follow(tx: object, published: Promise<Message>): Promise<Message> {
    const publishes = this.underWay.get(tx) ?? new Set();
    this.underWay.set(tx, publishes.add(published));
    return published.finally(() => publishes.delete(published));
  }
}

function notOpen(route: string): AmqpError {
  return new AmqpError(
    'NO_TRANSACTION',
    `The outbox option of a message on route ${quote(route)} is not an open transaction, so it was not stored. ` +
      'Pass the transaction itself and not the pool, and await the publish before the transaction ends.',
  );
}

function otherDatabase(route: string): AmqpError {
  return new AmqpError(
    'NO_TRANSACTION',
    `The transaction of a message on route ${quote(route)} is on another database than the outbox that this broker ` +
      'relays, so the message was not stored. Give each database a broker of its own.',
  );
}
