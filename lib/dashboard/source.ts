import type { AmqpLogger } from '../common/log.js';
import type { Subscription } from '../consuming/subscription.js';
import type { Outbox } from '../database/outbox/outbox.js';
import type { Presence } from '../instances/announcement.js';
import type { Fleet } from '../instances/fleet.js';
import { partitionName, retryQueueName } from '../pipeline/stored-format.js';
import type { QueueAccess } from '../queues/resolved-queue.js';
import type { Overview } from './api.js';

/** A queue that the page may reach. */
export interface WatchedQueue {
  /** The name that `broker.queue` takes for this queue. */
  id: string;
  /**
   * The queue's name on the broker, under which instances announce the queue. For a temporary queue, the name of its
   * route.
   */
  name: string;
  handlers: string[];
  retryQueues: string[];
  /** The queues in which its messages wait for their handlers, if the route has `partitions`. */
  partitions: string[];
  /** False for the temporary queue of an instance that does not consume. */
  exists: boolean;
  /** Set only if this process consumes the queue. */
  subscription?: Subscription;
}

/** What a page is about: an app, or the queues that the command line was given. */
export interface Source {
  readonly access: QueueAccess;
  readonly fleet: Fleet;
  readonly log: AmqpLogger;
  readonly outbox: Outbox | undefined;
  summary(): Pick<Overview, 'title' | 'instance' | 'healthy' | 'connections' | 'graph' | 'outbox'>;
  queues(): WatchedQueue[];
}

type Announced = Pick<WatchedQueue, 'retryQueues' | 'partitions' | 'exists'>;

/** What instances have announced about the queues that they consume, by the name of each queue. */
export function announcedQueues(presences: readonly Presence[]): Map<string, Announced> {
  const found = new Map<string, Announced>();
  for (const { queue, temporary, retryWaits = [], partitionCount = 0 } of presences.flatMap(
    ({ queues }) => queues,
  )) {
    const retryQueues = temporary ? [] : retryWaits.map((wait) => retryQueueName(queue, wait));
    found.set(queue, {
      retryQueues: [...new Set([...(found.get(queue)?.retryQueues ?? []), ...retryQueues])],
      partitions: Array.from({ length: partitionCount }, (_, n) => partitionName(queue, n)),
      exists: !temporary,
    });
  }
  return found;
}
