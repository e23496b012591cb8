import { clearTimeout, setTimeout } from 'node:timers';
import { withChannel } from '../client/with-channel.js';
import type { Connection } from '../client/connection.js';
import { hasReplyCode } from '../client/errors.js';
import { KeyedMutex } from '../common/keyed-mutex.js';
import { ignore } from '../common/thrown.js';
import { within } from '../common/waiting.js';
import type { ReconnectOptions } from '../pool/reconnecting-connection.js';
import { ReplyCode } from '../protocol/frames.js';
import { probeQueueType } from './probe.js';

/** Without a majority, a queue keeps its answer back for over a minute. */
const ANSWER_TIME = 5000;
/** How long the connection is kept, and what has been learnt of the queues' types. */
const KEEP_FOR = 60_000;

/**
 * RabbitMQ counts no message and no consumer for a quorum queue that is down or slow. Only a `get` tells that from an
 * empty one, and its failure closes the whole connection, so it is sent on one that nothing else uses.
 */
export class ZeroCheck {
  private readonly mutex = new KeyedMutex();
  private readonly closing = new AbortController();
  private readonly quorum = new Map<string, boolean>();
  private connection: Connection | undefined;
  private expiry: NodeJS.Timeout | undefined;

  constructor(private readonly dial: ReconnectOptions['dial']) {}

  /** The true count of a queue for which `shared` has just been told zero. Rejects if the queue does not answer. */
  async recount(shared: Connection, queue: string): Promise<number> {
    this.expiry ??= setTimeout(() => void this.mutex.run('', () => this.forget()), KEEP_FOR).unref();
    const quorum = this.quorum.get(queue) ?? (await probeQueueType(shared, queue)) === 'quorum';
    this.quorum.set(queue, quorum);
    return quorum ? this.mutex.run('', () => this.ask(queue)) : 0;
  }

  close(): Promise<void> {
    this.closing.abort();
    return this.forget();
  }

  private async ask(queue: string): Promise<number> {
    if (!this.connection?.isOpen) this.connection = await this.dial('check', this.closing.signal);
    const { connection } = this;
    const counted = countByGet(connection, queue);
    counted.catch(ignore);
    return within(ANSWER_TIME, counted, () => {
      connection.destroy();
      throw new Error(`It did not answer within ${ANSWER_TIME} ms`);
    });
  }

  private async forget(): Promise<void> {
    clearTimeout(this.expiry);
    this.expiry = undefined;
    this.quorum.clear();
    await this.connection?.close(1000);
  }
}

async function countByGet(connection: Connection, queue: string): Promise<number> {
  try {
    return await withChannel(connection, async (channel) => {
      // Asked again at the last moment, so that the get hardly ever meets a message that has just come.
      const { messageCount } = await channel.declareQueue(queue, { passive: true });
      const delivery = messageCount === 0 && (await channel.get(queue));
      if (!delivery) return messageCount;
      channel.nack(delivery.deliveryTag);
      return delivery.messageCount! + 1;
    });
  } catch (error) {
    if (!hasReplyCode(error, ReplyCode.resourceLocked)) throw error;
  }
  // A queue with a single active consumer refuses every get. That shows that it answers now, so its count is true.
  const { messageCount } = await withChannel(connection, (channel) =>
    channel.declareQueue(queue, { passive: true }),
  );
  return messageCount;
}
