import type { Entry } from './backlog.js';
import type { QueueRules } from './queue-arguments.js';
import type { Release } from './releases.js';

/** A consumer as its queue sees it. */
export interface Subscriber {
  readonly tag: string;
  readonly priority: number;
  readonly prefetch: number;
  readonly exclusive: boolean;
  unacked: number;
  /**
   * How many deliveries were taken from the consumer for being late. The consumer gets no more until it has settled
   * those deliveries.
   */
  overdue: number;
  /** Whether the consumer can take a message now. */
  readonly ready: boolean;
  deliver(entry: Entry): void;
  onQueueDeleted(): void;
}

/** The consumers of one queue, and which of them gets the next message. */
export class Consumers {
  /** The consumers, in the order in which they will be served. */
  readonly list: Subscriber[] = [];
  /** Consumers that were cancelled while they held deliveries. */
  private leaving: Subscriber[] = [];
  /** The single active consumer. */
  private active: Subscriber | undefined;
  /** Whether the active consumer has been outranked. It then gets nothing while it settles its deliveries. */
  private displaced = false;
  private readonly quorum: boolean;
  private readonly ranked: boolean;

  constructor(
    private readonly rules: QueueRules,
    release: Release,
  ) {
    this.quorum = rules.type === 'quorum';
    this.ranked = this.quorum && release.ranksSingleActive;
  }

  add(consumer: Subscriber): void {
    this.list.push(consumer);
    this.elect();
  }

  remove(consumer: Subscriber): void {
    this.list.splice(this.list.indexOf(consumer), 1);
    this.leaving = [...this.leaving, consumer].filter(({ unacked }) => unacked > 0);
    if (this.active === consumer) this.active = undefined;
    this.elect();
  }

  /**
   * The count that a declaration reports. A quorum queue counts whoever holds a delivery, also after a cancel or a
   * `basic.get`, and does not count consumers that wait to be the single active consumer.
   */
  count(unackedInQueue: number): number {
    if (!this.quorum) return this.list.length;
    const served = this.list.filter(
      (one) => !this.rules.singleActive || one === this.active || one.unacked > 0,
    );
    const holders = [...served, ...this.leaving.filter(({ unacked }) => unacked > 0)];
    const gets = holders.reduce((rest, { unacked }) => rest - unacked, unackedInQueue);
    return holders.length + gets;
  }

  isSingleActive(consumer: Subscriber): boolean {
    return consumer === this.active;
  }

  /** The consumer that gets the next message. */
  nextConsumer(): Subscriber | undefined {
    if (this.rules.singleActive) return this.active?.ready && !this.displaced ? this.active : undefined;
    const { list } = this;
    let next: Subscriber | undefined;
    for (const consumer of list) {
      const outranks = !next || consumer.priority > next.priority;
      if (outranks && consumer.overdue === 0 && consumer.ready) next = consumer;
    }
    if (next && next !== list.at(-1)) list.push(...list.splice(list.indexOf(next), 1));
    return next;
  }

  /** Checks whether another consumer must become the single active consumer. */
  elect(): void {
    if (!this.rules.singleActive) return;
    const { active } = this;
    if (active && active.overdue === 0) {
      // A queue that is being deleted has no consumers left.
      this.displaced ||= this.ranked && (this.successor() ?? active).priority > active.priority;
      if (!this.displaced || active.unacked > 0) return;
    }
    this.active = this.successor();
    this.displaced = false;
  }

  private successor(): Subscriber | undefined {
    const candidates = this.list.filter(({ overdue }) => overdue === 0);
    if (this.ranked) return candidates.sort((a, b) => b.priority - a.priority || b.prefetch - a.prefetch)[0];
    return this.quorum ? candidates[0] : candidates.sort((a, b) => b.priority - a.priority)[0];
  }
}
