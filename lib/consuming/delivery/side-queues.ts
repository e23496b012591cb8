import type { Connection } from '../../client/connection.js';
import { hasReplyCode } from '../../client/errors.js';
import { refusalOf, withChannel } from '../../client/with-channel.js';
import type { Log } from '../../common/log.js';
import { quote } from '../../common/text.js';
import { ignore, reasonOf } from '../../common/thrown.js';
import { delayAfter, type RetryPolicy } from '../../pipeline/retry-policy.js';
import { errorQueueArguments, errorQueueName, retryQueueName } from '../../pipeline/stored-format.js';
import { ReplyCode } from '../../protocol/frames.js';
import { isQueueQuota } from '../../rabbitmq/replies.js';
import { probeQueueType } from '../../topology/probe.js';
import type { QueueType } from '../../topology/topology.js';
import type { ConsumedQueue } from '../consumer/consumed-queue.js';
import { declareRetryQueue } from './retry-queue.js';
import { SideQueue } from './side-queue.js';

/** Later waits of a longer schedule get their queues on first need. */
const MOST_DECLARED_AHEAD = 32;
/** An app with more queues than this is on no plan with a small quota. */
const MOST_RESERVED = 20;

/** Names and declares the retry and error queues of one queue. */
export class SideQueues {
  readonly error: SideQueue;
  private readonly retries = new Map<string, { delay: number; queue: SideQueue }>();
  private reserved: Promise<void> | undefined;

  constructor(
    private readonly queue: ConsumedQueue,
    /** The side queues of all subscriptions of this broker. */
    private readonly neighbours: () => readonly SideQueues[],
    private readonly log: Log,
  ) {
    const name = errorQueueName(queue.plan.queue);
    this.error = new SideQueue(name, async (connection) => {
      const type = queue.isDescribed ? queue.type : await typeOnBroker(connection, queue.plan.queue);
      const options = { arguments: errorQueueArguments(type !== 'classic') };
      await withChannel(connection, (channel) => channel.declareQueue(name, options));
      return '';
    });
  }

  /** The retry queues of the routes' own waits, and of those that this instance has met besides. */
  get retryWaits(): number[] {
    const met = Array.from(this.retries.values(), ({ delay }) => delay);
    return [...new Set([...this.ownDelays, ...met])];
  }

  get retryQueues(): string[] {
    return this.retryWaits.map((delay) => retryQueueName(this.queue.retryBase, delay));
  }

  retry(delay: number): SideQueue {
    const name = retryQueueName(this.queue.retryBase, delay);
    const known = this.retries.get(name);
    if (known) return known.queue;
    const queue = new SideQueue(name, async (connection) => {
      await this.reserveForParking(connection);
      return declareRetryQueue(connection, { name, delay, home: this.queue }, this.log);
    });
    this.retries.set(name, { delay, queue });
    return queue;
  }

  /** Under a quota of queues, no other queue may take the place that parking will need. It never rejects. */
  async reserveForParking(connection: Connection): Promise<void> {
    const claimants = new Set([this, ...this.neighbours().slice(0, MOST_RESERVED)]);
    for (const claimant of claimants) await claimant.reserveErrorQueue(connection).catch(ignore);
  }

  /** The wait that is nearest to `delay` among those whose retry queue has taken a copy. */
  nearestDelayInUse(delay: number): number | undefined {
    const inUse = [...this.retries.values()]
      .filter(({ queue }) => queue.hasTakenCopy)
      .map((one) => one.delay);
    return inUse.sort((a, b) => Math.abs(a - delay) - Math.abs(b - delay))[0];
  }

  /** Declares those that the routes' own waits need. A queue that exists is used as it is. */
  async declareAll(connection: Connection): Promise<void> {
    const { plan, type } = this.queue;
    await this.reserveErrorQueue(connection);
    if (plan.temporary || type === 'stream') return;
    try {
      for (const delay of new Set(this.ownDelays)) await declareIfMissing(connection, this.retry(delay));
    } catch (error) {
      if (!isQueueQuota(error)) throw error;
      const what = `Not all retry queues of ${quote(plan.queue)} could be declared ahead`;
      this.log.trouble(`queue quota ${plan.queue}`, `${what}: ${reasonOf(error)}`, 'warn');
    }
  }

  private get ownDelays(): number[] {
    return this.queue.plan.handlers.flatMap(({ retry }) => (retry.inPlace ? [] : delaysOf(retry)));
  }

  private async reserveErrorQueue(connection: Connection): Promise<void> {
    this.reserved ??= declareIfMissing(connection, this.error);
    try {
      await this.reserved;
    } catch (error) {
      this.reserved = undefined;
      throw error;
    }
  }
}

async function declareIfMissing(connection: Connection, queue: SideQueue): Promise<void> {
  const refusal = await refusalOf(connection, (channel) =>
    channel.declareQueue(queue.name, { passive: true }),
  );
  if (hasReplyCode(refusal, ReplyCode.notFound)) await queue.declare(connection);
}

/** For a queue whose subscription has not got as far as asking. It throws if the queue is not there yet. */
async function typeOnBroker(connection: Connection, queue: string): Promise<QueueType> {
  await withChannel(connection, (channel) => channel.declareQueue(queue, { passive: true }));
  return probeQueueType(connection, queue);
}

function delaysOf(policy: RetryPolicy): number[] {
  const length = Math.min(policy.attempts - 1, MOST_DECLARED_AHEAD);
  return Array.from({ length }, (_, index) => delayAfter(index + 1, policy));
}
