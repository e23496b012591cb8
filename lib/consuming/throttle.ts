import { clearTimeout, setTimeout } from 'node:timers';
import { Fifo } from '../common/fifo.js';
import type { IncomingOptions } from '../config/route-options.js';
import type { Session } from './session.js';

interface Waiter {
  session: Session;
  answer: (admitted: boolean) => void;
}

/** Lets handler calls start in the order they came, within a subscription's concurrency and rate. */
export class Throttle {
  private running = 0;
  private readonly waiting = new Fifo<Waiter>();
  /** When the latest calls started, at most as many as the rate allows. */
  private readonly starts = new Fifo<number>();
  private timer: NodeJS.Timeout | undefined;

  constructor(
    private readonly concurrency: number,
    private readonly rate: IncomingOptions['rateLimit'],
  ) {}

  get idle(): boolean {
    return this.running === 0 && this.waiting.length === 0;
  }

  /** Takes a place if one is free now. Whoever gets one must `leave`. */
  enter(): boolean {
    return this.waiting.length === 0 && this.take();
  }

  /** Resolves with false, and without a place, if the session retires first. */
  wait(session: Session): Promise<boolean> {
    return new Promise((answer) => this.waiting.push({ session, answer }));
  }

  readonly leave = (): void => {
    this.running--;
    if (this.waiting.length > 0) this.admit();
  };

  /** Sends away those whose session has retired. */
  sweep(): void {
    for (const waiter of this.waiting.drain()) {
      if (waiter.session.live) this.waiting.push(waiter);
      else waiter.answer(false);
    }
    if (this.waiting.length > 0) return;
    clearTimeout(this.timer);
    this.timer = undefined;
  }

  private admit(): void {
    while (this.waiting.length > 0 && this.take()) this.waiting.shift()!.answer(true);
  }

  private take(): boolean {
    if (this.running >= this.concurrency || (this.rate && !this.takeFromRate(this.rate))) return false;
    this.running++;
    return true;
  }

  private takeFromRate({ limit, interval = 1000 }: { limit: number; interval?: number }): boolean {
    const now = performance.now();
    while (this.starts.length > 0 && this.starts.at(0)! + interval <= now) this.starts.shift();
    if (this.starts.length < limit) return (this.starts.push(now), true);
    const reopen = (): void => {
      this.timer = undefined;
      this.admit();
    };
    this.timer ??= setTimeout(reopen, Math.ceil(this.starts.at(0)! + interval - now));
    return false;
  }
}
