import { performance } from 'node:perf_hooks';
import { clearTimeout, setImmediate, setTimeout } from 'node:timers';
import { Fifo } from '../common/fifo.js';

export type Task = () => void;

export const LONGEST_TIMER = 2 ** 31 - 1;

/** The broker's clock, and everything that it has yet to do. */
export class Scheduler {
  private offset = 0;
  private frozenAt: number | undefined;
  private readonly deadlines = new Map<Task, number>();
  private timer: NodeJS.Timeout | undefined;
  private timerDeadline = Infinity;
  private readonly deferred = new Fifo<Task>();
  private iterationsPending = 0;

  now(): number {
    return (this.frozenAt ?? Math.floor(performance.timeOrigin + performance.now())) + this.offset;
  }

  /** From now on only `advance` moves the clock. */
  freeze(): void {
    this.frozenAt = this.now() - this.offset;
  }

  get quiet(): boolean {
    return this.iterationsPending === 0 && this.deferred.length === 0;
  }

  /** Runs a task at the next `settle`. Queues feed each other through this, so a long chain cannot overflow the stack. */
  defer(task: Task): void {
    this.deferred.push(task);
  }

  settle(): void {
    for (let task = this.deferred.shift(); task; task = this.deferred.shift()) task();
  }

  /** Runs a task on the next iteration of the event loop. */
  nextIteration(task: Task): void {
    this.iterationsPending++;
    setImmediate(() => {
      this.iterationsPending--;
      task();
      this.settle();
    });
  }

  /** Sets or moves the one deadline of a task. `Infinity` cancels the deadline. */
  at(deadline: number, task: Task): void {
    if (deadline === Infinity) this.deadlines.delete(task);
    else this.deadlines.set(task, deadline);
    if (deadline < this.timerDeadline) this.arm(deadline);
  }

  nextDeadline(): number | undefined {
    return this.earliest()?.[1];
  }

  /** Stops at each deadline on the way, so that any timer which a task starts counts from that task's deadline. */
  async advance(ms: number): Promise<void> {
    let remaining = ms;
    do {
      await this.drained();
      const step = Math.min(remaining, Math.max(0, (this.nextDeadline() ?? Infinity) - this.now()));
      this.offset += step;
      remaining -= step;
      this.fireDue();
    } while (remaining > 0);
    await this.drained();
  }

  stop(): void {
    this.deadlines.clear();
    this.arm(Infinity);
  }

  /** Waits for the bytes in flight, but not for ever: two clients may keep each other busy. */
  private async drained(): Promise<void> {
    for (let iterations = 0; iterations < 200; iterations++) {
      await new Promise((resolve) => setImmediate(resolve));
      if (this.quiet) return;
    }
  }

  private earliest(): [Task, number] | undefined {
    let first: [Task, number] | undefined;
    for (const entry of this.deadlines) if (!first || entry[1] < first[1]) first = entry;
    return first;
  }

  private fireDue(): void {
    const now = this.now();
    let next = this.earliest();
    while (next && next[1] <= now) {
      const [task] = next;
      this.deadlines.delete(task);
      task();
      this.settle();
      next = this.earliest();
    }
    this.arm(next?.[1] ?? Infinity);
  }

  private arm(deadline: number): void {
    clearTimeout(this.timer);
    this.timerDeadline = deadline;
    if (deadline === Infinity || (this.frozenAt !== undefined && deadline > this.now())) return;
    const delay = Math.min(Math.max(deadline - this.now(), 0), LONGEST_TIMER);
    this.timer = setTimeout(() => this.fireDue(), delay).unref();
  }
}
