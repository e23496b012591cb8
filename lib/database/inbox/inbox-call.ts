import { quote } from '../../common/text.js';
import { ignore } from '../../common/thrown.js';
import { deferred } from '../../common/waiting.js';
import { narrowTo, type TrackedDelivery } from '../../consuming/delivery/delivery.js';
import { describeMessage } from '../../pipeline/describe-message.js';
import type { DatabaseAdapter } from '../adapter.js';
import { ANSWER_TIMEOUT, answered } from '../sql-client.js';
import type { Schema } from '../tables/schema.js';
import { ClaimScope } from './claim-value.js';
import { committedEarly, nestedLeftOpen, notATransaction, rolledBackUnderHandler } from './errors.js';
import { GRACE, runHandler, type Run, type RunParts } from './handler-run.js';
import type { Claim, ClaimedRow, Entry, InboxTable } from './inbox-table.js';
import { guarded, TWIN_WAIT, type TransactionGuard } from './transaction-guard.js';

export interface CallParts extends RunParts {
  schema: Schema;
  table: InboxTable;
  begin: DatabaseAdapter['transaction'] | undefined;
}

export interface Call extends Run {
  entries: ReadonlyMap<TrackedDelivery, Entry>;
  /** Tells the handler from the others of its queue, if its keys are its own. */
  handlerName: string | undefined;
  timeout: number | undefined;
}

/** The database has failed, or has not answered, before the handler could begin. */
export class NotBegun extends Error {}

/** Thrown to roll back, when nothing has failed. */
class NotAcked extends Error {}

/** What is known about one transaction. */
interface Attempt {
  /** The caller has stopped waiting for the claim. */
  abandoned: boolean;
  begun: boolean;
  onBegin: () => void;
  /** Set when the transaction may have ended under the handler. */
  doubtful?: { claim: Claim; deliveries: TrackedDelivery[] };
}

/** One handler call under the inbox. */
export class InboxCall {
  /** The deliveries whose fate is still open. */
  readonly pending: Set<TrackedDelivery>;

  constructor(
    private readonly parts: CallParts,
    private readonly call: Call,
  ) {
    this.pending = new Set(call.entries.keys());
    for (const { facts } of this.pending) facts.inbox = 'uncommitted';
  }

  /**
   * A single message takes one transaction. A batch takes another if the handler has failed some of its messages:
   * their writes cannot be told from the rest, so all roll back, and the others run again without them.
   * After a rejection with `NotBegun`, it may be called again.
   */
  async run(): Promise<void> {
    while (this.pending.size > 0) await this.attempt();
  }

  private async attempt(): Promise<void> {
    const begun = deferred();
    const attempt: Attempt = { abandoned: false, begun: false, onBegin: begun.resolve };
    const committed = this.transact(attempt);
    try {
      await answered(Promise.race([begun.promise, committed]), ANSWER_TIMEOUT + TWIN_WAIT);
      for (const delivery of await committed) this.close(delivery, 'committed');
    } catch (error) {
      attempt.abandoned = true;
      if (!attempt.begun && !this.call.message.signal.aborted) throw new NotBegun('', { cause: error });
      if (await this.parkIfCommitted(attempt, error)) return;
      if (!(error instanceof NotAcked)) throw error;
    }
  }

  /** Resolves, with the deliveries that it has handled, when the transaction has committed. */
  private async transact(attempt: Attempt): Promise<TrackedDelivery[]> {
    const { sql, schema, begin } = this.parts;
    const { server, vhost } = await schema.ready();
    const scope = new ClaimScope(vhost, this.call.handlerName);
    return sql.transaction(async (tx) => {
      if (attempt.abandoned) throw new NotAcked();
      if (begin && !(await sql.isTransaction(tx))) throw notATransaction();
      return guarded(sql, server, tx, (guard) => this.handle(tx, guard, scope, attempt));
    }, begin);
  }

  private async handle(
    tx: object,
    guard: TransactionGuard,
    scope: ClaimScope,
    attempt: Attempt,
  ): Promise<TrackedDelivery[]> {
    const { table } = this.parts;
    const { timeout } = this.call;
    const firsts = this.firstOfEachId();
    const claim = await table.claim(
      tx,
      scope,
      firsts.map((delivery) => this.call.entries.get(delivery)!),
    );
    const fresh = firsts.filter((delivery) => this.rowOf(delivery, claim).finding === 'new');
    if (fresh.length > 0) await guard.beforeHandler(timeout && timeout + GRACE);
    if (attempt.abandoned) throw new NotAcked();
    for (const delivery of firsts) this.closeIfKnown(delivery, this.rowOf(delivery, claim));
    if (fresh.length === 0) return [];

    attempt.begun = true;
    attempt.onBegin();
    attempt.doubtful = { claim, deliveries: fresh };
    const earlierErrors = fresh.map(({ message }) => message.error);
    const rollBackUnlessAcked = (): void => {
      // A filter or a plug that acks a failure drops the message, and its half-done work with it.
      const failed = fresh.filter(
        (one, index) => !one.wouldAck || one.message.error !== earlierErrors[index],
      );
      for (const delivery of failed) this.close(delivery, 'none');
      if (failed.length > 0) throw new NotAcked();
    };
    const checkTransaction = async (): Promise<boolean> => {
      const intact = await guard.isIntact();
      if (intact) attempt.doubtful = undefined;
      return intact;
    };
    try {
      await this.runFor(fresh, tx, guard);
      rollBackUnlessAcked();
    } catch (error) {
      await checkTransaction().catch(ignore);
      throw error;
    }
    if (!(await checkTransaction())) throw rolledBackUnderHandler();
    await table.complete(tx, claim);
    // Check again, because the broker may have taken the deliveries back during the last statements.
    rollBackUnlessAcked();
    return fresh;
  }

