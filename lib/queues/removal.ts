import type { Delivery } from '../client/delivery.js';
import { PublishError } from '../client/errors.js';
import { callSafely } from '../common/emitter.js';
import { Fifo } from '../common/fifo.js';
import { quote } from '../common/text.js';
import { reasonOf } from '../common/thrown.js';
import type { QueueCopy } from './copies.js';
import { QueueError } from './queue-error.js';
import type { ResolvedQueue } from './resolved-queue.js';
import { Room } from './room.js';
import { Scan } from './scan.js';

/** How many bytes of copies may wait for their confirms. */
const MOST_BYTES = 8 * 1024 * 1024;

/** Follows a `delete`, `moveTo` or `replay`, or stops it early. */
export interface RemovalOptions {
  /** Stop after this many messages have been chosen. @default all */
  limit?: number;
  /** Stops at the next message. The call rejects with a `QueueError` that has the `count` so far. */
  signal?: AbortSignal;
  /** Called after each message that is removed, with their number so far. */
  onProgress?: (count: number) => void;
}

/** What becomes of a message: it stays, is deleted, or is removed once a copy is safe elsewhere. */
export type Verdict = 'keep' | 'delete' | QueueCopy;

type Judge = (delivery: Delivery, scan: Scan) => Promise<Verdict>;

/** Removes messages in one scan. */
export class Removal {
  private count = 0;
  /** Oldest first. None of them rejects. */
  private readonly copying = new Fifo<{ size: number; done: Promise<void> }>();
  private bytes = 0;
  private readonly rooms = new Map<string, Room>();
  private failure: { cause: unknown } | undefined;
  /** Whether a message that is still here may also have a copy. */
  private inDoubt = false;

  constructor(
    private readonly resolved: ResolvedQueue,
    private readonly verb: 'deleted' | 'moved' | 'replayed',
    private readonly options: RemovalOptions,
  ) {}

  /** Resolves with the number of messages that were removed. */
  async run(mayCount: boolean, judge: Judge): Promise<number> {
    const { signal } = this.options;
    const scan = await Scan.open(this.resolved, { mayCount, signal }).catch((error: unknown) => {
      throw signal?.aborted && error === signal.reason ? this.interruption(error) : error;
    });
    try {
      await this.goThrough(scan, judge);
      await this.flush();
      if (!this.failure) for (const room of this.rooms.values()) await room.verify();
    } catch (cause) {
      this.failure ??= { cause };
    }
    await this.flush();
    const lost = await scan.close();
    if (lost) this.failure ??= { cause: lost };
    this.inDoubt ||= lost !== undefined && this.count > 0;
    if (this.failure) throw this.interruption(this.failure.cause);
    return this.count;
  }

  private async goThrough(scan: Scan, judge: Judge): Promise<void> {
    const { limit = Infinity, signal } = this.options;
    for (let chosen = 0; chosen < limit && !this.failure;) {
      signal?.throwIfAborted();
      const delivery = await scan.next();
      if (!delivery) break;
      const verdict = await judge(delivery, scan);
      if (verdict === 'keep') continue;
      chosen++;
      if (verdict === 'delete') this.remove(scan, delivery.deliveryTag);
      else await this.startCopy(scan, delivery, verdict);
    }
  }

  private async startCopy(scan: Scan, delivery: Delivery, copy: QueueCopy): Promise<void> {
    if (delivery.bodySkipped) throw delivery.error!;
    const room = this.rooms.get(copy.queue) ?? (await this.roomIn(scan, copy.queue));
    await room.take(delivery.body.length);
    if (this.failure) return;
    const { copying } = this;
    const size = delivery.body.length;
    copying.push({ size, done: this.copy(scan, delivery, copy) });
    this.bytes += size;
    // The first goes alone, so that a target that takes nothing costs one message a delivery, not many.
    while (copying.length >= (this.count > 0 ? scan.burst : 1) || this.bytes > MOST_BYTES) {
      const oldest = copying.shift()!;
      await oldest.done;
      this.bytes -= oldest.size;
    }
  }

  private async roomIn({ connection }: Scan, queue: string): Promise<Room> {
    const { resolved, options } = this;
    const { timeout } = resolved;
    const args = await resolved.argumentsOf(connection, queue);
    const room = new Room({
      connection,
      queue,
      arguments: args,
      timeout,
      signal: options.signal,
      flush: () => this.flush(),
    });
    this.rooms.set(queue, room);
    return room;
  }

  private async flush(): Promise<void> {
    await Promise.all(this.copying.drain().map(({ done }) => done));
    this.bytes = 0;
  }

  private async copy(scan: Scan, delivery: Delivery, copy: QueueCopy): Promise<void> {
    const { access, timeout } = this.resolved;
    try {
      await access.copies.publish(copy.body ? { ...delivery, body: copy.body } : delivery, copy, { timeout });
      this.remove(scan, delivery.deliveryTag);
    } catch (cause) {
      this.inDoubt ||= cause instanceof PublishError && cause.outcome === 'unknown';
      this.failure ??= { cause };
    }
  }

  private remove(scan: Scan, deliveryTag: number): void {
    const { onProgress } = this.options;
    scan.remove(deliveryTag);
    this.count++;
    if (onProgress) callSafely(onProgress, this.count);
  }

  private interruption(cause: unknown): QueueError {
    const { count, verb } = this;
    const doubt = verb === 'deleted' ? 'the last of these may be back' : 'some may be in both queues';
    return new QueueError(
      'QUEUE_INTERRUPTED',
      `Stopped with ${count} ${verb} from ${quote(this.resolved.queue)}: ${reasonOf(cause).replace(/\.$/, '')}. ` +
        `The other messages are still there${this.inDoubt ? `, and ${doubt}` : ''}.`,
      { cause, count },
    );
  }
}
