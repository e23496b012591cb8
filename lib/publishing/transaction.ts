import { PublishError } from '../client/errors.js';
import type { Log } from '../common/log.js';
import { ignore, sentence } from '../common/thrown.js';
import { DEFAULT_TIMEOUT } from '../config/broker-options.js';
import type { PublishOptions } from '../config/route-options.js';
import type { RouteTable } from '../config/route-table.js';
import type { Message } from '../pipeline/message.js';
import { publishFailure, type EncodedMessage } from '../pool/pending-publish.js';
import type { Pool } from '../pool/pool.js';
import { AmqpError } from '../protocol/errors.js';
import type { AsyncContext } from './async-context.js';
import { remaining, type Carrier } from './publish-context.js';
import type { Publisher } from './publisher.js';
import type { Rehearsal } from './rehearsal.js';

export interface TransactionParts {
  publisher: Publisher;
  rehearsal: Rehearsal;
  pool: Pool;
  table: RouteTable;
  asyncContext: AsyncContext;
  log: Log;
}

/**
 * Collects publishes in this process, and sends them when its work has succeeded. RabbitMQ answers a commit with ok
 * even if a quorum queue has refused a message, so they are rehearsed, and then sent with confirms.
 */
export class Transaction {
  /** Whether the transaction still takes publishes. */
  private open = true;
  private abandoned = false;
  private readonly collected: EncodedMessage[] = [];
  private readonly messages = new Set<Message>();
  /** The transaction's publishes and nested transactions. */
  private readonly steps: Promise<unknown>[] = [];

  constructor(private readonly parts: TransactionParts) {}

  /**
   * Whether a publish from code that the work has started belongs to this transaction. That stays true after the work
   * has failed, because code that is left running must not send.
   */
  governs(broker: TransactionParts): boolean {
    return broker === this.parts && (this.open || this.abandoned);
  }

  /** Runs a nested transaction. */
  join<T>(work: () => T | Promise<T>): Promise<T> {
    return this.include((async () => work())());
  }

  /** Resolves when the message has passed its pipeline. */
  publish(route: string, body: unknown, options?: PublishOptions): Promise<Message> {
    if (!this.open) return Promise.reject(this.ended());
    return this.include(this.parts.publisher.publish(route, body, options, this.collect));
  }

  async run<T>(work: () => T | Promise<T>): Promise<T> {
    const { asyncContext, pool, publisher } = this.parts;
    const { current } = asyncContext;
    let result: T;
    try {
      result = await asyncContext.run(
        { ...current, transactions: [this, ...(current?.transactions ?? [])] },
        work,
        undefined,
      );
      // A failed step fails the whole transaction, even if the work caught its error. `steps` can grow during this
      // loop.
      for (const step of this.steps) await step;
    } catch (error) {
      this.abandoned = true;
      this.drop(error);
      throw error;
    } finally {
      this.open = false;
    }
    if (this.collected.length > 0) await pool.budget.expect(this.commit());
    for (const message of this.messages) await publisher.announce(message);
    return result;
  }

  private include<T>(step: Promise<T>): Promise<T> {
    step.catch(ignore);
    this.steps.push(step);
    return step;
  }

  private ended(): AmqpError {
    const why = this.abandoned
      ? 'This publish belongs to a transaction that has failed, so it was not sent.'
      : 'This transaction has ended. Await its publishes inside the function.';
    return new AmqpError('TRANSACTION_ENDED', why);
  }

  private readonly collect: Carrier = (encoded, _deadline, message) => {
    const { budget } = this.parts.pool;
    if (!this.open) throw this.ended();
    const why = budget.refusal(encoded);
    if (why) throw publishFailure(encoded, 'PUBLISH_BUFFER_FULL', `its transaction is too large: ${why}`);
    budget.add(encoded);
    this.collected.push(encoded);
    this.messages.add(message);
  };

  private async commit(): Promise<void> {
    const { pool, table, publisher, rehearsal } = this.parts;
    const deadline = { timeout: table.defaults.outgoing.timeout ?? DEFAULT_TIMEOUT };
    const since = performance.now();
    const [first] = this.messages;
    // All messages go on one channel, which keeps their order.
    const { route } = first!;
    try {
      await rehearsal.run(this.collected, pool.confirmChannel(route).link, deadline.timeout);
    } catch (error) {
      this.drop(error);
      throw error;
    }
    const rest = remaining(deadline, since);
    const results = await Promise.allSettled(
      this.release().map(async (encoded) => publisher.confirmed.send(route, encoded, rest)),
    );
    const failures = results.flatMap((result) =>
      result.status === 'rejected' ? [result.reason as PublishError] : [],
    );
    if (failures.length > 0) throw partlySent(failures, results.length);
  }

  /**
   * Discards the messages with a warning: their publishes have resolved, so the callers may think that they were sent.
   */
  private drop(cause: unknown): void {
    this.release();
    if (this.messages.size === 0) return;
    this.parts.log.warn(
      `A transaction failed, so its ${this.messages.size} publish(es) were not sent: ${sentence(cause)}`,
    );
  }

  private release(): EncodedMessage[] {
    const collected = this.collected.splice(0);
    for (const encoded of collected) this.parts.pool.budget.remove(encoded);
    return collected;
  }
}

function partlySent(failures: readonly PublishError[], total: number): PublishError {
  const cause = failures[0]!;
  const nothingSent = failures.length === total && failures.every(({ outcome }) => outcome === 'not-sent');
  const others = failures.length < total ? ' The others have arrived.' : '';
  const message = `The transaction failed: ${failures.length} of its ${total} messages were not confirmed.${others} ${cause.message}`;
  return new PublishError(cause.code, nothingSent ? 'not-sent' : 'unknown', message, { cause });
}
