import * as v from 'valibot';
import { DELAY_PREFIX } from '../../pipeline/stored-format.js';
import type { ManagementApi } from './api.js';

const count = v.fallback(v.nullable(v.number()), null);

const queueSchema = v.object({
  name: v.string(),
  type: v.optional(v.string(), 'classic'),
  arguments: v.fallback(v.record(v.string(), v.unknown()), {}),
  exclusive: v.fallback(v.boolean(), false),
  state: v.fallback(v.string(), 'running'),
  node: v.fallback(v.optional(v.string()), undefined),
  members: v.fallback(v.array(v.string()), []),
  messages: count,
  messages_ready: count,
  messages_unacknowledged: count,
  /** The dead letters that a quorum queue keeps until their next queue has taken them. */
  messages_dlx: count,
  consumers: count,
});

export type ListedQueue = v.InferOutput<typeof queueSchema>;

export function listQueues(api: ManagementApi): Promise<ListedQueue[]> {
  // The totals are for a broker that collects no statistics. The cheaper disable_stats omits quorum queues that are down.
  const columns = Object.keys(queueSchema.entries).join(',');
  return api.queues(queueSchema, { columns, enable_queue_totals: 'true' });
}

/**
 * What a queue is to this library. Messages wait in a `retry` queue, or in a `delay` queue and then its `lane`. They
 * are parked in an `error` or `delay-error` queue. The `sink` and a `link`, which is a marker or a note, keep no messages.
 */
export type Role = 'retry' | 'error' | 'delay' | 'lane' | 'sink' | 'delay-error' | 'link' | 'ordinary';

// `naming` may put anything before and after the name of a delay queue. A lane's name ends with that of its destination.
const DELAY_QUEUE = new RegExp(
  `^(.*?${DELAY_PREFIX})\\.(?:(2\\.(?:queue|exchange)\\..*)|(2\\.sink|(?:2\\.)?\\d+|error)(.*))$`,
  's',
);
const SIDE_QUEUE = /^(.+)\.(?:(error)|(retry)\.\d+|(link)\.[\da-f]{8}(?:-[\da-f]{4}){3}-[\da-f]{12})$/s;

/** The names of the retry, error and delay queues, as the pattern of a policy. */
export const OWN_QUEUES_PATTERN = `\\.(?:error|retry\\.\\d+)$|${DELAY_PREFIX}\\.(?:\\d|error)`;

/**
 * Tells from a queue's name which role the queue has, and which queue it serves. All delay queues share an owner that
 * does not exist on the broker. A lane's owner lacks what `naming` has put at the end of the name.
 */
export function roleOf(name: string): { role: Role; owner: string } {
  const [, start, lane, level, end = ''] = DELAY_QUEUE.exec(name) ?? [];
  if (start) {
    const role = lane ? 'lane' : level === 'error' ? 'delay-error' : level === '2.sink' ? 'sink' : 'delay';
    return { role, owner: `${start}${end}` };
  }
  const [, looked] = /^(.+)\.look\.held$/s.exec(name) ?? [];
  if (looked) return { role: 'link', owner: looked };
  const [, owner, error, retry, link] = SIDE_QUEUE.exec(name) ?? [];
  return owner ? { role: (error ?? retry ?? link) as Role, owner } : { role: 'ordinary', owner: name };
}

/** Whether messages wait in queues of this role until they are due. */
export function holdsWaiting(role: Role): boolean {
  return role === 'retry' || role === 'delay' || role === 'lane';
}

/** The queue that a partition belongs to. Undefined for any other queue. */
export function partitionOwnerOf(name: string): string | undefined {
  return /^(.+)\.partition\.\d+$/s.exec(name)?.[1];
}
