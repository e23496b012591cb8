import type { AmqpLogger } from '../common/log.js';
import type { Subscription } from '../consuming/subscription.js';
import type { Outbox } from '../database/outbox/outbox.js';
import type { QueueAccess } from '../queues/resolved-queue.js';
import type { Local, Overview } from './api.js';

/** A queue that the page may reach. */
export interface WatchedQueue {
  /** The name that `broker.queue` takes for this queue. */
  id: string;
  handlers: string[];
  retryQueues: string[];
  /** The queues in which its messages wait for their handlers, if the route has `partitions`. */
  partitions: string[];
  /** False for the temporary queue of an instance that does not consume. */
  exists: boolean;
  /** Set only if this process consumes the queue. */
  consumer?: { subscription: Subscription & { readonly pausedEverywhere: boolean }; describe(): Local };
}

/** What a page is about: an app, or the queues that the command line was given. */
export interface Source {
  readonly access: QueueAccess;
  readonly log: AmqpLogger;
  readonly outbox: Outbox | undefined;
  summary(): Omit<Overview, 'queues' | 'mayChange'>;
  queues(): WatchedQueue[];
}
