import { deferred, type Deferred } from '../common/waiting.js';
import { Watchdog } from '../common/watchdog.js';

/** Even an empty body takes memory. */
const SMALLEST_CHARGE = 64;

/** Counts the unanswered publishes of several lanes against one byte limit. */
export class PublishBudget {
  count = 0;
  readonly watchdog = new Watchdog();
  private bytes = 0;
  private expected = 0;
  private emptied: Deferred<void> | undefined;

  constructor(readonly limit: number) {}

  hasRoomFor(size: number): boolean {
    return this.bytes + Math.max(size, SMALLEST_CHARGE) <= this.limit;
  }

  add(size: number): void {
    this.count++;
    this.bytes += Math.max(size, SMALLEST_CHARGE);
  }

  remove(size: number): void {
    this.bytes -= Math.max(size, SMALLEST_CHARGE);
    this.count--;
    if (this.emptied) this.wakeIfEmpty();
  }

  /** Has `empty` also wait for a publish that has not reached a lane yet. */
  expect(publish: Promise<void>): Promise<void> {
    const ended = (): void => {
      this.expected--;
      this.wakeIfEmpty();
    };
    this.expected++;
    publish.then(ended, ended);
    return publish;
  }

  async empty(): Promise<void> {
    if (this.count + this.expected > 0) await (this.emptied ??= deferred()).promise;
  }

  private wakeIfEmpty(): void {
    if (this.count + this.expected > 0) return;
    this.emptied?.resolve();
    this.emptied = undefined;
  }
}
