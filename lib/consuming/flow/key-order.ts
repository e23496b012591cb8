import { KeyedMutex, type Turn } from '../../common/keyed-mutex.js';
import type { IncomingOptions } from '../../config/route-options.js';
import { stringifyJson } from '../../serialization/json.js';
import { runThen, type Layer } from '../../pipeline/plug.js';
import { deliveryOf } from '../delivery/delivery.js';

/** Runs the messages of one queue that share a key one at a time. */
export class KeyOrder {
  /** The size of the decoded bodies that wait for their key. */
  waitingBytes = 0;
  private readonly mutex = new KeyedMutex<unknown>();
  private readonly waiting = new Set<Turn>();

  constructor(private readonly onWaitEnded: () => void) {}

  layer(orderBy: NonNullable<IncomingOptions['orderBy']>): Layer {
    return (next) => (message) => {
      const key = orderBy(message);
      if (key === undefined || key === null) return next(message);
      const delivery = deliveryOf(message);
      if (!delivery.session.live) return delivery.withdraw();
      const turn = this.mutex.take(typeof key === 'object' ? stringifyJson(key) : key);
      if (!turn.ready) return runThen(next, message, turn.release);
      const size = message.decodedSize;
      this.waiting.add(turn);
      this.waitingBytes += size;
      return turn.ready.then(() => {
        this.waiting.delete(turn);
        this.waitingBytes -= size;
        this.onWaitEnded();
        return delivery.session.live ? runThen(next, message, turn.release) : delivery.withdraw();
      });
    };
  }

  /** Those of a retired session must go back at once, or the next session's messages would overtake them. */
  dismissWaiting(): void {
    for (const turn of this.waiting) turn.release();
  }
}
