import { ignore } from '../../common/thrown.js';
import { deferred, within } from '../../common/waiting.js';
import { narrowTo, type TrackedDelivery } from '../../consuming/delivery/delivery.js';
import { PermanentError } from '../../protocol/errors.js';
import type { Message } from '../../pipeline/message.js';
import type { Step } from '../../pipeline/plug.js';
import type { AsyncContext, InboxTransaction } from '../../publishing/async-context.js';
import type { DatabaseAdapter } from '../adapter.js';
import type { OutboxWriter } from '../outbox/outbox-writer.js';
import type { Schema } from '../schema.js';
import type { SqlClient } from '../sql-client.js';
import type { InboxTable } from './inbox-table.js';

/** How long a handler whose signal has aborted may take to return, before its connection is ended. */
const GRACE = 1000;

export interface CallParts {
  sql: SqlClient;
  schema: Schema;
  table: InboxTable;
  writer: OutboxWriter;
  asyncContext: AsyncContext;
  begin: DatabaseAdapter['transaction'] | undefined;
}

export interface Call {
  /** One message, or the stand-in for a batch. */
  message: Message;
  handler: Step;
  ids: ReadonlyMap<TrackedDelivery, string>;
  /** Is given each run of the handler, to time it. The promise never rejects. */
  watch: (running: Promise<void>) => void;
}

/** Thrown to roll back, when nothing has failed. */
class NotAcked extends Error {}

/** One handler call under the inbox. */
export class InboxCall {
  /** The deliveries whose fate is still open. */
  private readonly pending: Set<TrackedDelivery>;

  constructor(
    private readonly parts: CallParts,
    private readonly call: Call,
  ) {
    this.pending = new Set(call.ids.keys());
  }

  /**
   * A single message takes one transaction. A batch takes another if the handler has failed some of its messages:
   * their writes cannot be told from the rest, so all roll back, and the others run again without them.
   */
  async run(): Promise<void> {
    const { sql, schema, begin } = this.parts;
    for (const { facts } of this.pending) facts.inbox = 'uncommitted';
    await schema.ready();
    while (this.pending.size > 0) {
      try {
        const handled = await sql.transaction((tx) => this.handle(tx), begin);
        for (const delivery of handled) this.close(delivery, 'committed');
      } catch (error) {
        if (!(error instanceof NotAcked)) throw error;
      }
    }
  }

  /** Resolves, with the deliveries that it has handled, if the transaction is to commit. */
  private async handle(tx: object): Promise<TrackedDelivery[]> {
    const { table, writer } = this.parts;
    // Of two with the same id, the second waits for the next transaction.
    const firsts = new Map<string, TrackedDelivery>();
    for (const delivery of this.pending) {
      const id = this.call.ids.get(delivery)!;
      if (!firsts.has(id)) firsts.set(id, delivery);
    }
    const claim = await table.claim(tx, [...firsts.keys()]);
    for (const [id, delivery] of firsts) if (!claim.ids.has(id)) this.close(delivery, 'none');
    const fresh = [...firsts.values()].filter((delivery) => this.pending.has(delivery));
    if (fresh.length === 0) return [];

    const earlierErrors = fresh.map(({ message }) => message.error);
    const rollBackUnlessAcked = (): void => {
      // A filter or a plug that acks a failure drops the message, and its half-done work with it.
      const failed = fresh.filter(
        (one, index) => !one.wouldAck || one.message.error !== earlierErrors[index],
      );
      for (const delivery of failed) this.close(delivery, 'none');
      if (failed.length > 0) throw new NotAcked();
    };
    const transaction: InboxTransaction = { outbox: writer, tx, ended: false };
    try {
      await this.runHandler(transaction, fresh);
    } finally {
      transaction.ended = true;
    }
    rollBackUnlessAcked();
    if (!(await table.stillHolds(tx, claim))) throw transactionLost();
    // Again, as the broker may have taken them back during that query.
    rollBackUnlessAcked();
    return fresh;
  }

  private async runHandler(transaction: InboxTransaction, deliveries: TrackedDelivery[]): Promise<void> {
    const { asyncContext, writer } = this.parts;
    const { message, handler, watch } = this.call;
    const { tx } = transaction;
    message.throwIfAborted();
    narrowTo(message, deliveries);
    for (const delivery of deliveries) delivery.message.setTx(tx);
    const decisionsBefore = deliveries.map((delivery) => delivery.message.decisions);

    const running = (async () => {
      try {
        await asyncContext.run({ ...asyncContext.current, inbox: transaction }, handler, message);
      } finally {
        await writer.written(tx);
      }
    })();
    const returned = running.then(ignore, ignore);
    watch(returned);
    await untilAborted(returned, message.signal);
    if (message.signal.aborted) {
      transaction.ended = true;
      await this.shutOut(tx, returned);
      message.throwIfAborted();
    }

    try {
      await running;
    } catch (error) {
      // The plugs further out decide about its error. An ack that the handler gave before it threw must not stand.
      for (const [index, { message, facts }] of deliveries.entries())
        if (message.decisions === decisionsBefore[index]) facts.inbox = 'none';
      throw error;
    }
  }

  /**
   * A handler cannot be stopped. After a plain rollback, its further statements would each commit on their own, or
   * land in the next transaction of that connection. So the connection is ended under one that runs on.
   */
  private async shutOut(tx: object, returned: Promise<void>): Promise<void> {
    const { sql } = this.parts;
    const hasReturned = returned.then(() => true);
    if (await within(GRACE, hasReturned, () => false)) return;
    // A transaction in which a statement has failed would refuse the next one.
    await sql.execute(tx, 'ROLLBACK AND CHAIN').catch(ignore);
    await sql.execute(tx, sql.dialect.killSession).catch(ignore);
    // If the server would not end it, it has to be kept from others for as long as the handler runs.
    await sql.execute(tx, 'SELECT 1').then(() => returned, ignore);
  }

  private close(delivery: TrackedDelivery, state: 'none' | 'committed'): void {
    delivery.facts.inbox = state;
    // Said aloud, an ack outlasts a later failure of the rest of its batch.
    if (delivery.message.status === 'ack') delivery.message.ack();
    this.pending.delete(delivery);
  }
}

async function untilAborted(work: Promise<void>, signal: AbortSignal): Promise<void> {
  if (signal.aborted) return;
  const aborted = deferred();
  const onAbort = (): void => aborted.resolve();
  signal.addEventListener('abort', onAbort);
  await Promise.race([work, aborted.promise]);
  signal.removeEventListener('abort', onAbort);
}

/** Not retried, since what the handler wrote afterwards has been committed, and would be written twice. */
function transactionLost(): PermanentError {
  return new PermanentError(
    'Its transaction was rolled back while the handler ran, as MySQL does at a deadlock, and the handler went on. ' +
      'What it wrote after that has been committed on its own. Let such an error leave the handler.',
    { code: 'TRANSACTION_LOST' },
  );
}
