import { getHeapStatistics } from 'node:v8';
import { deferred, type Deferred } from '../common/waiting.js';
import { Watchdog } from '../common/watchdog.js';

/** Even an empty body takes memory. */
const SMALLEST_CHARGE = 64;
/** Roughly what a waiting publish keeps on the heap: its message and promises, and its body as a value and as text. */
const HEAP_PER_PUBLISH = 2500;
const HEAP_PER_BYTE = 3;

export interface Sized {
  /** The size of the body, in bytes. */
  readonly size: number;
  /** The rough size of the headers. */
  readonly headerSize?: number | undefined;
}

/** Counts the publishes that wait for the broker against a limit on their bodies, and against half the heap. */
export class PublishBudget {
  count = 0;
  readonly watchdog = new Watchdog();
  private bytes = 0;
  private heap = 0;
  private readonly heapLimit: number;
  private expected = 0;
  private emptied: Deferred<void> | undefined;

  constructor(private readonly limit: number) {
    this.heapLimit = limit === Infinity ? Infinity : getHeapStatistics().heap_size_limit / 2;
  }

  /** The reason why the budget has no room for this publish, or `undefined` if there is room. */
  refusal(publish: Sized): string | undefined {
    if (this.bytes + bytesOf(publish) > this.limit)
      return `unconfirmed messages fill the ${this.limit} bytes of limits.unconfirmedBytes`;
    const heap = this.heap + this.expected * HEAP_PER_PUBLISH;
    if (heap === 0 || heap + heapOf(publish) <= this.heapLimit) return undefined;
    return `${this.count + this.expected} waiting messages take about half of the heap`;
  }

  add(publish: Sized): void {
    this.count++;
    this.bytes += bytesOf(publish);
    this.heap += heapOf(publish);
  }

  remove(publish: Sized): void {
    this.count--;
    this.bytes -= bytesOf(publish);
    this.heap -= heapOf(publish);
    if (this.emptied) this.wakeIfEmpty();
  }

  /** Counts a publish that has not reached a channel yet, so that `empty` waits for that publish too. */
  expect<T>(publish: Promise<T>): Promise<T> {
    const ended = (): void => {
      this.expected--;
      this.wakeIfEmpty();
    };
    this.expected++;
    publish.then(ended, ended);
    return publish;
  }

  async empty(): Promise<void> {
    if (this.count + this.expected === 0) return;
    this.emptied ??= deferred();
    await this.emptied.promise;
  }

  private wakeIfEmpty(): void {
    if (this.count + this.expected > 0) return;
    this.emptied?.resolve();
    this.emptied = undefined;
  }
}

function bytesOf({ size }: Sized): number {
  return Math.max(size, SMALLEST_CHARGE);
}

function heapOf({ size, headerSize = 0 }: Sized): number {
  return HEAP_PER_PUBLISH + (size + headerSize) * HEAP_PER_BYTE;
}
