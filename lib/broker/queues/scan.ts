import { withChannel, type Channel } from '../../client/channel.js';
import type { Connection } from '../../client/connection.js';
import type { Delivery } from '../../client/delivery.js';
import { ChannelError } from '../../client/errors.js';
import { ignore } from '../../client/thrown.js';
import { errorQueueArguments, errorQueueName } from '../../pipeline/stored-format.js';
import { quote } from '../../protocol/text.js';
import type { Place } from './place.js';
import { QueueError } from './queue-error.js';

/**
 * A channel lets 32 commands be under way to a quorum queue. It sends further ones in no order, and forgets
 * them when it closes. Two bursts of this size stay below that.
 */
const QUORUM_BURST = 15;
const CLASSIC_BURST = 200;
/** How long a quorum queue may take to show messages that were given back, before their order is left to it. */
const RETURN_PATIENCE = 2000;

interface Traits {
  quorum: boolean;
  /** A quorum queue of ours, where a look costs nothing. */
  unlimited: boolean;
  /** Others take from it too, so its count says nothing about what has come back. */
  consumed: boolean;
}

/**
 * One pass over the messages that a queue holds at the start. It takes them one at a time and keeps only their
 * tags, so that the broker hands out the next; `close` gives back all that were not removed.
 */
export class Scan {
  private readonly held = new Set<number>();
  private left: number;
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
  static async open(place: Place, mayCount: boolean): Promise<Scan> {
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
    const delivery = this.left > 0 ? await this.channel!.get(this.queue) : null;
    this.left = delivery ? this.left - 1 : 0;
    if (!delivery) return undefined;
    this.held.add(delivery.deliveryTag);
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

  /** A quorum queue serves what was given back first, in the order in which it came back. */
  private async giveBackInOrder(channel: Channel): Promise<void> {
    // So what an earlier look gave back has to come out too, or it would get ahead of these.
    while (this.traits.unlimited && this.amongReturned && (await this.next()));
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
      const deadline = performance.now() + RETURN_PATIENCE;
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
