import { clearTimeout, setTimeout } from 'node:timers';
import { Fifo } from '../common/fifo.js';

/** A hosted plan may allow a user ten channels in all, so a few calls at a time share this many. */
const USUAL_LOANS = 2;
const WAITERS_PER_EXTRA_LOAN = 4;
/** When no loan has ended for this long, the calls hang, as they do on a quorum queue with no leader. */
const STUCK_AFTER = 1000;

/** Decides how many short-lived channels one connection has open. A long or stuck line gets more. */
export class ChannelLoans {
  private lent = 0;
  private readonly waiting = new Fifo<() => void>();
  private timer: NodeJS.Timeout | undefined;

  constructor(
    private readonly connection: { readonly channelShare: number; readonly freeChannels: number },
  ) {}

  /** Resolves when a channel may be opened. Call `giveBack` when that channel has closed. */
  take(): Promise<void> {
    return new Promise((resolve) => {
      this.waiting.push(resolve);
      this.lendUpTo(this.allowed);
    });
  }

  giveBack(): void {
    this.lent--;
    clearTimeout(this.timer);
    this.timer = undefined;
    this.lendUpTo(this.allowed);
  }

  private get allowed(): number {
    return USUAL_LOANS + Math.floor(this.waiting.length / WAITERS_PER_EXTRA_LOAN);
  }

  private lendUpTo(allowed: number): void {
    const { channelShare, freeChannels } = this.connection;
    const most = freeChannels === 0 ? 1 : Math.min(allowed, channelShare);
    while (this.lent < most && this.waiting.length > 0) {
      this.lent++;
      this.waiting.shift()!();
    }
    if (this.waiting.length > 0) this.timer ??= setTimeout(() => this.unstick(), STUCK_AFTER).unref();
  }

  private unstick(): void {
    this.timer = undefined;
    this.lendUpTo(this.lent + 1);
  }
}
