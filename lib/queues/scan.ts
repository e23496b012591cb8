import type { Channel } from '../client/channel.js';
import type { Connection } from '../client/connection.js';
import type { Delivery } from '../client/delivery.js';
import { Fifo } from '../common/fifo.js';
import { quote } from '../common/text.js';
import { ignore } from '../common/thrown.js';
import { deferred, within } from '../common/waiting.js';
import { giveBackAtOnce, giveBackInOrder, type Held } from './give-back.js';
import { QueueError } from './queue-error.js';
import type { ResolvedQueue } from './resolved-queue.js';
import { PATIENCE, traitsOf, type Traits } from './traits.js';
import { QUORUM_BURST } from '../rabbitmq/quorum-queue.js';
import type { Unlock } from './look-locks.js';

const CLASSIC_BURST = 200;
/**
 * A `get` is a round trip, and a quorum queue slows down with each message that a `get` holds. After this many
 * gets, the library's error queues are read in pages, with one consumer for each page. A page has at most as many
 * messages as the scan has already read.
 */
const MOST_GETS = 8;
const PAGE_MESSAGES = 1000;
const PAGE_BYTES = 8 * 1024 * 1024;

export interface ScanOptions {
  /**
   * The look may count as a delivery of each message: the scan will give nothing back, or the caller accepts that cost.
   */
  mayCount: boolean;
  /** The scan only takes a message, as a consumer would, and does not wait for other looks to end. */
  withoutLock?: boolean;
  /** Ends the wait for the lock. */
  signal?: AbortSignal | undefined;
}

/**
 * One pass over the messages that a queue holds at the start. The scan leaves each message that it has read unacked,
 * so that the broker hands out the next, and keeps only the tag. `close` gives back every message that was not removed.
 */
export class Scan {
  private readonly held: Held = new Map();
  private left: number;
  private removed = 0;
  private readonly page = new Fifo<Delivery>();
  private pages = 0;
  private largestBody = 1;
  /** Whether the next message may be one that an earlier look gave back. */
  private amongReturned = false;

  private constructor(
    readonly connection: Connection,
    private readonly channel: Channel | undefined,
    private readonly resolved: ResolvedQueue,
    readonly total: number,
    /** How many more messages the queue has, which the broker holds back after an earlier look. */
    readonly heldBack: number,
    private readonly traits: Traits,
    private readonly unlock: Unlock | undefined,
  ) {
    this.left = total;
  }

  static async open(resolved: ResolvedQueue, { mayCount, withoutLock, signal }: ScanOptions): Promise<Scan> {
    const { queue } = resolved;
    const connection = await resolved.connect();
    const unlock = withoutLock ? undefined : await resolved.lock(connection, signal);
    try {
      const { messageCount, consumerCount } = await resolved.count(connection);
      const heldBack = withoutLock ? 0 : await resolved.countHeldBack(connection, messageCount);
      if (resolved.parked && messageCount === 0) {
        const traits = { quorum: false, ours: false, consumed: false };
        return new Scan(connection, undefined, resolved, 0, heldBack, traits, unlock);
      }
      const traits = await traitsOf(resolved, connection, consumerCount);
      if (traits.quorum && !traits.ours && !mayCount) throw spendsDeliveries(queue);
      return new Scan(
        connection,
        await connection.openChannel(),
        resolved,
        messageCount,
        heldBack,
        traits,
        unlock,
      );
    } catch (error) {
      await unlock?.();
      throw error;
    }
  }

  /** How many messages may be removed between two calls of `next`. */
  get burst(): number {
    if (this.traits.ours) return PAGE_MESSAGES;
    return this.traits.quorum ? QUORUM_BURST : CLASSIC_BURST;
  }

  private get queue(): string {
    return this.resolved.queue;
  }

