import { wentUnanswered } from '../../client/errors.js';
import { Backoff } from '../../common/backoff.js';
import type { Log } from '../../common/log.js';
import { quote } from '../../common/text.js';
import { LONGEST_TIMER, sleep } from '../../common/waiting.js';
import {
  copyProperties,
  originOf,
  parkedProperties,
  portableProperties,
  rejectedProperties,
  renewedProperties,
} from '../../pipeline/copies.js';
import { delayAfter } from '../../pipeline/retry-policy.js';
import type { ConsumedQueue } from '../consumer/consumed-queue.js';
import { failedWith, type CopySender } from './copy-sender.js';
import type { TrackedDelivery } from './delivery.js';
import type { SideQueues } from './side-queues.js';

/** A quorum queue refuses messages while it elects a leader, and that is no reason to park one. */
const ELECTION_TIME = 5000;
/** Other messages wait for a renewal, which can also be done without. */
const RENEWAL_TIMEOUT = 5000;

/** Makes the copies of one queue's deliveries. Each call resolves when the broker has the copy. */
export class Copier {
  constructor(
    private readonly queue: ConsumedQueue,
    private readonly sideQueues: SideQueues,
    private readonly sender: CopySender,
    private readonly log: Log,
    private readonly backoff: readonly number[],
  ) {}

  get errorQueue(): string {
    return this.sideQueues.error.name;
  }

  /** Resolves with the wait after which the copy comes back. */
  async retry(delivery: TrackedDelivery): Promise<number> {
    const { received, session, facts } = delivery;
    const { attempt, retryDelay, retryPolicy: policy } = delivery.message;
    const asked = typeof retryDelay === 'number' && retryDelay >= 0;
    const delay = asked ? roundUp(retryDelay) : delayAfter(attempt, policy);
    const jittered = policy.jitter > 0 && !asked;
    const wait = jittered ? Math.round(delay * (1 - Math.random() * policy.jitter)) : delay;
    const properties = copyProperties(received, session.queue, facts.freeRetry ? attempt - 1 : attempt);
    if (jittered) properties.expiration = String(wait);
    const target = this.sideQueues.retry(delay);
    await this.throughElection(delivery, () => this.sender.toSideQueue(delivery, properties, target));
    return wait;
  }

  async park(delivery: TrackedDelivery, error: unknown): Promise<void> {
    const { received, session, message } = delivery;
    const target = this.sideQueues.error;
    // All headers must fit in one frame. When they do not, the message counts for more than its explanation.
    for (const room of [4000, 100]) {
      const cause = { attemptsMade: message.attempt, error, room };
      try {
        return await this.sender.toSideQueue(
          delivery,
          parkedProperties(received, session.queue, cause),
          target,
        );
      } catch (refusal) {
        if (!failedWith(refusal, 'PUBLISH_INVALID')) throw refusal;
      }
    }
    const bare = portableProperties(received);
    for (const name of Object.keys(bare.headers)) if (name.startsWith('original-')) delete bare.headers[name];
    bare.deliveryMode = 2;
    await this.sender.toSideQueue(delivery, bare, target);
  }

  renew(delivery: TrackedDelivery): Promise<void> {
    const { queue } = delivery.session;
    const properties = renewedProperties(delivery.received, queue);
    return this.sender.send(delivery, properties, { exchange: '', routingKey: queue }, RENEWAL_TIMEOUT);
  }

  /**
   * A copy comes back with its queue's name as its key, and the broker would dead-letter it under that.
   * Resolves with false if the message is left to the broker.
   */
  async deadLetter(delivery: TrackedDelivery): Promise<boolean> {
    const { received, session } = delivery;
    const { routingKey } = originOf(received, session.queue);
    const { 'x-dead-letter-exchange': exchange, 'x-dead-letter-routing-key': ownKey } =
      this.queue.listedArguments;
    if (routingKey === received.routingKey || ownKey !== undefined) return false;
    if (typeof exchange !== 'string') {
      this.log.warnOnce(
        `dead-letter key ${session.queue}`,
        `A message of ${quote(session.queue)} was rejected after a retry, so a dead-letter exchange gets it with the key ` +
          `${quote(received.routingKey)} instead of ${quote(routingKey)}. To keep the key, list the queue in topology with its deadLetterExchange.`,
      );
      return false;
    }
    const properties = rejectedProperties(received, session.queue);
    try {
      await this.throughElection(delivery, () =>
        this.sender.send(delivery, properties, { exchange, routingKey }),
      );
      return true;
    } catch (error) {
      if (failedWith(error, 'UNROUTABLE')) return false;
      throw error;
    }
  }

  private async throughElection({ session }: TrackedDelivery, send: () => Promise<void>): Promise<void> {
    const backoff = new Backoff(this.backoff);
    let deadline: number | undefined;
    for (;;) {
      try {
        return await send();
      } catch (error) {
        const now = performance.now();
        deadline ??= now + ELECTION_TIME;
        const mayPass = failedWith(error, 'PUBLISH_NACKED', 'PUBLISH_TIMEOUT') || wentUnanswered(error);
        if (!mayPass || now >= deadline) throw error;
        await sleep(Math.min(backoff.next(), deadline - now), session.voided);
      }
    }
  }
}

/** To two significant digits, which bounds the number of retry queues. */
function roundUp(delay: number): number {
  const capped = Math.min(delay, LONGEST_TIMER);
  const step = 10 ** Math.max(0, String(Math.ceil(capped)).length - 2);
  return Math.ceil(capped / step) * step;
}
