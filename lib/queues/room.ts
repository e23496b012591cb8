import type { Connection } from '../client/connection.js';
import { refusalOf } from '../client/with-channel.js';
import { quote } from '../common/text.js';
import { sleep } from '../common/waiting.js';
import type { FieldTable } from '../protocol/field.js';
import type { Counts } from './counting.js';

const POLL_INTERVAL = 10;
/** A queue whose limit is unknown is waited for while it has shrunk this recently, and for this long in all. */
const DRAINING_WITHIN = 1000;
const MOST_WAITING = 20_000;
const LARGEST_BATCH = 200;

export interface RoomOptions {
  connection: Connection;
  queue: string;
  arguments: FieldTable;
  /** How long a full queue may take to make room. */
  timeout: number;
  signal: AbortSignal | undefined;
  /** Resolves when the broker has every copy that was sent. */
  flush(): Promise<void>;
}

/**
 * Paces the copies for one queue. By default a full queue confirms a new message and drops its oldest, and the
 * publisher gets no sign of that. So each batch of copies is no larger than the room that a count has shown.
 */
export class Room {
  /** Whether the queue can shrink with no consumer, by its own TTL or by the `expiration` of a copy. */
  messagesExpire: boolean;
  private left = 0;
  private largestBody = 1;
  /** The queue has held this many, so a limit that a policy sets is no lower. */
  private longest = 0;
  /** How many the queue is to hold when the last batch is in, if nothing takes any. */
  private expected = 0;
  /** How often in a row it has stayed at `longest`, although more were sent. */
  private standstills = 0;
  /** How many go at once to a queue that is found empty. It grows while the consumers take them all. */
  private batch = 0;
  private waited = 0;

  constructor(private readonly options: RoomOptions) {
    this.messagesExpire = 'x-message-ttl' in options.arguments;
  }

  /** Returns a promise if the next copy has to wait. That rejects if the queue makes no room. */
  take(bodySize: number): void | Promise<void> {
    const outgrown = bodySize > this.largestBody && 'x-max-length-bytes' in this.options.arguments;
    this.largestBody = Math.max(this.largestBody, bodySize);
    if (this.left > 0 && !outgrown) return void this.left--;
    return this.find().then((room) => void (this.left = room - 1));
  }

  /** To be called when the last copy is confirmed. Throws if the queue has not kept the last batch. */
  async verify(): Promise<void> {
    const counts = this.expected > 1 && (await this.count());
    if (counts) this.assertGrown(counts);
  }

  /** AMQP counts no bytes, so each message in the queue is taken to be as large as the largest copy. */
  private get limit(): number {
    const { 'x-max-length': count, 'x-max-length-bytes': bytes } = this.options.arguments;
    const fitting = typeof bytes === 'number' ? Math.floor(bytes / this.largestBody) : Infinity;
    return Math.min(typeof count === 'number' ? count : Infinity, fitting);
  }

  private async find(): Promise<number> {
    await this.options.flush();
    const counts = await this.count();
    if (!counts) return this.limit;
    return this.limit < Infinity ? this.belowLimit(counts) : this.belowUnknownLimit(counts);
  }

  private async belowLimit(counts: Counts): Promise<number> {
    const { limit, options } = this;
    const length = await this.drainTo(limit - 1, counts, options.timeout, Infinity);
    // The other half of the room is left to other publishers.
    if (length < limit) return Math.ceil((limit - length) / 2);
    const state =
      limit === options.arguments['x-max-length']
        ? 'is at its length limit'
        : `would be at its length limit if each of its messages had ${this.largestBody} bytes, as the largest copy has`;
    throw new Error(
      `${quote(options.queue)} ${state}, and makes no room. Try again when its consumers have caught up`,
    );
  }

  /** A policy may set a limit that AMQP cannot see. The queue grows past what it has held only in small, checked steps. */
  private async belowUnknownLimit(counts: Counts): Promise<number> {
    const fellShort = counts.messageCount < this.expected;
    this.assertGrown(counts);
    const keepsUp = counts.messageCount === 0;
    this.batch = keepsUp ? Math.min(LARGEST_BATCH, this.batch + 1) : Math.min(this.batch, this.longest);
    const safe = Math.max(this.longest, this.batch);
    const since = performance.now();
    const length = await this.drainTo(safe - 1, counts, DRAINING_WITHIN, since + MOST_WAITING - this.waited);
    // A queue that has stopped draining is not waited for again.
    this.waited += length < safe ? performance.now() - since : Infinity;
    const step = fellShort ? this.standstills + 1 : Math.ceil(length / 32);
    const room = length < safe ? safe - length : step;
    this.expected = length + room;
    return room;
  }

  private assertGrown({ messageCount, consumerCount }: Counts): void {
    const fellShort = messageCount < this.expected - this.left && messageCount >= Math.max(this.longest, 1);
    this.standstills = fellShort && messageCount === this.longest ? this.standstills + 1 : 0;
    this.longest = Math.max(this.longest, messageCount);
    const nothingTakes = consumerCount === 0 && !this.messagesExpire;
    // A consumer or expiry can take just as many as were sent, but hardly four times while their number differs.
    if (fellShort && (nothingTakes || this.standstills > 3)) throw this.overflowed();
  }

  /** Resolves with the queue's length when that is `goal` or less, or has not fallen for `patience`, or at `deadline`. */
  private async drainTo(goal: number, first: Counts, patience: number, deadline: number): Promise<number> {
    let counts = first;
    let fellAt = performance.now();
    while (
      counts.messageCount > goal &&
      counts.consumerCount > 0 &&
      performance.now() < Math.min(fellAt + patience, deadline)
    ) {
      await sleep(POLL_INTERVAL, this.options.signal);
      this.options.signal?.throwIfAborted();
      const next = (await this.count()) ?? counts;
      if (next.messageCount < counts.messageCount) fellAt = performance.now();
      counts = next;
    }
    return counts.messageCount;
  }

  /** Undefined if the broker will not say. */
  private async count(): Promise<Counts | undefined> {
    const { connection, queue } = this.options;
    let counts: Counts | undefined;
    await refusalOf(
      connection,
      async (channel) => (counts = await channel.declareQueue(queue, { passive: true })),
    );
    return counts;
  }

  private overflowed(): Error {
    return new Error(
      `${quote(this.options.queue)} stays at ${this.longest} messages although more were sent. Unless they expire or are fetched, a policy limits its length, and the broker ` +
        'has dropped or dead-lettered its oldest for the last of them. Give that policy overflow: reject-publish',
    );
  }
}
