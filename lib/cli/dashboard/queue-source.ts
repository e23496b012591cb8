import { healthOf } from '../../broker/health.js';
import type { Source, WatchedQueue } from '../../dashboard/source.js';
import { DEFAULT_DELAYS } from '../../pipeline/retry-policy.js';
import { retryQueueName } from '../../pipeline/stored-format.js';
import { partitionOwnerOf, roleOf } from '../management/queues.js';
import type { CommandContext } from '../command-context.js';

/**
 * Watches queues by their names on the broker. `listed` has the names of all queues there. Without that list, each
 * queue is assumed to have the retry queues of the default waits.
 */
export function queueSource(
  context: CommandContext,
  names: readonly string[],
  listed: readonly string[],
): Source {
  const retryQueuesOf = (queue: string): string[] => {
    const found = listed.filter((name) => roleOf(name).role === 'retry' && roleOf(name).owner === queue);
    return [...new Set([...DEFAULT_DELAYS.map((delay) => retryQueueName(queue, delay)), ...found])];
  };
  const queues = names.map((id): WatchedQueue => ({
    id,
    handlers: [],
    retryQueues: retryQueuesOf(id),
    partitions: listed.filter((name) => partitionOwnerOf(name) === id),
    exists: true,
  }));
  return {
    access: context.queueAccess,
    log: context.log,
    outbox: undefined,
    queues: () => queues,
    summary() {
      const { status, connections } = healthOf(context.runtime.pool, [], undefined);
      return { title: 'Queues', healthy: status === 'up', connections };
    },
  };
}
