import { DEFAULT_DELAYS } from '../../pipeline/retry-policy.js';
import {
  DELAY_PREFIX,
  errorQueueArguments,
  errorQueueName,
  retryQueueArguments,
  retryQueueName,
  waitingQueueArguments,
} from '../../pipeline/stored-format.js';
import { partitionOwnerOf, roleOf, type ListedQueue } from '../management/queues.js';

export type Queue = Pick<ListedQueue, 'name' | 'type' | 'arguments'>;

/** Stands for a queue of any name. */
export const ANY_QUEUE = '<queue>';

/**
 * The retry, error and delay queues that an app with default options would add. These matter as much as queues that
 * exist: a policy with `expires` leaves none to look at.
 */
export function futureQueues(existing: readonly ListedQueue[]): Queue[] {
  const owners: Queue[] = existing.filter(
    ({ name, exclusive }) => !exclusive && roleOf(name).role === 'ordinary' && !partitionOwnerOf(name),
  );
  if (owners.length === 0) owners.push({ name: ANY_QUEUE, type: 'classic', arguments: {} });
  const delaysExist = existing.some(({ name }) => name.includes(`${DELAY_PREFIX}.2.`));
  const candidates = [...owners.flatMap(sideQueuesOf), ...(delaysExist ? [] : firstDelayQueues())];
  const kindOf = ({ name }: Queue): string => JSON.stringify(roleOf(name));
  // The delay queues of format 1 do not stand for those of format 2, which a policy can harm in other ways.
  const present = new Set(existing.filter(({ name }) => roleOf(name).role !== 'delay').map(kindOf));
  return candidates.filter((queue) => !present.has(kindOf(queue)));
}

function sideQueuesOf({ name, type }: Queue): Queue[] {
  const waits = type === 'stream' ? [] : DEFAULT_DELAYS;
  return [
    declared(errorQueueName(name), errorQueueArguments(type !== 'classic')),
    ...waits.map((wait) =>
      declared(retryQueueName(name, wait), retryQueueArguments(name, wait, { quorum: true, keepsKey: true })),
    ),
  ];
}

function firstDelayQueues(): Queue[] {
  return [
    declared(`${DELAY_PREFIX}.2.16`, waitingQueueArguments(16, `${DELAY_PREFIX}.2.lanes`, true)),
    declared(`${DELAY_PREFIX}.error`, {}),
  ];
}

function declared(name: string, args: Queue['arguments']): Queue {
  return { name, type: args['x-queue-type'] === 'quorum' ? 'quorum' : 'classic', arguments: args };
}
