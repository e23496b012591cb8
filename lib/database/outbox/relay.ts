import { KeyedMutex } from '../../common/keyed-mutex.js';
import type { Log } from '../../common/log.js';
import { sentence } from '../../common/thrown.js';
import { LONGEST_TIMER, sleep } from '../../common/waiting.js';
import { LONGEST_LIST } from '../dialect.js';
import { answered } from '../sql-client.js';
import { BatchSender, identityOf, type Change } from './batch-sender.js';
import type { OutboxTable } from './outbox-table.js';
import type { RowSender } from './row-sender.js';

const ROUND_ROWS = 4 * LONGEST_LIST;
const ROUND_BYTES = 8 * 1024 * 1024;
const ROUND_TIMEOUT = 60_000;
/** The least time between two looks that find nothing. */
const SHORTEST_PAUSE = 4;
const PAUSE_AFTER_FAILURE = 1000;

/** At a shutdown, the rows are left to another instance that has been sending for this long. */
const HAND_OVER_AFTER = 1000;

/** `taken`: another instance is sending. `waiting`: the broker still owes answers. */
type Result = 'progress' | 'nothing' | 'taken' | 'waiting';

export interface RelayParts {
  table: OutboxTable;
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
  private readonly rounds = new KeyedMutex();
  private readonly batches: BatchSender;
  private hasBacklog = false;
  private lastWrite = -Infinity;
  private alarm = new AbortController();

  constructor(private readonly parts: RelayParts) {
    parts.stopped.addEventListener('abort', () => this.wake());
    this.batches = new BatchSender(parts.sender, () => this.wake());
  }

  /** How many rows it has sent. */
  get sent(): number {
    return this.batches.sent;
  }

  wake(): void {
    this.alarm.abort(null);
  }

  /** Nothing tells of the commit, so the relay looks often at first, and then less and less. */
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
      if (result !== 'progress') await sleep(SHORTEST_PAUSE, stopped);
    }
  }

  /** Like `flush`, but only for the rows up to this id, so that other instances' new rows do not keep it going. */
  async flushUpTo(highestId: number): Promise<void> {
    const { table, stopped } = this.parts;
    let lastOwnRound = performance.now();
    while (!stopped.aborted && (await table.hasRowsUpTo(highestId))) {
      const result = await this.step();
      if (result !== 'taken') lastOwnRound = performance.now();
      if (result === 'nothing' || performance.now() - lastOwnRound > HAND_OVER_AFTER) return;
      if (result !== 'progress') await sleep(10 * SHORTEST_PAUSE, stopped);
    }
  }

  /** Runs one round, after any that is running. */
  private step(): Promise<Result> {
    return this.rounds.run('round', () => answered(this.round(), ROUND_TIMEOUT));
  }

  private async pause(): Promise<void> {
    const pause = (performance.now() - this.lastWrite) / 2;
    await sleep(SHORTEST_PAUSE, this.parts.stopped);
    await sleep(pause < this.parts.pollInterval ? pause : LONGEST_TIMER, this.alarm.signal);
  }

  private async round(): Promise<Result> {
    const { table, sender, stopped } = this.parts;
    const { changes } = this.batches;
    const idle = (): Result => (this.batches.awaitsAnswers ? 'waiting' : 'nothing');
    if (stopped.aborted) return 'nothing';
    const hasWork = changes.size > 0 || (sender.brokerReady && (await this.mayHaveDueRows()));
    if (stopped.aborted) return 'nothing';
    if (!hasWork) return changes.size > 0 ? 'progress' : idle();
    const recorded = await table.locked('skip', (tx) =>
      changes.size > 0 ? this.recordEarlierChanges(tx) : this.sendDueRows(tx),
    );
    if (!recorded) return 'taken';
    for (const [identity, change] of recorded) if (changes.get(identity) === change) changes.delete(identity);
    return recorded.size > 0 ? 'progress' : idle();
  }

  /**
   * After a full round, assumes that more rows are due. The query is then not worth its cost, because it steps over all
   * the rows that have been deleted lately.
   */
  private async mayHaveDueRows(): Promise<boolean> {
    const { hasBacklog } = this;
    this.hasBacklog = false;
    return hasBacklog || answered(this.parts.table.mayHaveDueRows());
  }

  /** Resolves with the changes that it has written. */
  private async sendDueRows(tx: object): Promise<Map<string, Change>> {
    const { table, unconfirmedBytes } = this.parts;
    // Direct publishes need their share of the limit.
    const parts = table.due(tx, ROUND_ROWS, Math.min(ROUND_BYTES, unconfirmedBytes / 4));
    await this.batches.send(parts);
    const changes = new Map(this.batches.changes);
    this.hasBacklog = changes.size >= ROUND_ROWS;
    await this.write(tx, [...changes.values()]);
    return changes;
  }

  /**
   * Writes late answers, and the answers of a round that has failed. Without this step, a delete that keeps failing
   * would make the relay send the same rows for ever.
   */
  private async recordEarlierChanges(tx: object): Promise<Map<string, Change>> {
    const changes = new Map(this.batches.changes);
    const ids = Array.from(changes.values(), ({ id }) => id);
    const rows = await this.parts.table.selectByIds(tx, 'id, created_at AS created', ids);
    const identities = rows.map(({ id, created }) =>
      identityOf({ id: Number(id), createdAt: Number(created) }),
    );
    await this.write(
      tx,
      identities.flatMap((identity) => changes.get(identity) ?? []),
    );
    return changes;
  }

  private async write(tx: object, changes: readonly Change[]): Promise<void> {
    const { table } = this.parts;
    const deletions = changes.filter(({ postponement }) => !postponement).map(({ id }) => id);
    const postponements = changes.flatMap(({ id, postponement }) =>
      postponement ? { id, ...postponement } : [],
    );
    await table.delete(tx, deletions);
    await table.postpone(tx, postponements);
  }
}
