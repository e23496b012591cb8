import { Backoff } from '../../common/backoff.js';
import type { EventSink } from '../../common/emitter.js';
import type { Log } from '../../common/log.js';
import { quote } from '../../common/text.js';
import { reasonOf } from '../../common/thrown.js';
import { sleep } from '../../common/waiting.js';
import { describeMessage } from '../../pipeline/describe-message.js';
import { loggableReason } from '../../pipeline/loggable-error.js';
import type { FailedEvent, MessageEvent } from '../../pipeline/message-events.js';
import type { Outcome } from '../../pipeline/outcome.js';
import { AmqpError, PermanentError } from '../../protocol/errors.js';
import type { Answer as BrokerAnswer } from '../consumer/answers.js';
import type { CancelGate } from '../consumer/cancel-gate.js';
import type { ConsumedQueue } from '../consumer/consumed-queue.js';
import type { ReturnHistory } from '../consumer/return-history.js';
import { returnsOf, type ReturnPolicy } from '../consumer/return-policy.js';
import type { Copier } from './copier.js';
import type { TrackedDelivery } from './delivery.js';

/** How long a message that is requeued again is held first, so that it cannot spin. */
const REQUEUE_PAUSE = 1000;

/** What has become of a subscription's deliveries since it was created. */
export interface SubscriptionCounts {
  received: number;
  acked: number;
  retried: number;
  parked: number;
  /** Also those that were given back unstarted, at a pause or a stop. */
  requeued: number;
  rejected: number;
  /** Those among `acked` that the inbox or `deduplicate()` has skipped. */
  duplicates: number;
  /** Received, and not settled yet. */
  pending: number;
}

const COUNTED_AS = {
  ack: 'acked',
  retry: 'retried',
  park: 'parked',
  requeue: 'requeued',
  'give-back': 'requeued',
  reject: 'rejected',
  skip: 'rejected',
} as const;

/** What the broker is told in the end. After a copy it is an ack, and for a void delivery nothing. */
type Answer = BrokerAnswer | 'none';

export interface SettlerParts {
  queue: ConsumedQueue;
  copier: Copier;
  policy: ReturnPolicy;
  history: ReturnHistory;
  gate: CancelGate;
  events: EventSink<MessageEvent | FailedEvent>;
  log: Log;
  backoff: readonly number[];
}

/** Carries out the outcome of each delivery. Nothing else answers the broker. */
export class Settler {
  readonly counts = { received: 0, acked: 0, retried: 0, parked: 0, requeued: 0, rejected: 0, duplicates: 0 };

  constructor(private readonly parts: SettlerParts) {}

  /** To be called once, when its pipeline has returned or it has been withdrawn. It never throws. */
  settle(delivery: TrackedDelivery): void {
    delivery.settle();
    const succeeded = delivery.outcome === 'ack' && delivery.message.error === undefined;
    if (succeeded && !owesReply(delivery)) return this.finish(delivery, 'ack', 'ack');
    void delivery.scope.runInAsyncScope(() => this.settleOtherwise(delivery));
  }

  /**
   * Replaces a waiting delivery with a copy at the end of its queue, whose delivery count starts again.
   * Resolves with false, and leaves the delivery as it was, if the queue does not take the copy.
   */
  async renew(delivery: TrackedDelivery): Promise<boolean> {
    if (!(await this.copyToOwnQueue(delivery))) return false;
    delivery.withdraw();
    delivery.settle();
    this.finish(delivery, delivery.outcome, 'ack');
    return true;
  }

  private async settleOtherwise(delivery: TrackedDelivery): Promise<void> {
    const { facts, message, received, session } = delivery;
    const { error } = message;
    let answer: Answer | undefined;
    try {
      if (error !== undefined && !facts.voided && !facts.withdrawn)
        this.parts.events.emit({ type: 'failed', message, error });
      facts.fromStream = await this.parts.queue.isStream(received, session.channel.connection);
      // A step that gives no answer has added a fact, and the outcome is decided again.
      while (!answer) answer = await this.prepare(delivery, error);
    } catch (cause) {
      session.abandon(cause as Error);
    }
    this.finish(delivery, delivery.outcome, answer ?? 'none');
  }

  /** Does what has to come before the answer to the broker. */
  private async prepare(delivery: TrackedDelivery, error: unknown): Promise<Answer | undefined> {
    const { outcome, message } = delivery;
    if (outcome === 'void') return 'none';
    if (outcome === 'give-back') return this.giveBack(delivery);
    if (outcome === 'requeue') return this.requeue(delivery);
    if (outcome === 'retry') return this.retry(delivery, error);
    if (outcome === 'park') message.error = error ?? message.error ?? whyParked(delivery);
    if (owesReply(delivery)) return this.tellCaller(delivery);
    if (outcome === 'park') return this.park(delivery);
    return outcome === 'reject' ? this.reject(delivery) : 'ack';
  }

  private async giveBack(delivery: TrackedDelivery): Promise<Answer> {
    const { policy } = this.parts;
    const worn = policy.mustRenewToGiveBack(returnsOf(delivery.received), delivery.session.departure);
    return worn && (await this.copyToOwnQueue(delivery)) ? 'ack' : 'give-back';
  }

  private async requeue(delivery: TrackedDelivery): Promise<Answer> {
    if (delivery.received.redelivered) await sleep(REQUEUE_PAUSE, delivery.session.retired);
    this.parts.history.requeued(delivery.received);
    return 'requeue';
  }

