import { clearTimeout, setTimeout } from 'node:timers';
import { withChannel } from '../client/channel.js';
import { DEFAULT_ANSWER_TIMEOUT } from '../client/options.js';
import type { Link } from './link.js';
import type { Outbound } from './outbound.js';

/**
 * Notices a publish that gets no answer for `answerTimeout` although its connection works. RabbitMQ does that when
 * a quorum queue has no leader, and when it has lost track of a publish in a change of leader.
 */
export class SilenceWatch {
  /** Oldest first. The clock runs for the oldest. */
  private readonly pending = new Set<Outbound>();
  private timer: NodeJS.Timeout | undefined;

  constructor(
    private readonly link: Link,
    private readonly onSilence: (unanswered: Outbound[]) => void,
  ) {}

  add(outbound: Outbound): void {
    if (this.pending.add(outbound).size === 1) this.startOver();
  }

  delete(outbound: Outbound): void {
    const [oldest] = this.pending;
    this.pending.delete(outbound);
    if (outbound === oldest) this.startOver();
  }

  startOver(): void {
    clearTimeout(this.timer);
    this.timer = undefined;
    if (this.pending.size > 0) this.afterHalfTheTime(() => void this.probe());
  }

  /** A round trip on another channel shows that the link is neither stalled nor blocked. */
  private async probe(): Promise<void> {
    const { timer, link } = this;
    const { connection } = link;
    const works =
      connection && (await withChannel(connection, () => Promise.resolve(true)).catch(() => false));
    if (this.timer !== timer) return;
    if (!works) return this.startOver();
    this.afterHalfTheTime(() => (link.obstacle ? this.startOver() : this.giveUp()));
  }

  private giveUp(): void {
    const unanswered = [...this.pending];
    this.pending.clear();
    this.onSilence(unanswered);
  }

  private afterHalfTheTime(step: () => void): void {
    const timeout = this.link.connection?.answerTimeout ?? DEFAULT_ANSWER_TIMEOUT;
    this.timer = setTimeout(step, timeout / 2).unref();
  }
}
