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

  requeued(received: Received): void {
    this.remember(received, () => ({ lastReturn: 'requeued', timeouts: 0 }));
  }

  /** The broker has taken these back at once. RabbitMQ 4.3 does not count it when it does so with a cancel. */
  takenBack(waiting: readonly Received[], running: readonly Received[], cancelled: boolean): void {
    for (const received of waiting)
      this.remember(received, ({ timeouts }) => ({ lastReturn: 'waited', timeouts }));
    // These come last, so that a running message is not excused by a twin that waited.
    for (const received of running) {
      this.remember(received, ({ timeouts }) => ({
        lastReturn: undefined,
        timeouts: timeouts + Number(cancelled),
      }));
    }
  }

  private remember(received: Received, update: (earlier: Seen) => Seen): void {
    const key = fingerprintOf(received);
    const seen = update(this.seen.get(key) ?? UNSEEN);
    if (this.seen.size >= MOST_REMEMBERED) this.seen.clear();
    this.seen.set(key, seen);
  }
}

function fingerprintOf({ properties, body }: Received): string {
  return `${body.length} ${body.length === 0 ? 0 : crc32(body)} ${properties.messageId ?? ''}`;
}
