import type { Connection } from '../client/connection.js';
import type { Log } from '../common/log.js';
import type { ConsumedQueue } from './consumer/consumed-queue.js';
import type { ConsumerOptions, Target } from './consumer/consumer.js';
import type { QueueTraits } from './consumer/return-policy.js';
import type { ConsumerSession } from './consumer/session.js';
import type { QueueProcessor } from './queue-processor.js';

/** Brings a subscription its deliveries: from its queue, or from those of its partitions that this instance has. */
export interface Feed {
  /** Every session that has deliveries, and has not ended. */
  readonly sessions: readonly ConsumerSession[];
  readonly consuming: boolean;
  /** Why it does not consume, if the broker has refused or ended a consumer. */
  readonly error: Error | undefined;
  readonly partitions: readonly number[];
  /** Why messages do not reach this feed's sessions, although it consumes. */
  readonly stall?: string | undefined;
  /** Why messages do not reach this feed's sessions, if an operator wants it so. */
  readonly restsBecause?: string | undefined;
  /** False while this instance could not work on a share that the others left to it. */
  readonly canTakeShare: boolean;
  /** `probing` needs one message at a time, and `none` takes no more. */
  want(demand: 'all' | 'probing' | 'none'): void;
  /** Resolves when the broker does what is wanted, or `giveUp` says so. */
  reached(giveUp: () => boolean): Promise<void>;
  /** Returns a promise if giving messages back now would reorder them. Handlers then run on, for up to `timeout`. */
  workOff(timeout: number): Promise<void> | undefined;
  /** Resolves when everything that was delivered has been settled or given back. */
  stop(): Promise<void>;
}

/** What a subscription gives its feed. */
export interface FeedContext {
  source: ConsumedQueue;
  processor: QueueProcessor;
  log: Log;
  /** For each consumer of the feed. */
  consumerOptions: Pick<ConsumerOptions, 'link' | 'quota' | 'backoff' | 'onFailure' | 'onCancelled'>;
  /** To be called before each consumer of the route's own queue. */
  prepare(connection: Connection, mustRedeclare: boolean): Promise<Target>;
  /** Whether this instance is to have partitions. */
  takesShare(): boolean;
  onSubscribed(): void;
  onPartitionsChanged(): void;
}

/** How a route with `partitions` is fed. A higher floor provides it. */
export interface Partitioning {
  traitsOf(source: ConsumedQueue): QueueTraits;
  createFeed(context: FeedContext): Feed;
}
