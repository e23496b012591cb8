import type { Channel } from '../client/channel.js';
import { describeTarget } from '../client/confirms.js';
import type { ReturnedMessage } from '../client/delivery.js';
import {
  ChannelError,
  ClosedError,
  hasReplyCode,
  PublishError,
  type PublishErrorCode,
} from '../client/errors.js';
import { ignore, reasonOf } from '../common/thrown.js';
import { within } from '../common/waiting.js';
import { DEFAULT_TIMEOUT } from '../config/broker-options.js';
import type { PublishOptions } from '../config/route-options.js';
import type { RouteTable } from '../config/route-table.js';
import type { Message } from '../pipeline/message.js';
import { publishFailure, type EncodedMessage } from '../pool/pending-publish.js';
import type { Pool } from '../pool/pool.js';
import { AmqpError } from '../protocol/errors.js';
import { ReplyCode } from '../protocol/frames.js';
import type { AsyncContext } from './async-context.js';
import type { Carrier } from './publish-context.js';
import type { Publisher } from './publisher.js';

export interface TransactionParts {
  publisher: Publisher;
  pool: Pool;
  table: RouteTable;
  asyncContext: AsyncContext;
}

/** Collects publishes in this process, and sends them in one AMQP transaction when its work has succeeded. */
export class Transaction {
  /** Whether it still takes publishes. */
  open = true;
  private abandoned = false;
  private readonly entries: { encoded: EncodedMessage; message: Message }[] = [];
  /** Its publishes and nested transactions. */
  private readonly parts: Promise<unknown>[] = [];
  private bytes = 0;
  private committing = false;
  private expired = false;

  constructor(private readonly owner: TransactionParts) {}

  /** Whether a publish from code that its work has started is its own. What is left running by failed work must not send. */
  governs(owner: TransactionParts): boolean {
    return owner === this.owner && (this.open || this.abandoned);
  }

  /** Runs a nested transaction. */
  join<T>(work: () => T | Promise<T>): Promise<T> {
    return this.include((async () => work())());
  }

  /** Resolves when the message has passed its pipeline. */
  publish(route: string, body: unknown, options?: PublishOptions): Promise<Message> {
    if (!this.open) {
      const why = this.abandoned
        ? 'This publish belongs to a transaction that has failed, so it was not sent.'
        : 'This transaction has ended. Await its publishes inside the function.';
      return Promise.reject(new AmqpError('TRANSACTION_ENDED', why));
    }
    return this.include(this.owner.publisher.publish(route, body, options, this.collect));
  }

  async run<T>(work: () => T | Promise<T>): Promise<T> {
    const { asyncContext, publisher } = this.owner;
    let result: T;
    try {
      result = await asyncContext.run({ ...asyncContext.current, transaction: this }, work, undefined);
      // One that failed undoes all, also if the work caught its error. The list can grow meanwhile.
      for (const part of this.parts) await part;
    } catch (error) {
      this.abandoned = true;
      throw error;
    } finally {
      this.open = false;
    }
    if (this.entries.length > 0) await this.commit();
    for (const { message } of this.entries) await publisher.announce(message);
    return result;
  }

  private include<T>(part: Promise<T>): Promise<T> {
    part.catch(ignore);
    this.parts.push(part);
    return part;
  }

  private readonly collect: Carrier = (encoded, _patience, message) => {
    if (!this.owner.pool.budget.hasRoomFor((this.bytes += encoded.size))) {
      throw publishFailure(
        encoded,
        'PUBLISH_BUFFER_FULL',
        'its transaction outgrows limits.unconfirmedBytes',
      );
    }
    this.entries.push({ encoded, message });
  };

  private async commit(): Promise<void> {
    const { pool, table } = this.owner;
    const timeout = table.defaults.outgoing.timeout ?? DEFAULT_TIMEOUT;
    const link = pool.publishers[0]!;
    pool.budget.add(this.bytes);
    try {
      await within(timeout, this.send(timeout), () => {
        this.expired = true;
        throw this.failure(
          'PUBLISH_TIMEOUT',
          `no answer within ${timeout} ms; ${link.obstacle ?? 'it is connected'}`,
        );
      });
    } catch (error) {
      throw error instanceof PublishError ? error : this.failure(codeOf(error), reasonOf(error), error);
    } finally {
      pool.budget.remove(this.bytes);
    }
  }

  private async send(timeout: number): Promise<void> {
    const connection = await this.owner.pool.publishers[0]!.ready(timeout);
    const channel = await connection.openChannel();
    const returned: ReturnedMessage[] = [];
    channel.on('return', (message) => returned.push(message));
    try {
      await this.checkQueues(channel);
      await channel.enableTransactions();
      for (const { encoded } of this.entries) {
        channel.write({ ...encoded, confirmed: ignore }, encoded.body, encoded.mandatory);
      }
      // Once this is answered the broker has accepted every publish, and nothing has taken effect yet.
      await channel.qos(0);
      if (this.expired) return;
      this.committing = true;
      await channel.commit();
    } finally {
      void channel.close();
    }
    if (!returned[0]) return;
    throw new PublishError(
      'UNROUTABLE',
      'unknown',
      `The transaction was committed, but ${returned.length} of its ${this.entries.length} messages reached no queue, ` +
        `the first of them for ${describeTarget(returned[0])}. Bind a queue, or publish with mandatory: false.`,
    );
  }

  /** The broker reports an unroutable message only after it has committed the others. */
  private async checkQueues(channel: Channel): Promise<void> {
    const direct = this.entries.filter(({ encoded }) => encoded.mandatory && encoded.exchange === '');
    for (const queue of new Set(direct.map(({ encoded }) => encoded.routingKey))) {
      const probe = await channel.connection.openChannel();
      const error = await probe
        .declareQueue(queue, { passive: true })
        .then(ignore, (thrown: unknown) => thrown);
      await probe.close();
      if (hasReplyCode(error, ReplyCode.notFound)) throw this.failure('UNROUTABLE', error.replyText, error);
    }
  }

  private failure(code: PublishErrorCode, why: string, cause?: unknown): PublishError {
    const fate = this.committing ? 'It may have been committed.' : 'None of its messages arrived.';
    const message = `The transaction failed: ${reasonOf(why).replace(/\.$/, '')}. ${fate}`;
    return new PublishError(code, this.committing ? 'unknown' : 'not-sent', message, { cause });
  }
}

function codeOf(error: unknown): PublishErrorCode {
  if (error instanceof ChannelError) return 'PUBLISH_REFUSED';
  if (error instanceof ClosedError) return 'CLOSED';
  const { code } = error as AmqpError;
  if (code === 'CONNECTION_TIMEOUT' || code === 'ANSWER_TIMEOUT') return 'PUBLISH_TIMEOUT';
  return code === 'ENCODE_FAILED' ? 'PUBLISH_INVALID' : 'PUBLISH_INTERRUPTED';
}
