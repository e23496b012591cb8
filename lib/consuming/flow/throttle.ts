import { clearTimeout, setTimeout } from 'node:timers';
import type { EventLoopWatch } from '../../common/event-loop-watch.js';
import { Fifo } from '../../common/fifo.js';
import type { IncomingOptions } from '../../config/route-options.js';

type Rate = NonNullable<IncomingOptions['rateLimit']>;

/** Lets handler calls start in the order they came, within a subscription's concurrency and rate. */
export class Throttle {
  private running = 0;
  private limit = 0;
  private readonly waiting = new Fifo<(admitted: boolean) => void>();
  /** When the latest calls started, at most as many as the rate allows. */
  private readonly starts = new Fifo<number>();
  private timer: NodeJS.Timeout | undefined;
  private yielding = false;

  constructor(
    private readonly rate: Rate | undefined,
    private readonly eventLoop: EventLoopWatch,
    /** Called when the line may have emptied. */
    private readonly onChange: () => void,
  ) {}

  /** Whether a call that came now would be the next to start. */
  get hasRoom(): boolean {
    return this.limit > 0 && this.waiting.length === 0;
  }

  get full(): boolean {
    return this.limit > 0 && this.running >= this.limit;
  }

  /** How many calls may run at once. 0 starts none. */
  setLimit(limit: number): void {
    this.limit = limit;
    this.admit();
  }

  /** Takes a place if one is free now. Whoever gets one must `leave`. */
  enter(): boolean {
    return this.waiting.length === 0 && this.take();
  }

  /** Resolves with false, and without a place, if it is dismissed first. */
  wait(): Promise<boolean> {
    return new Promise((answer) => this.waiting.push(answer));
  }

  leave(): void {
    this.running--;
    if (this.waiting.length > 0) this.admit();
  }

  dismissWaiting(): void {
    for (const answer of this.waiting.drain()) answer(false);
    clearTimeout(this.timer);
    this.timer = undefined;
  }

  private admit(): void {
    while (this.waiting.length > 0 && this.take()) this.waiting.shift()!(true);
    this.onChange();
  }

  private take(): boolean {
    if (this.running >= this.limit || this.yieldsToEventLoop()) return false;
    if (this.rate && !this.takeFromRate(this.rate)) return false;
    this.running++;
    return true;
  }

  private yieldsToEventLoop(): boolean {
    if (!this.eventLoop.overdue) return false;
    if (this.yielding) return true;
    this.yielding = true;
    this.eventLoop.whenFree(() => {
      this.yielding = false;
      this.admit();
    });
    return true;
  }

  private takeFromRate({ limit, interval = 1000 }: Rate): boolean {
    const now = performance.now();
    while (this.starts.length > 0 && this.starts.at(0)! + interval <= now) this.starts.shift();
    if (this.starts.length < limit) {
      this.starts.push(now);
      return true;
    }
    const reopen = (): void => {
      this.timer = undefined;
      this.admit();
    };
    this.timer ??= setTimeout(reopen, Math.ceil(this.starts.at(0)! + interval - now));
    return false;
  }
}