  /** Of two deliveries with the same id, the second waits for the next transaction. */
  private firstOfEachId(): TrackedDelivery[] {
    const firsts = new Map<string, TrackedDelivery>();
    for (const delivery of this.pending) {
      const { id } = this.call.entries.get(delivery)!;
      if (!firsts.has(id)) firsts.set(id, delivery);
    }
    return [...firsts.values()];
  }

  private rowOf(delivery: TrackedDelivery, claim: Claim): ClaimedRow {
    return claim.rows.get(this.call.entries.get(delivery)!.id)!;
  }

  private async runFor(deliveries: TrackedDelivery[], tx: object, guard: TransactionGuard): Promise<void> {
    const { message } = this.call;
    const { depthOf, rollBackNested } = this.parts.sql.traits;
    const depthBefore = depthOf?.(tx) ?? 0;
    const nested = (): number => (rollBackNested ? depthOf!(tx) - depthBefore : 0);
    message.throwIfAborted();
    narrowTo(message, deliveries);
    for (const delivery of deliveries) delivery.message.setTx(tx);
    const decisionsBefore = deliveries.map((delivery) => delivery.message.decisions);
    try {
      await runHandler(this.parts, this.call, tx, guard);
    } catch (error) {
      // The plugs further out decide about the handler's error. An ack that it gave before it threw must not stand.
      for (const [index, { message: one, facts }] of deliveries.entries())
        if (one.decisions === decisionsBefore[index] && !message.signal.aborted) facts.inbox = 'none';
      await rollBack(nested(), () => rollBackNested!(tx));
      throw error;
    }
    if (await rollBack(nested(), () => rollBackNested!(tx))) throw nestedLeftOpen();
  }

  private closeIfKnown(delivery: TrackedDelivery, row: ClaimedRow): void {
    const { message } = delivery;
    if (row.finding === 'new') return;
    if (row.finding === 'unfinished') return this.parkAsUnfinished(delivery, row);
    if (row.finding === 'changed') {
      message.context.logger.warn(
        `${describeMessage(message)} is skipped as a duplicate, though its body differs from that of the message which ` +
          `the inbox of ${quote(message.queue)} knows by the same id or key. If they are two messages, give each its own.`,
      );
    }
    delivery.duplicate = true;
    this.close(delivery, 'none');
  }

  /** Without an answer the messages are retried, and their next claim finds the unfinished rows. */
  private async parkIfCommitted({ doubtful }: Attempt, error: unknown): Promise<boolean> {
    if (!doubtful || this.call.message.signal.aborted) return false;
    const { claim, deliveries } = doubtful;
    if (!(await answered(this.parts.table.wasCommitted(claim)).catch(() => false))) return false;
    const isOwn =
      error instanceof NotAcked || (error as { code?: unknown } | undefined)?.code === 'TRANSACTION_LOST';
    for (const delivery of deliveries)
      this.parkAsUnfinished(delivery, this.rowOf(delivery, claim), isOwn ? undefined : error);
    return true;
  }

  private parkAsUnfinished(delivery: TrackedDelivery, row: ClaimedRow, cause?: unknown): void {
    delivery.message.park(committedEarly(cause));
    // If the row stays, the first replay is parked again.
    const forget = (): Promise<void> => answered(this.parts.table.forget(row.id)).catch(ignore);
    delivery.onOutcome((outcome) => (outcome === 'park' ? forget() : undefined));
    this.close(delivery, 'none');
  }

  private close(delivery: TrackedDelivery, state: 'none' | 'committed'): void {
    delivery.facts.inbox = state;
    // An explicit ack stands even if the rest of the batch fails later.
    if (delivery.message.status === 'ack') delivery.message.ack();
    this.pending.delete(delivery);
  }
}

/** The client's own commit or rollback would end only the innermost of these. Resolves with whether there were any. */
async function rollBack(nestedTransactions: number, rollBackOne: () => Promise<unknown>): Promise<boolean> {
  for (let left = nestedTransactions; left > 0; left--) await rollBackOne().catch(ignore);
  return nestedTransactions > 0;
}
