import { clearInterval, setInterval } from 'node:timers';
import type { Connection } from '../client/connection.js';
import { ignore } from '../common/thrown.js';

/** Silence is counted in ticks, not by the clock, so that a stalled event loop is not taken for a dead link. */
const TICKS = 4;

/**
 * Ends a connection on which nothing at all has come back for `answerTimeout`, although it was asked. A gateway that
 * has forgotten a link leaves it so, and heartbeats take minutes to notice.
 */
export class DeadConnectionWatch {
  private silentTicks = 0;
  private reads = 0;

  constructor(
    private readonly connection: Connection,
    private readonly onDead: () => void,
  ) {
    const timer = setInterval(() => this.tick(), connection.answerTimeout / TICKS).unref();
    connection.on('close', () => clearInterval(timer));
  }

  /** Asks what a working broker answers at once, whatever state its queues are in. */
  probe(): void {
    this.connection.openChannel().then((channel) => channel.close(), ignore);
  }

  private tick(): void {
    const { connection } = this;
    const { reads, unanswered } = connection.traffic;
    const excused = connection.blocked !== undefined || connection.congested || connection.freeChannels === 0;
    const silent = unanswered && reads === this.reads && !excused;
    this.reads = reads;
    this.silentTicks = silent ? this.silentTicks + 1 : 0;
    if (this.silentTicks === TICKS / 2) this.probe();
    if (this.silentTicks <= TICKS) return;
    connection.giveUp(
      `nothing has come back on it within the ${connection.answerTimeout} ms of answerTimeout`,
    );
    this.onDead();
  }
}
