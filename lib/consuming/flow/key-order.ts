import { KeyedMutex, type Turn } from '../../common/keyed-mutex.js';
import type { IncomingOptions } from '../../config/route-options.js';
import type { Message } from '../../pipeline/message.js';
import { runThen, type Layer, type Step } from '../../pipeline/plug.js';
import { stringifyJson } from '../../serialization/json.js';
import type { ConsumerSession } from '../consumer/session.js';
import { deliveryOf } from '../delivery/delivery.js';

/** Messages that wait for their key let others of their session pass, until their decoded bodies take this much. */
export const MOST_WAITING_BYTES = 16 * 1024 * 1024;

/** Keys that are objects are compared as JSON. Undefined stands for no key. */
export function comparableKey(key: unknown): unknown {
  if (key === null) return undefined;
  return typeof key === 'object' ? stringifyJson(key) : key;
}

/** Runs the messages of one queue that share a key one at a time. */
export class KeyOrder {
  /** The size of the decoded bodies that wait for their key. */
  private readonly waitingBytes = new WeakMap<ConsumerSession, number>();
  private readonly keys = new KeyedMutex<unknown>();
  /** Deliveries whose key is not known yet, in a line for each session. */
  private readonly arrivals = new KeyedMutex<ConsumerSession>();
  private readonly waiting = new Map<Turn, ConsumerSession>();

  constructor(
    /** Whether a delivery keeps its turn until it is settled, and not only until its handler returns. */
    readonly untilSettled: boolean,
    private readonly onWaitEnded: () => void,
  ) {}

  get hasWaiting(): boolean {
    return this.waiting.size > 0;
  }

  /** Whether so much of the session waits for its key that no further delivery is to be decoded. */
  isCrowded(session: ConsumerSession): boolean {
    return this.hasWaiting && (this.waitingBytes.get(session) ?? 0) >= MOST_WAITING_BYTES;
  }

  /** With `untilSettled`: a delivery that fails before its key is known may have any key, so all later ones wait for it. */
  readonly entrance: Layer = (next) => (message) => {
    const delivery = deliveryOf(message);
    if (!delivery.turn) {
      delivery.turn = this.arrivals.take(delivery.session);
      delivery.isKeyUnread = true;
    }
    return next(message);
  };

  layer(orderBy: NonNullable<IncomingOptions['orderBy']>): Layer {
    return (next) => {
      const byKey: Step = (message) => this.takeKey(comparableKey(orderBy(message)), message, next);
      if (!this.untilSettled) return byKey;
      return (message) => {
        const { key, turn, keyRefusal } = deliveryOf(message);
        if (keyRefusal) throw keyRefusal;
        return key === undefined ? this.inTurn(turn!, message, byKey) : next(message);
      };
    };
  }

  /** The waiting deliveries of a retired session must go back to the queue at once, or the next session's messages would overtake them. */
  dismissWaiting(session: ConsumerSession): void {
    for (const [turn, owner] of this.waiting) if (owner === session) turn.release();
  }

  private takeKey(key: unknown, message: Message, next: Step): void | Promise<void> {
    const delivery = deliveryOf(message);
    delivery.turn?.release();
    delivery.isKeyUnread = false;
    if (key === undefined) return next(message);
    if (!delivery.session.live) return delivery.withdraw();
    const turn = this.keys.take(key);
    if (!this.untilSettled) return this.inTurn(turn, message, () => runThen(next, message, turn.release));
    delivery.key = key;
    delivery.turn = turn;
    return this.inTurn(turn, message, next);
  }

  private inTurn(turn: Turn, message: Message, next: Step): void | Promise<void> {
    if (!turn.ready) return next(message);
    const delivery = deliveryOf(message);
    const size = message.decodedSize;
    this.waiting.set(turn, delivery.session);
    this.addWaitingBytes(delivery.session, size);
    if (this.untilSettled) delivery.onWaitForKey?.();
    // If a suspect crashes the process, it must come back as the first of its key, since only then is it isolated.
    const ready = delivery.suspect ? turn.ready.then(() => delivery.session.roundTrip()) : turn.ready;
    return ready.then(() => {
      this.waiting.delete(turn);
      this.addWaitingBytes(delivery.session, -size);
      this.onWaitEnded();
      return delivery.session.live ? next(message) : delivery.withdraw();
    });
  }

  private addWaitingBytes(session: ConsumerSession, bytes: number): void {
    this.waitingBytes.set(session, (this.waitingBytes.get(session) ?? 0) + bytes);
  }
}
