import { PublishError, wentUnanswered } from '../../client/errors.js';
import { Backoff } from '../../common/backoff.js';
import type { Log } from '../../common/log.js';
import { quote } from '../../common/text.js';
import { reasonOf } from '../../common/thrown.js';
import { LONGEST_TIMER, sleep } from '../../common/waiting.js';
import {
  bareProperties,
  copyProperties,
  parkedProperties,
  rejectedProperties,
  renewedProperties,
  type CopyProperties,
} from '../../pipeline/copies.js';
import { originOf } from '../../pipeline/origin.js';
import { delayAfter } from '../../pipeline/retry-policy.js';
import { dueExchangeName, LIFETIME_HEADER } from '../../pipeline/stored-format.js';
import { declareDueExchange } from '../../publishing/due-exchange.js';
import { isQueueQuota, isUnavailableQueue } from '../../rabbitmq/replies.js';
import type { ConsumedQueue } from '../consumer/consumed-queue.js';
import type { ConsumerSession } from '../consumer/session.js';
import { failedWith, foundNoWay, type CopySender } from './copy-sender.js';
import type { TrackedDelivery } from './delivery.js';
import type { SideQueues } from './side-queues.js';

/** A quorum queue refuses messages while it elects a leader, and that is no reason to park one. */
const ELECTION_TIME = 5000;
/** Other messages wait for a renewal, which can also be done without. */
const RENEWAL_TIMEOUT = 5000;

/** A renewal that cannot reach its queue waits in the retry queue of the default first wait, which is likely to exist. */
const RENEWAL_DETOUR = 1000;

/** `delay` names the retry queue. With jitter, `wait` is shorter. */
export interface RetryWait {
  delay: number;
  wait: number;
}

/** Makes the copies of one queue's deliveries. Each call resolves when the broker has the copy. */
export class Copier {
  /** Resolves with the exchange that leads back to the queue, if there is one. */
  private dueExchange: Promise<string | undefined> | undefined;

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

  /** How long the delivery is to wait before its next attempt. */
  retryWait({ message }: TrackedDelivery): RetryWait {
    const { attempt, retryDelay, retryPolicy: policy } = message;
    const asked = typeof retryDelay === 'number' && retryDelay >= 0;
    const delay = asked ? roundUp(retryDelay) : delayAfter(attempt, policy);
    const jitter = asked ? 0 : Math.random() * policy.jitter;
    return { delay, wait: Math.round(delay * (1 - jitter)) };
  }

  /** Resolves with the wait after which the copy comes back. */
  async retry(delivery: TrackedDelivery, wanted: RetryWait): Promise<number> {
    const { received, session, facts, message } = delivery;
    const attemptsMade = facts.freeRetry ? message.attempt - 1 : message.attempt;
    const send = async (chosen: RetryWait): Promise<number> => {
      const properties = copyProperties(received, session.queue, attemptsMade);
      await this.throughElection(delivery, () => this.toRetryQueue(delivery, properties, chosen));
      return chosen.wait;
    };
    try {
      return await send(wanted);
    } catch (error) {
      const delay = isQueueQuota(error) ? this.sideQueues.nearestDelayInUse(wanted.delay) : undefined;
      if (delay === undefined) throw error;
      const what = `Retries of ${quote(session.queue)} wait ${delay} ms in place of ${wanted.delay}`;
      this.log.trouble(`queue quota ${session.queue}`, `${what}: ${reasonOf(error)}`, 'warn');
      return send({ delay, wait: delay });
    }
  }

  async park(delivery: TrackedDelivery, error: unknown): Promise<void> {
    const { received, session, message } = delivery;
    const send = (properties: CopyProperties): Promise<void> =>
      this.sender.toSideQueue(delivery, this.sideQueues.error, properties, { declaresFirst: false });
    // All headers must fit in one frame. When they do not, the message counts for more than its explanation.
    for (const room of [4000, 100]) {
      const cause = { attemptsMade: message.attempt, error, room };
      try {
        return await send(parkedProperties(received, session.queue, cause));
      } catch (refusal) {
        if (!failedWith(refusal, 'PUBLISH_INVALID')) throw refusal;
      }
    }
    const bare = bareProperties(received);
    bare.deliveryMode = 2;
    await send(bare);
  }

