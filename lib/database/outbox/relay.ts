import { KeyedMutex } from '../../common/keyed-mutex.js';
import type { Log } from '../../common/log.js';
import { sentence } from '../../common/thrown.js';
import { LONGEST_TIMER, sleep } from '../../common/waiting.js';
import { LONGEST_LIST } from '../dialect.js';
import type { Schema } from '../schema.js';
import { answered } from '../sql-client.js';
import type { DueRow, OutboxTable } from './outbox-table.js';
import type { RowSender } from './row-sender.js';

const ROUND_ROWS = 2 * LONGEST_LIST;
const ROUND_BYTES = 8 * 1024 * 1024;
const ROUND_TIMEOUT = 60_000;
/** The least time between two looks that find nothing. */
const SHORTEST_PAUSE = 4;
const PAUSE_AFTER_FAILURE = 1000;

/** `taken`: another instance is sending. */
type Result = 'progress' | 'nothing' | 'taken';

export interface RelayParts {
  table: OutboxTable;
  schema: Schema;
  sender: RowSender;
  log: Log;
  pollInterval: number;
  unconfirmedBytes: number;
  /** Aborts when no further round may begin. */
  stopped: AbortSignal;
}

/**
 * Sends the outbox in rounds. A round is one transaction: it takes the lock, reads, sends, and deletes what was
 * confirmed. So one instance sends at a time, and the end of its connection hands over to the next.
 */
export class Relay {
  /** Why the last round failed, if it did. */
  problem: unknown;
  /** How many rows it has sent. */
  sent = 0;
  private readonly rounds = new KeyedMutex();
  /** Confirmed, but not known to be deleted. Without this, a delete that keeps failing would send them for ever. */
  private readonly undeleted = new Set<string>();
  private lastWrite = -Infinity;
  private alarm = new AbortController();

  constructor(private readonly parts: RelayParts) {
    parts.stopped.addEventListener('abort', () => this.wake());
  }

  wake(): void {
    this.alarm.abort(null);
  }

  /** Nothing tells of the commit, so it looks often at first, and then less and less. */
  expectRow(): void {
    this.lastWrite = performance.now();
    this.wake();
  }

  /** Resolves when it has stopped. */
  async run(): Promise<void> {
    const { stopped, log } = this.parts;
    while (!stopped.aborted) {
      this.alarm = new AbortController();
      try {
        const result = await this.step();
        this.problem = undefined;
        log.resolved('relay');
        if (result !== 'progress') await this.pause();
      } catch (error) {
        this.problem = error;
        log.trouble('relay', `The outbox cannot be sent. ${sentence(error)} Still trying.`);
        await sleep(PAUSE_AFTER_FAILURE, stopped);
      }
    }
  }

  /** Resolves when nothing is left that could be sent now, by this instance or another. */
  async flush(): Promise<void> {
    const { stopped } = this.parts;
    while (!stopped.aborted) {
      const result = await this.step();
      if (result === 'nothing') return;
      if (result === 'taken') await sleep(SHORTEST_PAUSE, stopped);
    }
  }

  /** Runs one round, after any that is running. */
  step(): Promise<Result> {
    return this.rounds.run('round', () => answered(this.round(), ROUND_TIMEOUT));
  }

  private async pause(): Promise<void> {
    const pause = (performance.now() - this.lastWrite) / 2;
    await sleep(SHORTEST_PAUSE, this.parts.stopped);
    await sleep(pause < this.parts.pollInterval ? pause : LONGEST_TIMER, this.alarm.signal);
  }

  private async round(): Promise<Result> {
    const { table, schema, sender, stopped } = this.parts;
    if (stopped.aborted || !sender.brokerReady) return 'nothing';
    await schema.ready();
    if (!(await answered(table.mayHaveDueRows())) || stopped.aborted) return 'nothing';
    const round = await table.locked('skip', (tx) => this.sendDueRows(tx));
    if (!round) {
      await schema.checkFormatRow();
      return 'taken';
    }
    this.undeleted.clear();
    return round.changed ? 'progress' : 'nothing';
  }

  private async sendDueRows(tx: object): Promise<{ changed: boolean }> {
    const { table, sender, unconfirmedBytes } = this.parts;
    const { undeleted } = this;
    // Direct publishes need their share of the limit.
    const rows = await table.due(tx, ROUND_ROWS, Math.min(ROUND_BYTES, unconfirmedBytes / 4));
    const leftOver = undeleted.size === 0 ? [] : rows.filter((row) => undeleted.has(identityOf(row)));
    if (leftOver.length > 0) {
      await table.delete(tx, idsOf(leftOver));
      return { changed: true };
    }
    const { confirmed, refusals } = await sender.send(rows);
    this.sent += confirmed.length;
    for (const row of confirmed) undeleted.add(identityOf(row));
    await table.delete(tx, idsOf(confirmed));
    await table.recordRefusals(tx, refusals);
    return { changed: confirmed.length + refusals.length > 0 };
  }
}

/** After a failover, an id can be given out again. */
function identityOf({ id, createdAt }: DueRow): string {
  return `${id} ${createdAt}`;
}

function idsOf(rows: readonly DueRow[]): number[] {
  return rows.map(({ id }) => id);
}
