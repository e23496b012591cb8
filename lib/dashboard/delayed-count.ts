import type { Connection } from '../client/connection.js';
import { ignore } from '../common/thrown.js';
import { within } from '../common/waiting.js';
import { DELAY_PREFIX } from '../pipeline/stored-format.js';
import { UNIT } from '../publishing/delay-queues.js';
import { reportedCounts } from '../queues/counting.js';
import type { QueueAccess } from '../queues/resolved-queue.js';

/** A count ends with a question about a missing queue, which RabbitMQ logs. */
const FRESH_FOR = 10_000;
const LONGEST_WAIT = 1000;
/** The levels of stored format 2, and those of format 1. */
const LADDERS = [`${DELAY_PREFIX}.2`, DELAY_PREFIX];

/** Counts the delayed messages of the virtual host. They share their queues, so they cannot be counted by destination. */
export class DelayedCount {
  private count: number | null = null;
  private askedAt = -Infinity;

  constructor(private readonly access: QueueAccess) {}

  async read(): Promise<number | null> {
    if (performance.now() - this.askedAt > FRESH_FOR) {
      this.askedAt = performance.now();
      await within(LONGEST_WAIT, this.refresh(), ignore);
    }
    return this.count;
  }

  private async refresh(): Promise<void> {
    try {
      const connection = await this.access.pool.owner.ready(LONGEST_WAIT);
      let count = 0;
      for (const ladder of LADDERS) count += await this.countLadder(connection, ladder);
      this.count = count;
    } catch {
      this.count = null;
    }
  }

  /** Every level below the highest exists. */
  private async countLadder(connection: Connection, ladder: string): Promise<number> {
    for (let wait = UNIT, count = 0; ; wait *= 2) {
      const counts = await reportedCounts(connection, this.access.naming(`${ladder}.${wait}`, 'queue'));
      if (!counts) return count;
      count += counts.messageCount;
    }
  }
}
