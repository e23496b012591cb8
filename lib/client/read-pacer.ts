import { performance } from 'node:perf_hooks';

/** How long a socket rests, in milliseconds. Node's timers go no shorter. */
export const REST = 1;
/** Deliveries are dense from this many within `REST`. */
const DENSE = 6;
/** From this size a read costs little for each message, and the socket may hold more already. */
const LARGE_READ = 32 * 1024;

/**
 * RabbitMQ writes about four small deliveries at a time, and waking up for each write costs more than handling them.
 * So while dense deliveries come that nobody waits for, the socket rests between reads, and each read brings dozens.
 */
export class ReadPacer {
  private since = 0;
  private count = 0;
  private isAwaited = false;

  /** `awaited` means that a caller waits for this delivery's reply, or that the broker may soon wait for its ack. */
  delivered(awaited: boolean): void {
    this.count++;
    this.isAwaited ||= awaited;
  }

  /** To be called after each read. */
  shouldRest(bytesRead: number, now = performance.now()): boolean {
    const isDense = this.count >= DENSE;
    const rests = isDense && !this.isAwaited && bytesRead < LARGE_READ;
    if (isDense || now - this.since > REST) {
      this.since = now;
      this.count = 0;
      this.isAwaited = false;
    }
    return rests;
  }
}