  /** Sends a copy straight to the end of the delivery's own queue. */
  async renew(delivery: TrackedDelivery): Promise<void> {
    const { received, session, timeLeft } = delivery;
    const { queue, channel } = session;
    const { routingKey, attemptsMade } = originOf(received, queue);
    const properties = renewedProperties(received, queue);
    // The broker may drop an expired message that has never failed. One that has failed is to be parked.
    if (timeLeft < Infinity && attemptsMade === 0)
      properties.expiration = String(Math.max(0, Math.ceil(timeLeft)));
    else setLifetime(properties, timeLeft);
    try {
      const exchange =
        routingKey !== queue && (await (this.dueExchange ??= declareDueExchange(channel.connection, queue)));
      const target = exchange ? { exchange, routingKey } : { exchange: '', routingKey: queue };
      await this.sender.send(
        delivery,
        { ...target, properties, login: channel.connection.login },
        RENEWAL_TIMEOUT,
      );
    } catch (error) {
      if (foundNoWay(error) || !(error instanceof PublishError)) this.dueExchange = undefined;
      throw error;
    }
  }

  /** Sends the copy through a retry queue, which keeps it until the delivery's own queue is there to take it. */
  renewLater(delivery: TrackedDelivery): Promise<void> {
    const properties = renewedProperties(delivery.received, delivery.session.queue);
    return this.toRetryQueue(delivery, properties, { delay: RENEWAL_DETOUR, wait: RENEWAL_DETOUR });
  }

  /**
   * The broker would dead-letter a copy with the exchange and the key by which it has come back, and not its first ones.
   * Resolves with false if the message is left to the broker.
   */
  async deadLetter(delivery: TrackedDelivery): Promise<boolean> {
    const { received, session } = delivery;
    const { routingKey } = originOf(received, session.queue);
    const { 'x-dead-letter-exchange': exchange, 'x-dead-letter-routing-key': ownKey } = this.queue.arguments;
    const hasKey = routingKey === received.routingKey;
    const isCopy = !hasKey || received.exchange === dueExchangeName(session.queue);
    // A partition has no dead-letter exchange of its own.
    const fromPartition = session.consumed !== session.queue;
    if (!fromPartition && (!isCopy || ownKey !== undefined)) return false;
    if (typeof exchange !== 'string') {
      if (fromPartition) this.warnOfPolicy(session);
      if (hasKey || fromPartition) return false;
      this.log.warnOnce(
        `dead-letter key ${session.queue}`,
        `A message of ${quote(session.queue)} was rejected after a retry, so a dead-letter exchange gets it with the key ` +
          `${quote(received.routingKey)} instead of ${quote(routingKey)}. To keep the key, let the app declare its retry queues, or list the queue in topology with its deadLetterExchange.`,
      );
      return false;
    }
    const properties = rejectedProperties(received, session.queue);
    try {
      await this.throughElection(delivery, () =>
        this.sender.send(delivery, {
          exchange,
          routingKey: typeof ownKey === 'string' ? ownKey : routingKey,
          properties,
        }),
      );
      return true;
    } catch (error) {
      if (failedWith(error, 'UNROUTABLE') || (hasKey && failedWith(error, 'PUBLISH_REFUSED'))) return false;
      throw error;
    }
  }

  private warnOfPolicy({ queue, consumed }: ConsumerSession): void {
    this.log.warnOnce(
      `dead-letter policy ${queue}`,
      `A message of ${quote(queue)} is rejected in the partition ${quote(consumed)}, which drops it. If a policy gives the ` +
        'queue a dead-letter exchange, let that policy match the partitions too.',
    );
  }

  private toRetryQueue(
    delivery: TrackedDelivery,
    properties: CopyProperties,
    { delay, wait }: RetryWait,
  ): Promise<void> {
    if (wait < delay) properties.expiration = String(wait);
    setLifetime(properties, delivery.timeLeft - wait);
    return this.sender.toSideQueue(delivery, this.sideQueues.retry(delay), properties, {
      declaresFirst: true,
    });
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
        const mayPass =
          failedWith(error, 'PUBLISH_NACKED', 'PUBLISH_TIMEOUT') ||
          wentUnanswered(error) ||
          isUnavailableQueue(error);
        if (!mayPass || now >= deadline) throw error;
        await sleep(Math.min(backoff.next(), deadline - now), session.voided);
      }
    }
  }
}

/** Dead-lettering removes `expiration`, so what is left of it travels in a header. */
function setLifetime({ headers }: CopyProperties, timeLeft: number): void {
  if (timeLeft < Infinity) headers[LIFETIME_HEADER] = Math.max(0, Math.ceil(timeLeft));
}

/** To two significant digits, which bounds the number of retry queues. */
function roundUp(delay: number): number {
  const capped = Math.min(delay, LONGEST_TIMER);
  const step = 10 ** Math.max(0, String(Math.ceil(capped)).length - 2);
  return Math.ceil(capped / step) * step;
}
