import type { Runtime } from '../broker/runtime.js';
import { Backoff } from '../common/backoff.js';
import { quote } from '../common/text.js';
import { reasonOf } from '../common/thrown.js';
import { LONGEST_TIMER, sleep } from '../common/waiting.js';
import { describeMessage } from '../pipeline/describe-message.js';
import { delayAfter } from '../pipeline/retry-policy.js';
import { AmqpError } from '../protocol/errors.js';
import { Copier } from './copier.js';
import type { Job } from './job.js';
import type { ConsumedQueue } from './source.js';
import { offsetOf } from './stream-position.js';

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
  /** Received, and not settled yet. */
  pending: number;
}

type Outcome = Exclude<keyof SubscriptionCounts, 'received' | 'pending'>;

/** Carries out the status that a pipeline has left on a message. Nothing else answers the broker. */
export class Settler {
  readonly counts = { received: 0, acked: 0, retried: 0, parked: 0, requeued: 0, rejected: 0 };
  private readonly copier: Copier;

  constructor(
    private readonly runtime: Runtime,
    private readonly source: ConsumedQueue,
  ) {
    this.copier = new Copier(runtime, source);
  }

  /** Never throws or rejects. */
  settle(job: Job): void | Promise<void> {
    if (job.message.status === 'ack' && !job.withdrawn && !owesReply(job)) {
      this.ack(job, 'acked');
      return job.session.finish(job);
    }
    job.onSettling?.();
    return this.settleOtherwise(job)
      .catch((error: unknown) => job.session.abandon(error as Error))
      .then(() => job.session.finish(job));
  }

  private async settleOtherwise(job: Job): Promise<void> {
    const { message, session, delivery } = job;
    if (!session.channel.isOpen) return;
    if (job.withdrawn) return this.giveBack(job);
    const stream = await this.source.isStream(delivery, session.channel.connection);
    this.decide(job, stream);
    if (message.status === 'retry' && (await this.retry(job))) return;
    if (message.status === 'requeue') return this.requeue(job);
    if (owesReply(job)) await job.responder!.refuse(job);
    if (message.status === 'ack') return this.ack(job, 'acked');
    if (message.status !== 'reject') return this.park(job);
    if (stream) return this.ack(job, 'rejected');
    this.count(job, 'rejected', session.channel.reject(delivery.deliveryTag, { requeue: false }));
  }

  /** Replaces a status that cannot be carried out. */
  private decide({ message, excused }: Job, stream: boolean): void {
    const again = message.status === 'retry' || message.status === 'requeue';
    const parkFor = (code: string, why: string): void =>
      message.park(message.error ?? new AmqpError(code, why));
    if (stream) {
      if (again) parkFor('NOT_RETRYABLE', 'A message from a stream cannot be retried or requeued.');
    } else if (excused && message.status === 'park') {
      message.retry();
    } else if (message.status === 'retry' && !excused && message.attempt >= message.retryPolicy.attempts) {
      parkFor(
        'NO_ATTEMPTS_LEFT',
        `retry() was called on the last of ${message.retryPolicy.attempts} attempts.`,
      );
    }
  }

  /** False if the message has to be parked instead. */
  private async retry(job: Job): Promise<boolean> {
    const { message, session, excused } = job;
    const { attempt, error, retryDelay, retryPolicy: policy } = message;
    const asked = typeof retryDelay === 'number' && retryDelay >= 0;
    const delay = asked ? roundUp(retryDelay) : delayAfter(attempt, policy);
    const sooner =
      policy.jitter > 0 && !asked ? Math.round(delay * (1 - Math.random() * policy.jitter)) : undefined;
    try {
      await this.copier.retry(job, excused ? attempt - 1 : attempt, delay, sooner);
    } catch (cause) {
      if (!session.channel.isOpen) return true;
      this.runtime.log.warn(
        `${describeMessage(message)} cannot be retried, so it is parked: ${reasonOf(cause)}`,
      );
      message.park(error ?? cause);
      return false;
    }
    this.runtime.events.emit({ type: 'retried', message, error, delay: sooner ?? delay });
    this.ack(job, 'retried');
    return true;
  }

  /** With nowhere to put it, it stays unsettled: that neither loses it nor runs it again. */
  private async park(job: Job): Promise<void> {
    const { message, session } = job;
    const { log, events, settings } = this.runtime;
    const { errorQueue } = this.copier;
    const backoff = new Backoff(settings.backoff);
    for (;;) {
      try {
        await this.copier.park(job);
        break;
      } catch (cause) {
        if (!session.channel.isOpen) return;
        log.trouble(
          `park ${errorQueue}`,
          `${describeMessage(message)} cannot be parked in ${quote(errorQueue)}, and is held until it can be: ` +
            `${reasonOf(cause)} It failed with: ${reasonOf(message.error)}`,
        );
        await sleep(backoff.next(), session.retired);
        if (!session.live) return this.giveBack(job);
      }
    }
    events.emit({ type: 'parked', message, error: message.error, errorQueue });
    this.ack(job, 'parked');
  }

  // On RabbitMQ 4.3 a reject counts towards a delivery limit, as a failure should, and a nack does not.
  private async requeue(job: Job): Promise<void> {
    const { session, delivery } = job;
    if (delivery.redelivered) await sleep(REQUEUE_PAUSE, session.retired);
    if (!session.live) await session.cancelled;
    this.count(job, 'requeued', session.channel.reject(delivery.deliveryTag));
  }

  /** Before the cancel is confirmed it would only be delivered here again. A stream takes no nack, and needs none. */
  private async giveBack(job: Job): Promise<void> {
    const { session, delivery, message } = job;
    await session.cancelled;
    message.requeue();
    this.count(
      job,
      'requeued',
      offsetOf(delivery) !== undefined || session.channel.nack(delivery.deliveryTag),
    );
  }

  private ack(job: Job, outcome: Outcome): void {
    const answered = job.session.channel.ack(job.delivery.deliveryTag);
    if (answered) this.source.position.finished(job.delivery);
    this.count(job, outcome, answered);
  }

  private count({ message }: Job, outcome: Outcome, answered: boolean): void {
    if (!answered) return;
    const { events } = this.runtime;
    this.counts[outcome]++;
    if (events.observed) events.emit({ type: 'settled', message });
  }
}

function owesReply({ responder, replied, message }: Job): boolean {
  return responder !== undefined && !replied && Boolean(message.replyTo);
}

/** To two significant digits, which bounds the number of retry queues. */
function roundUp(delay: number): number {
  const capped = Math.min(delay, LONGEST_TIMER);
  const step = 10 ** Math.max(0, String(Math.ceil(capped)).length - 2);
  return Math.ceil(capped / step) * step;
}
