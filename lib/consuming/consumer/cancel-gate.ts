import { ignore } from '../../common/thrown.js';

/**
 * Keeps the cancels and the renewals of one queue apart. A quorum queue counts a message as returned if it has sent it
 * to a consumer whose cancel is under way, and a renewal is meant to leave a message with no count.
 */
export class CancelGate {
  private readonly cancels = new Set<Promise<unknown>>();
  private readonly renewals = new Set<Promise<unknown>>();

  cancel(send: () => Promise<void>): Promise<void> {
    return keepIn(this.cancels, after(this.renewals, send));
  }

  renew(send: () => Promise<void>): Promise<void> {
    return keepIn(this.renewals, after(this.cancels, send));
  }
}

/** It waits only for those that came earlier, so two can never wait for each other. */
async function after(earlier: Set<Promise<unknown>>, send: () => Promise<void>): Promise<void> {
  if (earlier.size > 0) await Promise.allSettled(earlier);
  return send();
}

function keepIn(running: Set<Promise<unknown>>, work: Promise<void>): Promise<void> {
  running.add(work);
  void work.catch(ignore).then(() => running.delete(work));
  return work;
}
