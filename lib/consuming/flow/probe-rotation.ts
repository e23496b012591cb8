import { clearTimeout, setTimeout } from 'node:timers';
import { deferred } from '../../common/waiting.js';
import type { Layer } from '../../pipeline/plug.js';
import { fingerprintOf } from '../consumer/fingerprint.js';
import { deliveryOf, type TrackedDelivery } from '../delivery/delivery.js';

/**
 * A message that is retried in place stays first in its queue, so a bad message would be every probe of the breaker.
 * The keys that have failed a probe therefore stand back, until no other key is left to try. Those keys then probe
 * one at a time, so that a bad message does not spoil every batch.
 */
export class ProbeRotation {
  /** The keys that have failed a probe, in the order of their last failure. */
  private readonly failedKeys = new Set<unknown>();
  /** For each delivery that stands back, the function that ends its wait, and its key. */
  private readonly waiting = new Map<() => void, unknown>();
  private timer: NodeJS.Timeout | undefined;

  constructor(
    /** How long the other keys have to begin a probe. */
    private readonly headStart: number,
  ) {}

  /** Goes where a delivery has its key's turn, and has no place in a call yet. */
  readonly layer: Layer = (next) => (message) => {
    const delivery = deliveryOf(message);
    if (this.failedKeys.size === 0 || !this.failedKeys.has(keyOf(delivery))) return next(message);
    return this.standBack(delivery).then(() => (delivery.session.live ? next(message) : delivery.withdraw()));
  };

  probeFailed(deliveries: readonly TrackedDelivery[]): void {
    for (const delivery of deliveries) {
      if (delivery.pipeline.context.retry.inPlace) this.failedKeys.add(keyOf(delivery));
    }
  }

  /** To be called whenever the breaker needs a probe, and none is running. */
  awaitProbe(): void {
    clearTimeout(this.timer);
    if (this.failedKeys.size > 0) this.timer = setTimeout(() => this.releaseNext(), this.headStart);
  }

  probeBegan(): void {
    clearTimeout(this.timer);
  }

  /** Lets every key run again. */
  reset(): void {
    clearTimeout(this.timer);
    this.failedKeys.clear();
    for (const end of this.waiting.keys()) end();
  }

  private releaseNext(): void {
    const waitingKeys = new Set(this.waiting.values());
    const next = [...this.failedKeys].find((key) => waitingKeys.has(key));
    this.failedKeys.delete(next);
    for (const [end, key] of this.waiting) if (key === next) end();
    this.awaitProbe();
  }

  private async standBack(delivery: TrackedDelivery): Promise<void> {
    const { session } = delivery;
    if (!session.live) return;
    const ended = deferred();
    const end = (): void => ended.resolve();
    this.waiting.set(end, keyOf(delivery));
    session.retired.addEventListener('abort', end);
    await ended.promise;
    this.waiting.delete(end);
    session.retired.removeEventListener('abort', end);
  }
}

/** A message that has no key stands back by itself. */
function keyOf({ key, received }: TrackedDelivery): unknown {
  return key ?? fingerprintOf(received);
}
