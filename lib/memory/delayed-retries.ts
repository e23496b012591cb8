import type { Entry } from './backlog.js';
import type { DelayedRetry } from './queue-arguments.js';
import type { Scheduler } from './scheduler.js';

/** The returned messages that a quorum queue holds back under `x-delayed-retry-type`. */
export class DelayedRetries {
  bytes = 0;
  /** The entries are sorted by the time at which they are due. */
  private waiting: { readonly entry: Entry; readonly dueAt: number }[] = [];

  constructor(
    private readonly rule: DelayedRetry | undefined,
    private readonly scheduler: Scheduler,
    private readonly onDue: (entry: Entry) => void,
  ) {}

  get length(): number {
    return this.waiting.length;
  }

  /** Returns false if the rule does not cover this kind of return. */
  hold(entry: Entry, failed: boolean): boolean {
    const { rule, waiting, scheduler } = this;
    if (!rule || rule.type === (failed ? 'returned' : 'failed')) return false;
    const dueAt = scheduler.now() + Math.min(rule.min * Math.max(entry.failures, 1), rule.max);
    waiting.splice(waiting.findLastIndex((other) => other.dueAt <= dueAt) + 1, 0, { entry, dueAt });
    this.bytes += entry.message.body.length;
    this.schedule();
    return true;
  }

  clear(): void {
    this.waiting = [];
    this.bytes = 0;
    this.schedule();
  }

  private schedule(): void {
    this.scheduler.at(this.waiting[0]?.dueAt ?? Infinity, this.releaseFirst);
  }

  private readonly releaseFirst = (): void => {
    const { entry } = this.waiting.shift()!;
    this.bytes -= entry.message.body.length;
    this.schedule();
    this.onDue(entry);
  };
}
