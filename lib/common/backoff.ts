export const DEFAULT_BACKOFF: readonly number[] = [0, 100, 500, 1000, 5000];

/** How long something must have worked before its next failure counts as the first again. */
const STABLE_AFTER = 1000;

/** Hands out the waits of a backoff schedule. Something that fails right after recovering goes on down the schedule. */
export class Backoff {
  private failures = 0;
  private workingSince: number | undefined;

  constructor(private readonly schedule: readonly number[]) {}

  succeeded(): void {
    this.workingSince = performance.now();
  }

  /** The next wait, shortened by up to a quarter so that many clients do not return at once. */
  next(): number {
    if (this.workingSince !== undefined && performance.now() - this.workingSince >= STABLE_AFTER)
      this.failures = 0;
    this.workingSince = undefined;
    const wait = this.schedule[Math.min(this.failures++, this.schedule.length - 1)]!;
    return Math.round(wait * (1 - Math.random() / 4));
  }
}
