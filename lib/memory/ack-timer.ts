import { performance } from 'node:perf_hooks';
import { clearTimeout, setTimeout } from 'node:timers';
import { LONGEST_TIMER } from './scheduler.js';
import type { UnackedMessage, Unacked } from './unacked.js';

/**
 * Finds the deliveries that a channel has held for too long. The timer runs on real time, as the client's handlers do:
 * on the broker's clock, a jump of an hour would time out every handler that happens to be running.
 */
export class AckTimer {
  private timer: NodeJS.Timeout | undefined;
  private firesAt = Infinity;

  constructor(
    private readonly unacked: Unacked,
    private readonly onOverdue: (deliveries: UnackedMessage[]) => void,
  ) {}

  /** Returns when a delivery made now is due, and makes sure that the channel is checked by then. */
  start(timeout: number): number {
    const dueAt = performance.now() + timeout;
    if (dueAt < this.firesAt) this.arm(dueAt);
    return dueAt;
  }

  stop(): void {
    this.arm(Infinity);
  }

  private arm(time: number): void {
    clearTimeout(this.timer);
    this.firesAt = time;
    if (time === Infinity) return;
    const delay = Math.min(Math.max(time - performance.now(), 1), LONGEST_TIMER);
    this.timer = setTimeout(() => this.check(), delay).unref();
  }

  private check(): void {
    const now = performance.now();
    const held = this.unacked.list().filter(({ reclaimed }) => !reclaimed);
    this.arm(held.reduce((next, { dueAt }) => (dueAt > now ? Math.min(next, dueAt) : next), Infinity));
    const overdue = held.filter(({ dueAt }) => dueAt <= now);
    if (overdue.length > 0) this.onOverdue(overdue);
  }
}
