import { clearTimeout, setTimeout } from 'node:timers';
import type { EventLoopWatch } from '../../common/event-loop-watch.js';
import { Fifo } from '../../common/fifo.js';
import type { IncomingOptions } from '../../config/route-options.js';
import { CallClock } from './call-clock.js';

type Rate = NonNullable<IncomingOptions['rateLimit']>;

const STEPS_PER_INTERVAL = 20;

/** Lets handler calls start in the order they came, within a subscription's concurrency and rate. */
export class Throttle {
  private running = 0;
  private limit = 0;
  private readonly waiting = new Fifo<{ owner: object; answer: (admitted: boolean) => void }>();
  /** When the latest calls started, at most as many as the rate allows. */
  private readonly starts = new Fifo<number>();
  private timer: NodeJS.Timeout | undefined;
  private yielding = false;
  private rate: Rate | undefined;
  private callClock: CallClock | undefined;

  constructor(
    private readonly wholeRate: Rate | undefined,
    private readonly eventLoop: EventLoopWatch,
    /** Called when the line may have emptied. */
    private readonly onChange: () => void,
  ) {
    this.rate = wholeRate;
  }

  /** Whether a call that came now would be the next to start. */
  get hasRoom(): boolean {
    return this.limit > 0 && this.waiting.length === 0;
  }

  get closed(): boolean {
    return this.limit === 0;
  }

  get full(): boolean {
    return this.limit > 0 && this.running >= this.limit;
  }

  get waitsForRate(): boolean {
    return this.timer !== undefined;
  }

  /** Calls are timed from the first time that someone asks, so an app that nobody watches pays nothing. */
  get clock(): CallClock {
    return (this.callClock ??= new CallClock());
  }

  /** How many calls may run at once. 0 starts none. */
  setLimit(limit: number): void {
    this.limit = limit;
    this.admit();
  }

  /** Bursts of several instances would add up, so each spreads its part of the rate evenly over the interval. */
  setShare(share: number): void {
    const { limit, interval = 1000 } = this.wholeRate!;
    const burst = Math.max(1, Math.floor((limit * share) / STEPS_PER_INTERVAL));
    this.rate = { limit: burst, interval: (interval * burst) / (limit * share) };
    this.reopen();
  }

  /** Takes a place if one is free now. Whoever gets one must `leave`. */
  enter(): boolean {
    return this.waiting.length === 0 && this.take();
  }

  /** Resolves with false, and without a place, if it is dismissed first. */
  wait(owner: object): Promise<boolean> {
    return new Promise((answer) => this.waiting.push({ owner, answer }));
  }

  leave(): void {
    this.callClock?.advance(this.running, 1);
    this.running--;
    if (this.waiting.length > 0) this.admit();
  }

  dismissWaiting(owner: object): void {
    for (const waiter of this.waiting.drain()) {
      if (waiter.owner === owner) waiter.answer(false);
      else this.waiting.push(waiter);
    }
    this.reopen();
  }

  private readonly reopen = (): void => {
    clearTimeout(this.timer);
    this.timer = undefined;
    this.admit();
  };

  private admit(): void {
    while (this.waiting.length > 0 && this.take()) this.waiting.shift()!.answer(true);
    this.onChange();
  }

  private take(): boolean {
    if (this.running >= this.limit || this.yieldsToEventLoop()) return false;
    if (this.rate && !this.takeFromRate(this.rate)) return false;
    this.callClock?.advance(this.running, 0);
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
    this.timer ??= setTimeout(this.reopen, Math.ceil(this.starts.at(0)! + interval - now));
    return false;
  }
}
