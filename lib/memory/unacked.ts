import type { Entry } from './backlog.js';
import type { Subscriber } from './consumers.js';
import type { Queue } from './queue.js';
import { precondition } from './refusal.js';

export interface UnackedMessage {
  readonly tag: number;
  readonly queue: Queue;
  readonly entry: Entry;
  /** The consumer whose prefetch the delivery uses up. There is none after `basic.get`. */
  readonly consumer: Subscriber | undefined;
  /** How long the delivery may be held, and the real time at which it is overdue. */
  readonly timeout: number;
  readonly dueAt: number;
  /** Whether the queue took the message back after the timeout. Settling then only shows that the consumer is alive. */
  reclaimed: boolean;
}

/** The deliveries of one channel that wait to be settled. */
export class Unacked {
  private readonly byTag = new Map<number, UnackedMessage>();
  /** No smaller tag is held. Scanning from here visits each tag once, however many are held. */
  private lowest = 1;

  add(delivery: UnackedMessage): void {
    if (this.byTag.size === 0 || delivery.tag < this.lowest) this.lowest = delivery.tag;
    this.byTag.set(delivery.tag, delivery);
  }

  /** Removes what an ack, nack or reject refers to, and returns those deliveries, oldest first. */
  take(tag: number, multiple: boolean): UnackedMessage[] {
    if (tag === 0 && multiple) return this.takeAll();
    if (!this.byTag.has(tag)) throw precondition(`unknown delivery tag ${tag}`);
    const taken: UnackedMessage[] = [];
    for (let next = multiple ? this.lowest : tag; next <= tag; next++) {
      const delivery = this.byTag.get(next);
      if (delivery) taken.push(delivery);
      this.byTag.delete(next);
    }
    if (multiple) this.lowest = tag + 1;
    return taken;
  }

  /** Returns the deliveries, oldest first. */
  list(): UnackedMessage[] {
    return [...this.byTag.values()].sort((a, b) => a.tag - b.tag);
  }

  takeAll(): UnackedMessage[] {
    const taken = this.list();
    this.byTag.clear();
    return taken;
  }
}
