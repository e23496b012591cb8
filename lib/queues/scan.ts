import { withChannel, type Channel } from '../client/channel.js';
import type { Connection } from '../client/connection.js';
import type { Delivery } from '../client/delivery.js';
import { ChannelError } from '../client/errors.js';
import { quote } from '../common/text.js';
import { ignore } from '../common/thrown.js';
import { deferred, within } from '../common/waiting.js';
import { errorQueueArguments, errorQueueName } from '../pipeline/stored-format.js';
import { QueueError } from './queue-error.js';
import type { ResolvedQueue } from './resolved-queue.js';

/**
 * A channel lets 32 commands be under way to a quorum queue. It sends further ones in no order, and forgets
 * them when it closes. Two bursts of this size stay below that.
 */
const QUORUM_BURST = 15;
const CLASSIC_BURST = 200;
/** How long to wait for a quorum queue to deliver a page, or to show messages that were given back. */
const PATIENCE = 2000;
/**
 * A quorum queue keeps a consumer for each `get` that is held, and slows down with every one. So from this many
 * on, messages are taken in pages, with one consumer each.
 */
const MOST_GETS_HELD = 200;
const PAGE_MESSAGES = 500;
const PAGE_BYTES = 8 * 1024 * 1024;

interface Traits {
  quorum: boolean;
  /** A quorum queue of ours, where a look costs nothing. */
  unlimited: boolean;
  /** Others take from it too, so its count says nothing about what has come back. */
  consumed: boolean;
}

/**
 * One pass over the messages that a queue holds at the start. Of those it has passed it keeps only the
 * tags, so that the broker hands out the next; `close` gives back all that were not removed.
 */
export class Scan {
  private readonly held = new Set<number>();
  private left: number;
  private readonly page: Delivery[] = [];
  private paged = false;
  private largestBody = 1;
  /** Whether the next message may be one that an earlier look gave back. */
  private amongReturned = false;

  private constructor(
    readonly connection: Connection,
    private readonly channel: Channel | undefined,
    private readonly queue: string,
    readonly total: number,
    private readonly traits: Traits,
  ) {
    this.left = total;
  }

  /** `mayCount` says that it will give nothing back, or that the caller accepts what that costs. */
  static async open(place: ResolvedQueue, mayCount: boolean): Promise<Scan> {
    const { queue } = place;
    const connection = await place.connect();
    const { messageCount, consumerCount } = await place.count(connection);
    const traits = { quorum: false, unlimited: false, consumed: consumerCount > 0 };
    if (place.parked && messageCount === 0) return new Scan(connection, undefined, queue, 0, traits);
    traits.quorum = (await place.readableType(connection)) === 'quorum';
    traits.unlimited = traits.quorum && (await isOurErrorQueue(connection, queue));
    if (traits.quorum && !traits.unlimited && !mayCount) {
      throw new QueueError(
        'LOOK_SPENDS_DELIVERIES',
        `${quote(queue)} is a quorum queue, where a look can count as a delivery of each message: past the ` +
          "queue's delivery limit (20 by default from RabbitMQ 4.0) the broker drops it, and past maxDeliveries " +
          'it is parked. To look anyway, set spendDeliveries: true.',
      );
    }
    return new Scan(connection, await connection.openChannel(), queue, messageCount, traits);
  }

  /** How many messages may be removed between two calls of `next`. */
  get burst(): number {
    return this.traits.quorum ? QUORUM_BURST : CLASSIC_BURST;
  }

  async next(): Promise<Delivery | undefined> {
    if (this.left === 0) return undefined;
    const { page, held, traits } = this;
    const channel = this.channel!;
    if (!channel.isOpen) page.length = 0;
    if (page.length === 0 && traits.unlimited && held.size >= MOST_GETS_HELD) await this.takePage(channel);
    const delivery = page.shift() ?? (await this.takeOne(channel));
    this.left = delivery ? this.left - 1 : 0;
    if (!delivery) return undefined;
    this.largestBody = Math.max(this.largestBody, delivery.body.length);
    this.amongReturned = delivery.redelivered;
    return delivery;
  }

  remove(deliveryTag: number): void {
    this.held.delete(deliveryTag);
    this.channel!.ack(deliveryTag);
  }

  /** Resolves with the error that ended the channel early, if any: then the last removals may not have counted. */
  async close(): Promise<Error | undefined> {
    const { channel, held, traits } = this;
    if (!channel) return undefined;
    // A classic queue puts each message in its old place. If this fails, the close gives back the rest.
    if (traits.quorum && held.size > 0) await this.giveBackInOrder(channel).catch(ignore);
    const closedEarly = !channel.isOpen;
    await channel.close();
    return (await channel.closed) ?? (closedEarly ? new Error('The broker has been shut down.') : undefined);
  }

  private async takeOne(channel: Channel): Promise<Delivery | null> {
    const delivery = await channel.get(this.queue);
    if (delivery) this.held.add(delivery.deliveryTag);
    return delivery;
  }

  /** The page stays short if someone else takes the messages. */
  private async takePage(channel: Channel): Promise<void> {
    const size = Math.min(this.left, PAGE_MESSAGES, Math.ceil(PAGE_BYTES / this.largestBody));
    const full = deferred();
    this.paged = true;
    await channel.qos(size);
    const consumer = await channel.consume(this.queue, (delivery) => {
      this.held.add(delivery.deliveryTag);
      if (this.page.push(delivery) === size) full.resolve();
    });
    await within(PATIENCE, full.promise, ignore);
    await channel.cancel(consumer);
  }

  /** A quorum queue serves what was given back first, in the order in which it came back. */
  private async giveBackInOrder(channel: Channel): Promise<void> {
    // So what an earlier look gave back has to come out too, or it would get ahead of these.
    while (this.traits.unlimited && this.amongReturned && (await this.next()));
    // Acks within a page come in any number. Two calls that wait for the queue get the last of them sent.
    for (let calls = this.paged ? 2 : 0; calls > 0; calls--) await this.takeOne(channel);
    const ready = async (): Promise<number> =>
      (await channel.declareQueue(this.queue, { passive: true })).messageCount;
    const tags = [...this.held];
    let paced = !this.traits.consumed;
    let count = await ready();
    for (let start = 0; start < tags.length; start += QUORUM_BURST) {
      const burst = tags.slice(start, start + QUORUM_BURST);
      // Unlike a reject or a closed channel, a nack does not count as a failed delivery on RabbitMQ 4.3.
      for (const tag of burst) channel.nack(tag);
      const expected = count + burst.length;
      const deadline = performance.now() + PATIENCE;
      while ((count = await ready()) < expected && paced) paced = performance.now() < deadline;
    }
  }
}

/** AMQP cannot ask for a queue's arguments, but declaring it again succeeds only with the same ones. */
async function isOurErrorQueue(connection: Connection, queue: string): Promise<boolean> {
  if (!queue.endsWith(errorQueueName(''))) return false;
  try {
    const options = { arguments: errorQueueArguments(true) };
    await withChannel(connection, (channel) => channel.declareQueue(queue, options));
    return true;
  } catch (error) {
    if (error instanceof ChannelError) return false;
    throw error;
  }
}
