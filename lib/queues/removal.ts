import type { Delivery } from '../client/delivery.js';
import { PublishError } from '../client/errors.js';
import { quote } from '../common/text.js';
import { reasonOf } from '../common/thrown.js';
import type { Copy } from './copies.js';
import { QueueError } from './queue-error.js';
import type { ResolvedQueue } from './resolved-queue.js';
import type { Scan } from './scan.js';

/** How many bytes of copies may wait for their confirms. */
const MOST_BYTES = 8 * 1024 * 1024;

/** Stops a `delete`, `moveTo` or `replay` early. */
export interface RemovalOptions {
  /** Stop after this many messages have been chosen. @default all */
  limit?: number;
  /** Stops at the next message. The call rejects with a `QueueError` that has the `count` so far. */
  signal?: AbortSignal;
}

/** What becomes of a message: it stays, is deleted, or is removed once a copy is safe elsewhere. */
export type Verdict = 'keep' | 'delete' | Copy;

/** Removes messages in one scan, and closes it. */
export class Removal {
  private count = 0;
  /** Oldest first. None of them rejects. */
  private readonly copying: { size: number; done: Promise<void> }[] = [];
  private bytes = 0;
  private failure: { cause: unknown } | undefined;
  /** Whether a message that is still here may also have a copy. */
  private inDoubt = false;

  constructor(
    private readonly place: ResolvedQueue,
    private readonly scan: Scan,
    private readonly verb: 'deleted' | 'moved' | 'replayed',
  ) {}

  /** Resolves with the number of messages that were removed. */
  async run(
    judge: (delivery: Delivery) => Promise<Verdict>,
    { limit = Infinity, signal }: RemovalOptions,
  ): Promise<number> {
    try {
      for (let chosen = 0; chosen < limit && !this.failure;) {
        signal?.throwIfAborted();
        const delivery = await this.scan.next();
        if (!delivery) break;
        const verdict = await judge(delivery);
        if (verdict === 'keep') continue;
        chosen++;
        if (verdict === 'delete') this.remove(delivery.deliveryTag);
        else await this.startCopy(delivery, verdict);
      }
    } catch (cause) {
      this.failure ??= { cause };
    }
    await Promise.all(this.copying.map(({ done }) => done));
    const lost = await this.scan.close();
    if (lost) this.failure ??= { cause: lost };
    this.inDoubt ||= lost !== undefined && this.count > 0;
    if (this.failure) throw this.interruption(this.failure.cause);
    return this.count;
  }

  private async startCopy(delivery: Delivery, copy: Copy): Promise<void> {
    if (delivery.bodySkipped) throw delivery.error!;
    const { copying } = this;
    const size = delivery.body.length;
    copying.push({ size, done: this.copy(delivery, copy) });
    this.bytes += size;
    // The first goes alone, so that a target that takes nothing costs one message a delivery, not many.
    while (copying.length >= (this.count > 0 ? this.scan.burst : 1) || this.bytes > MOST_BYTES) {
      const oldest = copying.shift()!;
      await oldest.done;
      this.bytes -= oldest.size;
    }
  }

  private async copy({ body, deliveryTag }: Delivery, { queue, properties }: Copy): Promise<void> {
    const { access, timeout } = this.place;
    const encoded = { exchange: '', routingKey: queue, properties, body, size: body.length, mandatory: true };
    try {
      await access.pool.copyChannel(queue).publish(encoded, { timeout });
      this.remove(deliveryTag);
    } catch (cause) {
      this.inDoubt ||= cause instanceof PublishError && cause.outcome === 'unknown';
      this.failure ??= { cause };
    }
  }

  private remove(deliveryTag: number): void {
    this.scan.remove(deliveryTag);
    this.count++;
  }

  private interruption(cause: unknown): QueueError {
    const { count, verb } = this;
    const doubt = verb === 'deleted' ? 'the last of these may be back' : 'some may be in both queues';
    return new QueueError(
      'QUEUE_INTERRUPTED',
      `Stopped with ${count} ${verb} from ${quote(this.place.queue)}: ${reasonOf(cause).replace(/\.$/, '')}. ` +
        `The other messages are still there${this.inDoubt ? `, and ${doubt}` : ''}.`,
      { cause, count },
    );
  }
}
