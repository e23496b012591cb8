import type { Delivery as Received } from '../../client/delivery.js';
import { fingerprintOf } from './fingerprint.js';
import type { Arrival } from './return-policy.js';

/** As many as one consumer can hold. */
const MOST_REMEMBERED = 65_535;

interface Seen {
  lastReturn: Arrival['lastReturn'];
  /** How often it has gone back without having run. */
  waits: number;
  /** How often it was running when the broker cancelled the consumer, which RabbitMQ 4.3 does not count. */
  timeouts: number;
}

const UNSEEN: Seen = { lastReturn: undefined, waits: 0, timeouts: 0 };

/** The broker counts every return alike. This has their causes, as far as this process saw them. */
export class ReturnHistory {
  private readonly seen = new Map<string, Seen>();

  /** The last cause is told once, since the next return may be one that another process saw. */
  recall(received: Received, returns: number): Pick<Arrival, 'lastReturn' | 'blame'> {
    const seen = this.seen.size === 0 ? undefined : this.seen.get(fingerprintOf(received));
    if (!seen) return { lastReturn: undefined, blame: returns };
    this.remember([received], () => ({ lastReturn: undefined }));
    return { lastReturn: seen.lastReturn, blame: Math.max(returns - seen.waits, seen.timeouts) };
  }

  /** The message has left the queue, so a twin of it starts with a clean record. */
  forget(received: Received): void {
    if (this.seen.size > 0 && received.redelivered) this.seen.delete(fingerprintOf(received));
  }

  renewed(received: Received): void {
    this.remember([received], () => ({ lastReturn: undefined, waits: 0 }));
  }

  requeued(received: Received): void {
    this.remember([received], () => ({ lastReturn: 'requeued', timeouts: 0 }));
  }

  waited(deliveries: readonly Received[]): void {
    this.remember(deliveries, ({ waits }) => ({ lastReturn: 'waited', waits: waits + 1 }));
  }

  /** The broker has taken these back at once. */
  takenBack(waiting: readonly Received[], running: readonly Received[], timedOut: boolean): void {
    // A running message must not be excused by a twin that waited.
    const ran = new Set(running.map(fingerprintOf));
    this.waited(waiting.filter((received) => !ran.has(fingerprintOf(received))));
    this.remember(running, ({ timeouts }) => ({
      lastReturn: undefined,
      timeouts: timeouts + Number(timedOut),
    }));
  }

  /** Twins, which have the same body and no id, share one entry. */
  private remember(deliveries: readonly Received[], update: (earlier: Seen) => Partial<Seen>): void {
    for (const key of new Set(deliveries.map(fingerprintOf))) {
      const earlier = this.seen.get(key) ?? UNSEEN;
      const seen = { ...earlier, ...update(earlier) };
      if (this.seen.size >= MOST_REMEMBERED) this.seen.clear();
      if (seen.lastReturn || seen.waits + seen.timeouts > 0) this.seen.set(key, seen);
      else this.seen.delete(key);
    }
  }
}
