import type { Delivery as Received } from '../../client/delivery.js';
import { fingerprintOf } from '../consumer/fingerprint.js';
import type { TrackedDelivery } from './delivery.js';

const MOST_REMEMBERED = 10_000;

/**
 * Keeps the runs in place of the messages that this process has given back. Without it, bad messages that trip the
 * breaker would start afresh after each trip, and never be parked.
 */
export class InPlaceHistory {
  private readonly entries = new Map<string, { runs: TrackedDelivery['inPlace']; wasRenewed: boolean }>();

  remember({ received, inPlace }: TrackedDelivery, wasRenewed: boolean): void {
    if (!inPlace) return;
    if (this.entries.size >= MOST_REMEMBERED) this.entries.clear();
    this.entries.set(fingerprintOf(received), { runs: inPlace, wasRenewed });
  }

  /** A fresh delivery inherits nothing: another instance may have parked the message, and it may have been replayed. */
  take(received: Received): TrackedDelivery['inPlace'] {
    if (this.entries.size === 0) return undefined;
    const fingerprint = fingerprintOf(received);
    const entry = this.entries.get(fingerprint);
    this.entries.delete(fingerprint);
    return entry && (received.redelivered || entry.wasRenewed) ? entry.runs : undefined;
  }
}
