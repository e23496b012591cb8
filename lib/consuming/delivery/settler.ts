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
import type { ConsumedQueue } from '../consumer/consumed-queue.js';
import type { ReturnHistory } from '../consumer/return-history.js';
import { DEFAULT_MAX_DELIVERIES, type ReturnPolicy } from '../consumer/return-policy.js';
import { consumerTimeoutOf } from '../plan.js';
import type { Copier } from './copier.js';
import type { TrackedDelivery } from './delivery.js';
import type { InPlaceHistory } from './in-place-history.js';
import type { InPlaceWaits } from './in-place.js';
import type { Renewer } from './renewer.js';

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
  /** The deliveries among `acked` that the inbox or `deduplicate()` has skipped. */
  duplicates: number;
  /** The deliveries whose `expiration` had passed. Each also counts as parked or rejected. */
  expired: number;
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
/** A delivery that runs again in this process gets no answer yet. */
type Step = Answer | 'in-place';

export interface SettlerParts {
  queue: ConsumedQueue;
  copier: Copier;
  policy: ReturnPolicy;
  history: ReturnHistory;
  renewer: Renewer;
  waits: InPlaceWaits;
  inPlaceHistory: InPlaceHistory;
  /** Takes a delivery through its pipeline once more. */
  rerun(delivery: TrackedDelivery): void;
  events: EventSink<MessageEvent | FailedEvent>;
  log: Log;
  backoff: readonly number[];
}

/** Carries out the outcome of each delivery. Nothing else answers the broker. */
export class Settler {
  readonly counts = {
    received: 0,
    acked: 0,
    retried: 0,
    parked: 0,
    requeued: 0,
    rejected: 0,
    duplicates: 0,
    expired: 0,
  };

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
   * Resolves with false, and leaves the delivery as it was, if no queue takes the copy.
   */
  async renew(delivery: TrackedDelivery): Promise<boolean> {
    if (!(await this.parts.renewer.renew(delivery))) return false;
    delivery.withdraw();
    delivery.settle();
    this.finish(delivery, delivery.outcome, 'ack');
    return true;
  }

  private async settleOtherwise(delivery: TrackedDelivery): Promise<void> {
    const { facts, message, session } = delivery;
    const { error } = message;
    let answer: Step | undefined;
    try {
      if (error !== undefined && !facts.voided && !facts.withdrawn)
        this.parts.events.emit({ type: 'failed', message, error });
      facts.fromStream = this.parts.queue.type === 'stream';
      // A step that gives no answer has added a fact, and the outcome is decided again.
      while (!answer) answer = await this.prepare(delivery, error);
    } catch (cause) {
      session.abandon(cause as Error);
    }
    if (answer !== 'in-place') this.finish(delivery, delivery.outcome, answer ?? 'none');
  }

  /** Does what has to come before the answer to the broker. */
  private async prepare(delivery: TrackedDelivery, error: unknown): Promise<Step | undefined> {
    const { outcome, message } = delivery;
    if (outcome === 'void') return 'none';
    if (outcome === 'give-back') return this.giveBack(delivery);
    const again = outcome === 'requeue' || outcome === 'retry';
    if (again && delivery.pipeline.context.retry.inPlace) return this.runAgainInPlace(delivery, error);
    if (outcome === 'requeue') return this.requeue(delivery);
    if (outcome === 'retry') return this.retry(delivery, error);
    if (outcome === 'park') message.error = error ?? message.error ?? whyParked(delivery);
    if (owesReply(delivery)) return this.tellCaller(delivery);
    if (outcome === 'park') return this.park(delivery);
    return outcome === 'reject' ? this.reject(delivery) : 'ack';
  }

  private async giveBack(delivery: TrackedDelivery): Promise<Answer | undefined> {
    const { policy, renewer, history } = this.parts;
    const { received, session, facts, message } = delivery;
    const hasTried = facts.copyRefused && delivery.refusal !== undefined;
    const mayRenew = !hasTried && policy.mustRenewToGiveBack(received, session.departure);
    if (mayRenew && (await renewer.renew(delivery))) return 'ack';
    if (mayRenew && delivery.refusal) {
      message.error = delivery.refusal;
      Object.assign(facts, { withdrawn: false, copyRefused: true });
      return undefined;
    }
    if (policy.countsGivingBack(session.departure)) history.waited([received]);
    return 'give-back';
  }

  private async requeue(delivery: TrackedDelivery): Promise<Answer> {
    if (delivery.received.redelivered) await sleep(REQUEUE_PAUSE, delivery.session.retired);
    this.parts.history.requeued(delivery.received);
    return 'requeue';
  }