  private async retry(delivery: TrackedDelivery, error: unknown): Promise<Answer | undefined> {
    try {
      const delay = await this.parts.copier.retry(delivery);
      delivery.message.status = 'retry';
      this.parts.events.emit({ type: 'retried', message: delivery.message, error, delay });
      return 'ack';
    } catch (cause) {
      return this.copyRefused(delivery, 'retried', cause);
    }
  }

  private async reject(delivery: TrackedDelivery): Promise<Answer | undefined> {
    try {
      return (await this.parts.copier.deadLetter(delivery)) ? 'ack' : 'dead-letter';
    } catch (cause) {
      return this.copyRefused(delivery, 'dead-lettered', cause);
    }
  }

  private copyRefused({ facts, message }: TrackedDelivery, verb: string, cause: unknown): undefined {
    if (facts.voided) return;
    this.parts.log.warn(`${describeMessage(message)} cannot be ${verb}, so it is parked: ${reasonOf(cause)}`);
    message.error ??= cause;
    facts.copyRefused = true;
  }

  /** With nowhere to put it, it stays unsettled: that neither loses it nor runs it again. */
  private async park(delivery: TrackedDelivery): Promise<Answer | undefined> {
    const { copier, events, log } = this.parts;
    const { facts, message, session } = delivery;
    const { errorQueue } = copier;
    const { error } = message;
    const backoff = new Backoff(this.parts.backoff);
    message.status = 'park';
    do {
      try {
        await copier.park(delivery, error);
        events.emit({ type: 'parked', message, error, errorQueue });
        return 'ack';
      } catch (cause) {
        if (facts.voided) return;
        delivery.obstacle = `they cannot be parked in ${quote(errorQueue)}: ${reasonOf(cause)}`;
        log.trouble(
          `park ${errorQueue}`,
          `${describeMessage(message)} cannot be parked in ${quote(errorQueue)}, and is held until it can be: ` +
            `${reasonOf(cause)} It failed with: ${loggableReason(error)}`,
        );
      }
      await sleep(backoff.next(), session.retired);
    } while (session.live);
    facts.withdrawn = true;
  }

  private async tellCaller(delivery: TrackedDelivery): Promise<undefined> {
    const { facts, message, pipeline } = delivery;
    const error = message.error ?? `The request was not answered: its status is "${facts.status}".`;
    const told = await pipeline.replier!.refuse(message, error);
    const kept = pipeline.keepsFailedRequests || error instanceof PermanentError;
    delivery.replied = true;
    facts.callerHasError = told && delivery.handlerThrew && !kept;
    if (facts.status === 'park' && delivery.outcome === 'ack')
      message.context.failures.settled(message, error, 'answered', 'failed, and its caller has been told');
  }

  private async copyToOwnQueue(delivery: TrackedDelivery): Promise<boolean> {
    const { copier, gate, log, policy } = this.parts;
    const queue = quote(delivery.session.queue);
    const returns = returnsOf(delivery.received);
    try {
      await gate.renew(() => copier.renew(delivery));
    } catch (cause) {
      const what = `Messages of ${queue} have come back ${returns} times, and cannot be sent to it anew`;
      if (!delivery.facts.voided) log.trouble(`renew ${queue}`, `${what}: ${reasonOf(cause)}`);
      return false;
    }
    const what = `Messages of ${queue} have come back ${returns} times without running`;
    const remedy =
      'To keep them from the delivery limit they go to the end of the queue, and later ones overtake them.';
    if (policy.ordered) log.trouble(`renewed ${queue}`, `${what}. ${remedy}`, 'warn');
    return true;
  }

  private finish(delivery: TrackedDelivery, outcome: Outcome, answer: Answer): void {
    const listening = delivery.conclude(outcome);
    if (listening) void listening.then(() => this.answer(delivery, outcome, answer));
    else this.answer(delivery, outcome, answer);
  }

  private answer(delivery: TrackedDelivery, outcome: Outcome, answer: Answer): void {
    const { queue, events, history } = this.parts;
    const { session, received, message } = delivery;
    if (outcome === 'void' || answer === 'none' || delivery.facts.voided) return delivery.end();
    if (answer === 'ack') queue.position.finished(received);
    if (answer === 'ack' && outcome !== 'give-back') history.forget(received);
    // A stream takes no nack, and needs none.
    if (answer !== 'give-back' || !delivery.facts.fromStream)
      session.answers.add(received.deliveryTag, answer);
    delivery.end();
    this.counts[COUNTED_AS[outcome]]++;
    if (delivery.duplicate && outcome === 'ack') this.counts.duplicates++;
    if (events.observed) events.emit({ type: 'settled', message });
  }
}

function owesReply({ pipeline, replied, message }: TrackedDelivery): boolean {
  return pipeline.replier !== undefined && !replied && Boolean(message.replyTo);
}

/** For a message that has asked to run again, and has given no error. */
function whyParked({ facts, message }: TrackedDelivery): AmqpError | undefined {
  if (facts.status === 'park') return undefined;
  if (facts.fromStream)
    return new AmqpError('NOT_RETRYABLE', 'A message from a stream cannot be retried or requeued.');
  return new AmqpError(
    'NO_ATTEMPTS_LEFT',
    `retry() was called on the last of ${message.retryPolicy.attempts} attempts.`,
  );
}
