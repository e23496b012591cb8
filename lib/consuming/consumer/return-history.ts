import { crc32 } from 'node:zlib';
import type { Delivery as Received } from '../../client/delivery.js';
import type { Arrival } from './return-policy.js';

/** As many as one consumer can hold. */
const MOST_REMEMBERED = 65_535;

type Seen = Pick<Arrival, 'lastReturn' | 'timeouts'>;

const UNSEEN: Seen = { lastReturn: undefined, timeouts: 0 };

/** The broker counts every return alike. This has their causes, as far as this process saw them. */
export class ReturnHistory {
  private readonly seen = new Map<string, Seen>();

  /** Each cause is told once, since the next return may be one that another process saw. */
  recall(received: Received): Seen {
    if (this.seen.size === 0 || !received.redelivered) return UNSEEN;
    const key = fingerprintOf(received);
    const seen = this.seen.get(key) ?? UNSEEN;
    if (seen.timeouts === 0) this.seen.delete(key);
    return seen;
  }

  /** It has left the queue, so a twin of it starts with a clean record. */
  forget(received: Received): void {
    if (this.seen.size > 0 && received.redelivered) this.seen.delete(fingerprintOf(received));
  }

  requeued(received: Received): void {
    this.remember([received], () => ({ lastReturn: 'requeued', timeouts: 0 }));
  }

  /** The broker has taken these back at once. RabbitMQ 4.3 does not count it when it does so with a cancel. */
  takenBack(waiting: readonly Received[], running: readonly Received[], cancelled: boolean): void {
    this.remember(waiting, ({ timeouts }) => ({ lastReturn: 'waited', timeouts }));
    // These come last, so that a running message is not excused by a twin that waited.
    this.remember(running, ({ timeouts }) => ({
      lastReturn: undefined,
      timeouts: timeouts + Number(cancelled),
    }));
  }

  /** Twins, which have the same body and no id, share one entry. */
  private remember(deliveries: readonly Received[], update: (earlier: Seen) => Seen): void {
    for (const key of new Set(deliveries.map(fingerprintOf))) {
      const seen = update(this.seen.get(key) ?? UNSEEN);
      if (this.seen.size >= MOST_REMEMBERED) this.seen.clear();
      this.seen.set(key, seen);
    }
  }
}

function fingerprintOf({ properties, body }: Received): string {
  return `${body.length} ${body.length === 0 ? 0 : crc32(body)} ${properties.messageId ?? ''}`;
}
