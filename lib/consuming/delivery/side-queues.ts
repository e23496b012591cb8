import { withChannel } from '../../client/channel.js';
import type { Connection } from '../../client/connection.js';
import { hasReplyCode } from '../../client/errors.js';
import { delayAfter, type RetryPolicy } from '../../pipeline/retry-policy.js';
import {
  errorQueueArguments,
  errorQueueName,
  retryQueueArguments,
  retryQueueName,
} from '../../pipeline/stored-format.js';
import type { FieldTable } from '../../protocol/field.js';
import { ReplyCode } from '../../protocol/frames.js';
import type { ConsumedQueue } from '../consumer/consumed-queue.js';

/** Later waits of a longer schedule get their queues on first need. */
const MOST_DECLARED_AHEAD = 32;

/** A retry or error queue. */
export interface SideQueue {
  name: string;
  /** Calls that overlap share one declaration. */
  declare(connection: Connection): Promise<void>;
}

/** Names and declares the retry and error queues of one queue. */
export class SideQueues {
  readonly error: SideQueue;
  private readonly declaring = new Map<string, Promise<void>>();
  private readonly delaysMet = new Set<number>();

  constructor(private readonly queue: ConsumedQueue) {
    this.error = this.sideQueue(errorQueueName(queue.plan.queue), false, errorQueueArguments);
  }

  /** The retry queues of the routes' own waits, and of those that this instance has met besides. */
  get retryQueues(): string[] {
    const { plan, retryBase } = this.queue;
    const delays = new Set([...plan.handlers.flatMap(({ retry }) => delaysOf(retry)), ...this.delaysMet]);
    return Array.from(delays, (delay) => retryQueueName(retryBase, delay));
  }

  retry(delay: number): SideQueue {
    this.delaysMet.add(delay);
    const { name, retryBase, plan, declared, listedArguments } = this.queue;
    // Only a quorum queue keeps a message that is refused when its wait ends.
    const mayRefuse = listedArguments['x-overflow'] === 'reject-publish' && !declared?.exclusive;
    return this.sideQueue(retryQueueName(retryBase, delay), plan.temporary, (quorum) =>
      retryQueueArguments(name, delay, quorum || mayRefuse),
    );
  }

  /** Declares those that the routes' own waits need. One that exists is used as it is. */
  async declareAll(connection: Connection): Promise<void> {
    const { plan } = this.queue;
    const retries = !plan.temporary && (await this.queue.type(connection)) !== 'stream';
    const delays = new Set(retries ? plan.handlers.flatMap(({ retry }) => delaysOf(retry)) : []);
    for (const sideQueue of [this.error, ...Array.from(delays, (delay) => this.retry(delay))]) {
      try {
        await withChannel(connection, (channel) => channel.declareQueue(sideQueue.name, { passive: true }));
      } catch (error) {
        if (hasReplyCode(error, ReplyCode.notFound)) await sideQueue.declare(connection);
        else if (!hasReplyCode(error, ReplyCode.accessRefused)) throw error;
      }
    }
  }

  private sideQueue(
    name: string,
    exclusive: boolean,
    argumentsFor: (quorum: boolean) => FieldTable,
  ): SideQueue {
    const declareNow = async (connection: Connection): Promise<void> => {
      const args = argumentsFor((await this.queue.type(connection)) !== 'classic');
      await withChannel(connection, (channel) => channel.declareQueue(name, { exclusive, arguments: args }));
    };
    const declare = (connection: Connection): Promise<void> => {
      const declared =
        this.declaring.get(name) ?? declareNow(connection).finally(() => this.declaring.delete(name));
      this.declaring.set(name, declared);
      return declared;
    };
    return { name, declare };
  }
}

function delaysOf(policy: RetryPolicy): number[] {
  const length = Math.min(policy.attempts - 1, MOST_DECLARED_AHEAD);
  return Array.from({ length }, (_, index) => delayAfter(index + 1, policy));
}
