import { clearTimeout, setTimeout } from 'node:timers';
import { withChannel } from '../client/with-channel.js';
import { DEFAULT_ANSWER_TIMEOUT } from '../client/options.js';
import type { PendingPublish } from './pending-publish.js';
import type { ReconnectingConnection } from './reconnecting-connection.js';

/**
 * Notices a publish that gets no answer for `answerTimeout` although its connection works. RabbitMQ does that when
 * a quorum queue has no leader, and when it has lost track of a publish in a change of leader.
 */
export class UnansweredPublishWatch {
  /** Oldest first. The clock runs for the oldest. */
  private readonly pending = new Set<PendingPublish>();
  private timer: NodeJS.Timeout | undefined;

  constructor(
    private readonly link: ReconnectingConnection,
    private readonly onSilence: (unanswered: PendingPublish[]) => void,
  ) {}

  get size(): number {
    return this.pending.size;
  }

  add(publish: PendingPublish): void {
    if (this.pending.add(publish).size === 1) this.startOver();
  }

  delete(publish: PendingPublish): void {
    const [oldest] = this.pending;
    this.pending.delete(publish);
    if (publish === oldest) this.startOver();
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
