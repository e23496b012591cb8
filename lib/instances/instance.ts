import type { AnnouncedQueue, Presence } from './announcement.js';

/** What one instance does with one queue. */
export interface InstanceSubscription {
  /** The queue's name on the broker. */
  queue: string;
  state: 'starting' | 'consuming' | 'reconnecting' | 'paused' | 'tripped' | 'probing' | 'stopped';
  /** The numbers of the partitions that it has. Empty for a route without `partitions`. */
  partitions: number[];
}

/** One running copy of an app, as it has last announced itself. */
export interface Instance {
  /** New at each start. */
  id: string;
  /** Whether it is the one that was asked. */
  self: boolean;
  appName: string;
  host: string;
  pid: number;
  subscriptions: InstanceSubscription[];
}

export function instanceOf({ id, appName, host, pid, queues }: Presence, self: boolean): Instance {
  const describe = ({ queue, state, partitions = [] }: AnnouncedQueue): InstanceSubscription => ({
    queue,
    state,
    partitions: [...partitions],
  });
  return { id, self, appName, host, pid, subscriptions: queues.map(describe) };
}
