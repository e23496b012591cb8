import type { Log } from '../../common/log.js';
import { sentence } from '../../common/thrown.js';
import { sleep } from '../../common/waiting.js';
import { answered } from '../sql-client.js';
import { QUICK_COUNT_LIMIT, type OutboxCount, type OutboxTable } from './outbox-table.js';

/** Counting a long backlog is slow, so the pause after it is at least this many times as long. */
const PAUSE_FACTOR = 20;

export interface WatchParts {
  table: OutboxTable;
  log: Log;
  pollInterval: number;
  onRows: () => void;
}

/** Counts the outbox at intervals. That one query serves health and metrics, and wakes the relay. */
export class OutboxWatch {
  count: OutboxCount = { rows: 0, refused: 0, oldestAge: 0 };
  /** Why the count is not up to date, if it is not. */
  problem: unknown = 'The database has not answered yet.';
  private backlogCount: Promise<void> | undefined;
  private nextBacklogCount = 0;

  constructor(private readonly parts: WatchParts) {}

  /** Resolves when it has stopped. */
  async run(stopped: AbortSignal): Promise<void> {
    const { log, pollInterval } = this.parts;
    while (!stopped.aborted) {
      try {
        await this.look();
        log.resolved('database');
      } catch (error) {
        log.trouble('database', `${sentence(error)} Still trying.`);
      }
      await sleep(pollInterval, stopped);
      // Nothing waits for the count of a long backlog, and its failure leaves health up.
      const isDue = this.count.rows >= QUICK_COUNT_LIMIT && performance.now() >= this.nextBacklogCount;
      if (isDue && !stopped.aborted) this.backlogCount ??= this.countBacklog();
    }
    await this.backlogCount;
  }

  async look(): Promise<void> {
    let quick: OutboxCount;
    try {
      quick = await answered(this.parts.table.quickCount());
    } catch (error) {
      this.problem = error;
      throw error;
    }
    const rows = Math.max(quick.rows, this.count.rows);
    const refused = Math.max(quick.refused, this.count.refused);
    this.record(quick.rows < QUICK_COUNT_LIMIT ? quick : { ...quick, rows, refused });
  }

  async countAll(): Promise<OutboxCount> {
    this.record(await answered(this.parts.table.count(), 60_000));
    return this.count;
  }

  private record(count: OutboxCount): void {
    this.count = count;
    this.problem = undefined;
    if (count.rows > 0) this.parts.onRows();
  }

  private async countBacklog(): Promise<void> {
    const since = performance.now();
    try {
      await this.countAll();
    } catch (error) {
      this.parts.log.trouble(
        'backlog',
        `The backlog of the outbox cannot be counted. ${sentence(error)}`,
        'warn',
      );
    }
    this.nextBacklogCount = performance.now() + (performance.now() - since) * PAUSE_FACTOR;
    this.backlogCount = undefined;
  }
}
