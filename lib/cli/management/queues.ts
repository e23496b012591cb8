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
});

export type ListedQueue = v.InferOutput<typeof queueSchema>;

export function listQueues(api: ManagementApi): Promise<ListedQueue[]> {
  // The totals are for a broker that collects no statistics. The cheaper disable_stats omits quorum queues that are down.
  const columns = Object.keys(queueSchema.entries).join(',');
  return api.queues(queueSchema, { columns, enable_queue_totals: 'true' });
}

/**
 * What a queue is to this library: a place where messages wait, a place where they are parked, or the app's own queue.
 */
export type Role = 'retry' | 'error' | 'delay' | 'delay-error' | 'ordinary';

// `naming` may put anything before and after the name of a delay queue.
const DELAY_QUEUE = new RegExp(`^(.*${DELAY_PREFIX})\\.(\\d+|error)(.*)$`, 's');
const SIDE_QUEUE = /^(.+)\.(error|retry\.\d+)$/s;

/** The names of the retry, error and delay queues, as the pattern of a policy. */
export const OWN_QUEUES_PATTERN = `\\.(?:error|retry\\.\\d+)$|${DELAY_PREFIX}\\.(?:\\d|error)`;

/**
 * Tells from a queue's name which role the queue has, and which queue it serves. All delay queues share an owner that
 * does not exist on the broker.
 */
export function roleOf(name: string): { role: Role; owner: string } {
  const [, start, level, end] = DELAY_QUEUE.exec(name) ?? [];
  if (level) return { role: level === 'error' ? 'delay-error' : 'delay', owner: `${start}${end}` };
  const [, owner, suffix] = SIDE_QUEUE.exec(name) ?? [];
  if (owner) return { role: suffix === 'error' ? 'error' : 'retry', owner };
  return { role: 'ordinary', owner: name };
}
