import type { Delivery } from '../../client/delivery.js';
import type { IncomingOptions } from '../../config/route-options.js';

type Offset = NonNullable<IncomingOptions['offset']>;

export function offsetOf({ properties }: Delivery): number | undefined {
  const offset = properties.headers?.['x-stream-offset'];
  return typeof offset === 'number' ? offset : undefined;
}

/** Where to go on reading a stream, so that no message is left out. A stream does not keep track of that itself. */
export class StreamPosition {
  /** Whether a message with an offset has come. */
  moved = false;
  /** In ascending order. */
  private readonly unfinished = new Set<number>();

  constructor(private next: Offset) {}

  subscribed(): void {
    if (this.moved) return;
    // Asking for the same again after an outage would skip what was added during it.
    if (this.next === 'next') this.next = new Date();
    else if (this.next === 'last') this.next = 'first';
  }

  received(delivery: Delivery): void {
    const offset = offsetOf(delivery);
    if (offset === undefined) return;
    this.moved = true;
    this.unfinished.add(offset);
    this.next = offset + 1;
  }

  finished(delivery: Delivery): void {
    if (this.moved) this.unfinished.delete(offsetOf(delivery)!);
  }

  resume(): Offset {
    this.next = this.unfinished.values().next().value ?? this.next;
    this.forget();
    return this.next;
  }

  forget(): undefined {
    this.unfinished.clear();
  }
}
