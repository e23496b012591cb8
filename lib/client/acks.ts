import { performance } from 'node:perf_hooks';
import { AmqpError } from '../protocol/errors.js';
import type { CallHooks } from './call-queue.js';
import type { Wire } from './wire.js';

/**
 * How long an ack waits for an earlier delivery to be settled, in milliseconds; at worst it waits twice as long. Behind
 * an unsettled delivery an ack needs a frame of its own, and that delivery may only be waiting for its copy's confirm.
 */
const PATIENCE = 25;
/** The broker can send for a millisecond without running out of this many. */
const AMPLE_SLACK = 100;

export interface Settlement {
  deliveryTag: number;
  multiple: boolean;
  requeue?: boolean;
}

/**
 * Knows which deliveries of a channel are unsettled, and sends acks that come close together
 * in as few frames as is safe: one `multiple` ack up to the oldest unsettled delivery, single acks beyond it.
 */
export class Acks {
  /** Acks may linger while the broker waits for fewer than this many. At 0 they leave in the same iteration of the event loop. */
  slack = 0;
  /** How many acks, nacks and rejects have been written. */
  sent = 0;
  /** Ascending. A `Set` would build a new table every few messages. */
  private unsettled: number[] = [];
  private pending: number[] = [];
  private due = false;
  private lingering = false;
  /** Since when the acks up to this tag have been held up. */
  private held = { upTo: 0, since: 0 };
  private transactional = false;
  private lastDelivered = 0;
  /** The deliveries up to this tag were given back by `basic.recover`. */
  private recoveredUpTo = -1;

  constructor(
    private readonly wire: Wire,
    private readonly channel: number,
  ) {}

  /** Whether the broker can go on delivering for a while with no further ack. */
  get hasAmpleCredit(): boolean {
    return this.slack >= AMPLE_SLACK && this.unsettled.length < this.slack;
  }

  delivered(tag: number): void {
    this.lastDelivered = tag;
    if (!this.transactional) this.unsettled.push(tag);
    if (this.pending.length > 0) this.hurryIfNeeded();
  }

  /** Whether the broker has taken this delivery back, and would close the channel over its ack. */
  isRecovered(tag: number): boolean {
    return tag > 0 && tag <= this.recoveredUpTo;
  }

  ack(tag: number, multiple: boolean): void {
    if (multiple || this.transactional) return this.settleNow('basic.ack', { deliveryTag: tag, multiple });
    this.settle(tag, false);
    this.pending.push(tag);
    this.hurryIfNeeded();
    if (!this.due) this.linger();
  }

  private linger(): void {
    if (!this.lingering) this.wire.linger(this.endLingering);
    this.lingering = true;
  }

  private readonly endLingering = (): void => {
    const oldest = this.unsettled[0] ?? Infinity;
    const behind = this.pending.filter((tag) => tag > oldest);
    this.lingering = false;
    if (behind.length === 0 || this.due || this.hasWaited(behind, oldest)) return this.flush();
    this.pending = this.pending.filter((tag) => tag < oldest);
    this.flush();
    this.pending = behind;
    this.linger();
  };

  private hasWaited(behind: readonly number[], oldest: number): boolean {
    const now = performance.now();
    if (oldest > this.held.upTo) this.held = { upTo: behind.reduce((a, b) => Math.max(a, b)), since: now };
    return now - this.held.since >= PATIENCE;
  }

  private hurryIfNeeded(): void {
    if (this.due) return;
    this.due = this.pending.length + this.unsettled.length >= this.slack;
    if (this.due) this.wire.defer(this.flush);
  }

  settleNow(method: 'basic.ack' | 'basic.nack' | 'basic.reject', fields: Settlement): void {
    // First, while these deliveries still count as unsettled: a batched ack must not come to cover them.
    this.flush();
    this.settle(fields.deliveryTag, fields.multiple);
    this.send(method, fields);
  }

  /** Refuses here what the broker would answer by closing the channel. */
  private settle(tag: number, multiple: boolean): void {
    if (this.transactional) return;
    const { unsettled } = this;
    if (multiple && tag === 0) return void unsettled.splice(0);
    const index = positionOf(tag, unsettled);
    if (unsettled[index] !== tag) {
      throw new AmqpError(
        'UNKNOWN_DELIVERY',
        `Delivery ${tag} is not waiting on this channel: it is settled already, needs no ack, or came on another.`,
      );
    }
    if (multiple) unsettled.splice(0, index + 1);
    else if (index === 0) unsettled.shift();
    else unsettled.splice(index, 1);
  }

  readonly flush = (): void => {
    if (this.pending.length === 0) return;
    const { pending } = this;
    this.dropPending();
    const oldest = this.unsettled[0] ?? Infinity;
    let upTo = 0;
    let covered = 0;
    for (const tag of pending) {
      if (tag > oldest) {
        this.send('basic.ack', { deliveryTag: tag, multiple: false });
        continue;
      }
      covered++;
      upTo = Math.max(upTo, tag);
    }
    if (covered > 0) this.send('basic.ack', { deliveryTag: upTo, multiple: covered > 1 });
  };

  /** A rollback brings settled deliveries back, so in a transaction each ack is passed on as it is. */
  enterTransactions(): void {
    this.transactional = true;
    this.forget();
  }

  /** What arrives before the reply was sent before the broker saw the request, so it is given back too. */
  readonly recoverHooks: CallHooks = {
    onSent: () => (this.recoveredUpTo = Infinity),
    onReply: () => {
      this.recoveredUpTo = this.lastDelivered;
      this.forget();
    },
  };

  forget(): void {
    this.unsettled = [];
    this.dropPending();
  }

  private send(method: 'basic.ack' | 'basic.nack' | 'basic.reject', fields: Settlement): void {
    this.sent++;
    this.wire.send(this.channel, method, fields);
  }

  private dropPending(): void {
    this.pending = [];
    this.due = false;
  }
}

/** Where `tag` is in an ascending list, or would be. */
function positionOf(tag: number, tags: readonly number[]): number {
  let low = 0;
  let high = tags.length;
  while (low < high) {
    const middle = (low + high) >>> 1;
    if (tags[middle]! < tag) low = middle + 1;
    else high = middle;
  }
  return low;
}
