import type { Log } from '../../common/log.js';
import { sentence } from '../../common/thrown.js';
import { sleep } from '../../common/waiting.js';
import type { Schema } from '../schema.js';
import { answered } from '../sql-client.js';
import type { OutboxCount, OutboxTable } from './outbox-table.js';

/** Counting a long backlog is slow, so the pause after it is at least this many times as long. */
const PAUSE_FACTOR = 20;
const LONGEST_EXTRA_PAUSE = 10_000;

export interface WatchParts {
  table: OutboxTable;
  schema: Schema;
  log: Log;
  pollInterval: number;
  onRows: () => void;
}

/** Counts the outbox at intervals. That one query serves health and metrics, and wakes the relay. */
export class OutboxWatch {
  count: OutboxCount = { rows: 0, refused: 0, oldestAge: 0 };
  /** Why the count is not up to date, if it is not. */
  problem: unknown = 'The database has not answered yet.';

  constructor(private readonly parts: WatchParts) {}

  /** Resolves when it has stopped. */
  async run(stopped: AbortSignal): Promise<void> {
    const { log, pollInterval } = this.parts;
    while (!stopped.aborted) {
      const since = performance.now();
      let pause = pollInterval;
      try {
        const { rows } = await this.look();
        const extraPause = Math.min((performance.now() - since) * PAUSE_FACTOR, LONGEST_EXTRA_PAUSE);
        if (rows > 10_000) pause = Math.max(pause, extraPause);
        log.resolved('database');
      } catch (error) {
        log.trouble('database', `${sentence(error)} Still trying.`);
      }
      await sleep(pause, stopped);
    }
  }

  async look(): Promise<OutboxCount> {
    try {
      await this.parts.schema.ready();
      this.count = await answered(this.parts.table.count());
    } catch (error) {
      this.problem = error;
      throw error;
    }
    this.problem = undefined;
    if (this.count.rows > 0) this.parts.onRows();
    return this.count;
  }
}