  async next(): Promise<Delivery | undefined> {
    if (this.left === 0) return undefined;
    const { page, traits } = this;
    const channel = this.channel!;
    const inPages = traits.ours && !traits.consumed && this.total - this.left >= MOST_GETS;
    if (!channel.isOpen) page.drain();
    if (page.length === 0 && inPages) await this.takePage(channel);
    const delivery = page.shift() ?? (await this.takeOne(channel));
    this.left = delivery ? this.left - 1 : 0;
    if (!delivery) return undefined;
    this.largestBody = Math.max(this.largestBody, delivery.body.length);
    this.amongReturned = delivery.redelivered;
    return delivery;
  }

  remove(deliveryTag: number): void {
    this.held.delete(deliveryTag);
    this.removed++;
    this.channel!.ack(deliveryTag);
  }

  /** Resolves with the error that ended the channel early, if any: then the last removals may not have counted. */
  async close(): Promise<Error | undefined> {
    const { channel } = this;
    try {
      if (!channel) return await this.noteHeldBack(0, 0);
      // If giving back fails, closing the channel returns the remaining messages.
      if (this.traits.quorum) await this.leaveQuorumQueue(channel).catch(ignore);
      else if (!this.traits.consumed) await giveBackAtOnce(channel, this.queue, this.held).catch(ignore);
      const closedEarly = !channel.isOpen;
      await channel.close();
      return (
        (await channel.closed) ?? (closedEarly ? new Error('The broker has been shut down.') : undefined)
      );
    } finally {
      await this.unlock?.();
    }
  }

  private async takeOne(channel: Channel): Promise<Delivery | null> {
    const delivery = await channel.get(this.queue);
    if (delivery) this.held.set(delivery.deliveryTag, undefined);
    return delivery;
  }

  /** The page stays short if someone else takes the messages. */
  private async takePage(channel: Channel): Promise<void> {
    const fitting = Math.ceil(PAGE_BYTES / this.largestBody);
    const size = Math.min(this.left, this.total - this.left, PAGE_MESSAGES, fitting);
    const number = ++this.pages;
    const full = deferred();
    await channel.qos(size);
    const consumer = await channel.consume(this.queue, (delivery) => {
      this.held.set(delivery.deliveryTag, number);
      this.page.push(delivery);
      if (this.page.length === size) full.resolve();
    });
    await within(PATIENCE, full.promise, ignore);
    await channel.cancel(consumer);
  }

  private async leaveQuorumQueue(channel: Channel): Promise<void> {
    const { held, traits } = this;
    // A closing channel forgets some acks of a long burst. Two gets, which each wait for the queue, ensure that the
    // acks are sent.
    const acksMayLag = traits.ours && this.removed > QUORUM_BURST;
    for (let calls = acksMayLag ? 2 : 0; calls > 0; calls--) {
      const delivery = await this.takeOne(channel);
      if (delivery) this.page.push(delivery);
    }
    if (held.size === 0) return this.noteHeldBack(this.total - this.removed, 0);
    // The queue serves returned messages first. Take all that an earlier look gave back, or they would get ahead of the
    // held messages.
    while (traits.ours && this.amongReturned && (await this.next()));
    const { before, after } = await giveBackInOrder(channel, this.queue, held, !traits.consumed);
    await this.noteHeldBack(after, after === before && !traits.consumed ? held.size : 0);
  }

  private async noteHeldBack(ready: number, afterThisLook: number): Promise<undefined> {
    const { resolved, connection } = this;
    const missing = this.heldBack + afterThisLook;
    if (missing > 0 && resolved.mayHoldBack(connection))
      await resolved.access.heldBack.record(connection, resolved.queue, ready, missing);
  }
}

function spendsDeliveries(queue: string): QueueError {
  return new QueueError(
    'LOOK_SPENDS_DELIVERIES',
    `${quote(queue)} is a quorum queue, where a look can count as a delivery of each message: past the ` +
      "queue's delivery limit (20 by default from RabbitMQ 4.0) the broker drops it, and past maxDeliveries " +
      'it is parked. To look anyway, set spendDeliveries: true.',
  );
}
