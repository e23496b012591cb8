import { AmqpError } from '../protocol/errors.js';
import type { Wire } from './wire.js';

/**
 * Knows which deliveries of a channel are unsettled, and sends the acks of one turn of the event loop
 * in as few frames as is safe: one `multiple` ack up to the oldest unsettled delivery, single acks beyond it.
 */
export class Acks {
  /** In delivery order. */
  private readonly unsettled = new Set<number>();
  private pending: number[] = [];
  private transactional = false;

  constructor(
    private readonly wire: Wire,
    private readonly channel: number,
  ) {}

  delivered(tag: number): void {
    if (!this.transactional) this.unsettled.add(tag);
  }

  ack(tag: number, multiple: boolean): void {
    this.settle(tag, multiple);
    if (multiple || this.transactional) {
      this.flush();
      this.wire.send(this.channel, 'basic.ack', { deliveryTag: tag, multiple });
    } else if (this.pending.push(tag) === 1) {
      this.wire.defer(this.flush);
    }
  }

  /** Refuses here what the broker would answer by closing the channel. */
  settle(tag: number, multiple: boolean): void {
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
    this.pending = [];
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

  forget(): void {
    this.unsettled.clear();
    this.pending = [];
  }
}
