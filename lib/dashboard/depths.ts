import type { Connection } from '../client/connection.js';
import { KeyedMutex } from '../common/keyed-mutex.js';
import { ignore, reasonOf } from '../common/thrown.js';
import { within } from '../common/waiting.js';
import { countQueue, notFound, reportedCounts, type Counts } from '../queues/counting.js';
import { ResolvedQueue, type QueueAccess } from '../queues/resolved-queue.js';
import type { Depths } from './api.js';
import type { WatchedQueue } from './source.js';

/** However many pages are open, the broker is asked no more often. */
const FRESH_FOR = 1500;
/** RabbitMQ logs each question about a missing queue, and the check of a zero costs a quorum queue a write. */
const NOTHING_HOLDS_FOR = 15_000;
/** The longest that a page waits for a slow broker. The page then gets the new counts with its next request. */
const LONGEST_WAIT = 1000;
/** RabbitMQ logs each question about a look, so a count that has not fallen within this time is believed. */
const PARKED_HOLDS_FOR = 5000;
const AT_ONCE = 8;

const UNKNOWN: Depths = { ready: null, waiting: null, parked: null, consumers: null };

interface Entry {
  depths: Depths;
  askedAt: number;
  parkedAt: number;
  asking?: Promise<void> | undefined;
  /** How many messages this instance had retried and parked by then. */
  failures: number;
  /** By the name of the queue itself, or of a retry or error queue. No `counts` means no queue. */
  answers: Map<string, { counts: Counts | undefined; checkedAt: number }>;
}

/** Counts what the watched queues hold, without looking into them. */
export class DepthCache {
  private entries = new Map<string, Entry>();
  private readonly slots = new KeyedMutex<number>();

  constructor(private readonly access: QueueAccess) {}

  async read(queues: readonly WatchedQueue[]): Promise<Depths[]> {
    const entries = queues.map(
      ({ id }): Entry =>
        this.entries.get(id) ?? {
          depths: UNKNOWN,
          askedAt: -Infinity,
          parkedAt: -Infinity,
          failures: 0,
          answers: new Map(),
        },
    );
    this.entries = new Map(queues.map(({ id }, index) => [id, entries[index]!]));
    for (const [index, entry] of entries.entries()) {
      if (entry.asking || performance.now() - entry.askedAt < FRESH_FOR) continue;
      const asked = this.slots.run(index % AT_ONCE, () => this.refresh(queues[index]!, entry));
      entry.asking = asked.finally(() => (entry.asking = undefined));
    }
    await within<unknown>(LONGEST_WAIT, Promise.all(entries.flatMap(({ asking }) => asking ?? [])), ignore);
    return entries.map(({ depths }) => depths);
  }

  /** The page has changed what that queue holds. */
  expire(id: string): void {
    const entry = this.entries.get(id);
    if (entry) entry.askedAt = -Infinity;
  }

  private async refresh(
    { id, retryQueues, partitions, exists, subscription }: WatchedQueue,
    entry: Entry,
  ): Promise<void> {
    const errors = new ResolvedQueue(this.access, id, true);
    const { retried = 0, parked = 0 } = subscription?.counts ?? {};
    const mayHaveNewQueues = entry.failures !== retried + parked;
    entry.failures = retried + parked;
    entry.askedAt = performance.now();
    const connection = await errors.connect(LONGEST_WAIT).catch(ignore);
    if (!connection) {
      entry.depths = { ...UNKNOWN, problem: 'Not connected to the broker.' };
      return;
    }

    const depths = { ...UNKNOWN };
    const count = async (queue: string): Promise<Counts | null> => {
      try {
        const counts = await this.count(connection, queue, entry, mayHaveNewQueues);
        if (!counts && queue === errors.home) throw notFound(queue);
        return counts ?? { messageCount: 0, consumerCount: 0 };
      } catch (error) {
        entry.answers.delete(queue);
        depths.problem ??= reasonOf(error);
        return null;
      }
    };
    const total = async (queues: readonly string[], start: number | null): Promise<number | null> => {
      let sum = start;
      for (const queue of queues) {
        const counts = await count(queue);
        sum = counts && sum !== null ? sum + counts.messageCount : null;
      }
      return sum;
    };
    const own = exists ? await count(errors.home) : null;
    depths.ready = await total(partitions, own?.messageCount ?? null);
    depths.consumers = own?.consumerCount ?? null;
    const errorCounts = await count(errors.queue);
    if (errorCounts)
      depths.parked = await this.wholeCount(connection, errors, errorCounts.messageCount, entry).catch(
        () => null,
      );
    depths.waiting = await total(retryQueues, 0);
    entry.depths = depths;
  }

  /** The broker does not count what another process's look holds, or what it holds back after a look. */
  private async wholeCount(
    connection: Connection,
    errors: ResolvedQueue,
    ready: number,
    entry: Entry,
  ): Promise<number | null> {
    const { lookLocks } = this.access;
    const { queue } = errors;
    const { parked: last } = entry.depths;
    const isRecent = performance.now() - entry.parkedAt < PARKED_HOLDS_FOR;
    entry.parkedAt = performance.now();
    if (!entry.answers.get(queue)?.counts) return ready;
    if (lookLocks.isTaken(queue)) return isRecent ? last : null;
    if (last !== null && isRecent && ready >= last) return ready;
    if (await lookLocks.isTakenAnywhere(connection, queue)) return null;
    // A look may have ended since the first count.
    const again = (await reportedCounts(connection, queue))?.messageCount ?? 0;
    return again + (await errors.countHeldBack(connection, again));
  }

  private async count(
    connection: Connection,
    queue: string,
    { answers }: Entry,
    mayBeNew: boolean,
  ): Promise<Counts | undefined> {
    const { lookLocks, zeroCheck } = this.access;
    const last = answers.get(queue);
    const recent = last !== undefined && performance.now() - last.checkedAt < NOTHING_HOLDS_FOR;
    if (recent && !last.counts && !mayBeNew) return undefined;
    // The broker does not count the messages that a look holds, so the count would dip during a look.
    const isHidden = (): boolean => last?.counts !== undefined && lookLocks.isTaken(queue);
    if (isHidden()) return last!.counts;
    const wasZero = recent && last.counts?.messageCount === 0 && last.counts.consumerCount === 0;
    const counts = await (wasZero
      ? reportedCounts(connection, queue)
      : countQueue(connection, queue, zeroCheck));
    if (isHidden()) return last!.counts;
    answers.set(queue, { counts, checkedAt: wasZero ? last.checkedAt : performance.now() });
    return counts;
  }
}