  private async retry(delivery: TrackedDelivery, error: unknown): Promise<Answer | undefined> {
    const wanted = this.parts.copier.retryWait(delivery);
    if (wanted.wait > delivery.timeLeft) return void delivery.expire();
    try {
      const delay = await this.parts.copier.retry(delivery, wanted);
      delivery.message.status = 'retry';
      this.parts.events.emit({ type: 'retried', message: delivery.message, error, delay });
      return 'ack';
    } catch (cause) {
      return this.copyRefused(delivery, 'retried', cause);
    }
  }

  private async runAgainInPlace(delivery: TrackedDelivery, error: unknown): Promise<Step | undefined> {
    const { copier, events, waits, queue } = this.parts;
    const { outcome, message, session, facts } = delivery;
    const requeues = delivery.inPlace?.requeues ?? 0;
    const wait = outcome === 'retry' ? copier.retryWait(delivery).wait : requeues > 0 ? REQUEUE_PAUSE : 0;
    if (wait > delivery.timeLeft) return void delivery.expire();
    const timeout = consumerTimeoutOf(queue.plan, queue.arguments);
    if (outcome === 'requeue' && requeues + 1 >= (queue.plan.options.maxDeliveries ?? DEFAULT_MAX_DELIVERIES))
      return this.copyRefused(
        delivery,
        'requeued',
        new AmqpError('TOO_MANY_DELIVERIES', `It has been requeued ${requeues} times (maxDeliveries).`),
      );
    if (wait > timeout / 2)
      return this.copyRefused(
        delivery,
        'retried',
        new AmqpError('NOT_RETRYABLE', `A wait of ${wait} ms in place is over half of the consumer timeout.`),
      );
    await delivery.conclude(outcome);
    if (facts.voided) return 'none';
    this.counts[outcome === 'retry' ? 'retried' : 'requeued']++;
    if (outcome === 'retry') events.emit({ type: 'retried', message, error, delay: wait });
    delivery.startOver();
    await waits.wait(delivery, wait);
    if (session.live) {
      this.parts.rerun(delivery);
    } else {
      delivery.withdraw();
      this.settle(delivery);
    }
    return 'in-place';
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
    facts.callerHasError = told && delivery.handlerThrew && (delivery.denied || !kept);
    if (facts.status === 'park' && delivery.outcome === 'ack')
      message.context.failures.settled(message, error, 'answered', 'failed, and its caller has been told');
  }

  private expired({ facts, message }: TrackedDelivery): void {
    const fate = {
      park: 'is parked',
      reject: 'is left to its dead-letter exchange, if any',
      skip: 'is dropped',
    };
    this.counts.expired++;
    message.context.failures.settled(
      message,
      undefined,
      'expired',
      `could not start before its expiration, and ${fate[facts.expiry!]}`,
    );
  }

  private finish(delivery: TrackedDelivery, outcome: Outcome, answer: Answer): void {
    const listening = delivery.conclude(outcome);
    if (listening) void listening.then(() => this.answer(delivery, outcome, answer));
    else this.answer(delivery, outcome, answer);
  }

  private answer(delivery: TrackedDelivery, outcome: Outcome, answer: Answer): void {
    const { queue, events, history, inPlaceHistory } = this.parts;
    const { session, received, message } = delivery;
    if (outcome === 'void' || answer === 'none' || delivery.facts.voided) return delivery.end();
    if (outcome === 'give-back') inPlaceHistory.remember(delivery, answer === 'ack');
    if (answer === 'ack') queue.position.finished(received);
    if (answer === 'ack' && outcome === 'give-back') history.renewed(received);
    else if (answer === 'ack') history.forget(received);
    // A stream takes no nack, and needs none.
    if (answer !== 'give-back' || !delivery.facts.fromStream)
      session.answers.add(received.deliveryTag, answer);
    delivery.end();
    this.counts[COUNTED_AS[outcome]]++;
    if (delivery.duplicate && outcome === 'ack') this.counts.duplicates++;
    if (delivery.facts.expiry && outcome !== 'give-back') this.expired(delivery);
    if (events.observed) events.emit({ type: 'settled', message });
  }
}

function owesReply({ pipeline, replied, message }: TrackedDelivery): boolean {
  return pipeline.replier !== undefined && !replied && Boolean(message.replyTo);
}

/** For a message that has asked to run again, and has given no error. */
function whyParked({ facts, message }: TrackedDelivery): AmqpError | undefined {
  if (facts.expiry)
    return new AmqpError('EXPIRED', 'Its expiration passed before its next attempt could start.');
  if (facts.status === 'park') return undefined;
  if (facts.fromStream)
    return new AmqpError('NOT_RETRYABLE', 'A message from a stream cannot be retried or requeued.');
  return new AmqpError(
    'NO_ATTEMPTS_LEFT',
    `retry() was called on the last of ${message.retryPolicy.attempts} attempts.`,
  );
}
