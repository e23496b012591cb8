import { clearTimeout, setTimeout } from 'node:timers';
import { AmqpError } from '../protocol/errors.js';
import type { CallHooks } from './call-queue.js';
import type { Wire } from './wire.js';

/** How long an ack may wait for others, while the broker does not need it to send more. */
const LINGER = 5;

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
  /** Acks may linger while the broker waits for fewer than this many. At 0 they leave in the same turn. */
  slack = 0;
  /** In delivery order. */
  private readonly unsettled = new Set<number>();
  private pending: number[] = [];
  private due = false;
  private lingering: NodeJS.Timeout | undefined;
  private transactional = false;
  private lastDelivered = 0;
  /** The deliveries up to this tag were given back by `basic.recover`. */
  private recoveredUpTo = -1;

  constructor(
    private readonly wire: Wire,
    private readonly channel: number,
  ) {}

  delivered(tag: number): void {
    this.lastDelivered = tag;
    if (!this.transactional) this.unsettled.add(tag);
    if (this.pending.length > 0) this.schedule();
  }

  /** Whether the broker has taken this delivery back, and would close the channel over its ack. */
  isRecovered(tag: number): boolean {
    return tag > 0 && tag <= this.recoveredUpTo;
  }

  ack(tag: number, multiple: boolean): void {
    if (multiple || this.transactional) return this.settleNow('basic.ack', { deliveryTag: tag, multiple });
    this.settle(tag, false);
    this.pending.push(tag);
    this.schedule();
  }

  private schedule(): void {
    if (this.due) return;
    this.due = this.pending.length + this.unsettled.size >= this.slack;
    if (this.due) this.wire.defer(this.flush);
    else this.lingering ??= setTimeout(this.flush, LINGER);
  }

  settleNow(method: 'basic.ack' | 'basic.nack' | 'basic.reject', fields: Settlement): void {
    // First, while these deliveries still count as unsettled: a batched ack must not come to cover them.
    this.flush();
    this.settle(fields.deliveryTag, fields.multiple);
    this.wire.send(this.channel, method, fields);
  }

  /** Refuses here what the broker would answer by closing the channel. */
  private settle(tag: number, multiple: boolean): void {
    if (this.transactional) return;
    const all = multiple && tag === 0;
    if (!all && !this.unsettled.delete(tag)) {
      throw new AmqpError(
        'UNKNOWN_DELIVERY',
        `Delivery ${tag} is not waiting on this channel: it is settled already, needs no ack, or came on another.`,
      );
    }
    if (!multiple) return;
    for (const earlier of this.unsettled) if (all || earlier < tag) this.unsettled.delete(earlier);
  }

  readonly flush = (): void => {
    if (this.pending.length === 0) return;
    const { pending, channel, wire } = this;
    this.dropPending();
    const oldest = this.unsettled.values().next().value ?? Infinity;
    let upTo = 0;
    let covered = 0;
    for (const tag of pending) {
      if (tag > oldest) wire.send(channel, 'basic.ack', { deliveryTag: tag, multiple: false });
      else if (++covered && tag > upTo) upTo = tag;
    }
    if (covered > 0) wire.send(channel, 'basic.ack', { deliveryTag: upTo, multiple: covered > 1 });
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
    this.unsettled.clear();
    this.dropPending();
  }

  private dropPending(): void {
    clearTimeout(this.lingering);
    this.lingering = undefined;
    this.pending = [];
    this.due = false;
  }
}
