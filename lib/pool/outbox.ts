import { deferred, type Deferred } from '../client/waiting.js';
import { Watchdog } from './watchdog.js';

/** Even an empty body takes memory. */
const SMALLEST_CHARGE = 64;

/** Counts the unanswered publishes of several lanes against one byte limit. */
export class Outbox {
  count = 0;
  readonly watchdog = new Watchdog();
  private bytes = 0;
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
    if (--this.count > 0 || !this.emptied) return;
    this.emptied.resolve();
    this.emptied = undefined;
  }

  async empty(): Promise<void> {
    if (this.count > 0) await (this.emptied ??= deferred()).promise;
  }
}
