import type { InstanceRow, QueueRow } from '../api.js';
import { recent } from './format.js';

const KEPT_FOR = 15 * 60_000;
/** Growth is the slope over this long, and is unknown before half of it has passed. */
const SLOPE_OVER = 12_000;

/** How many messages a queue had yet to finish, at the times at which the page has asked. */
export type Backlog = readonly { at: number; depth: number }[];
export type Backlogs = ReadonlyMap<string, Backlog>;

type Count = 'running' | 'prefetched' | 'inPlace' | 'duplicates' | 'expired';

export const instancesOf = ({ flow }: QueueRow): InstanceRow[] => flow?.instances ?? [];

export function sumOf(queues: readonly QueueRow[], count: Count): number {
  return queues.flatMap(instancesOf).reduce((sum, instance) => sum + instance[count], 0);
}

/** In retry queues, and in the instances that retry in place. */
export function waitingOf(queue: QueueRow): number | null {
  return queue.waiting === null ? null : queue.waiting + sumOf([queue], 'inPlace');
}

function depthOf(queue: QueueRow): number | undefined {
  const waiting = waitingOf(queue);
  if (queue.ready === null || waiting === null) return undefined;
  return queue.ready + waiting + sumOf([queue], 'running') + sumOf([queue], 'prefetched');
}

/** The browser keeps this history, since behind a load balancer no instance sees every poll. */
export function extended(backlogs: Backlogs | undefined, queues: readonly QueueRow[], at: number): Backlogs {
  const entries = queues.map((queue): [string, Backlog] => {
    const kept = (backlogs?.get(queue.id) ?? []).filter((sample) => at - sample.at < KEPT_FOR);
    const depth = depthOf(queue);
    return [queue.id, depth === undefined ? kept : [...kept, { at, depth }]];
  });
  return new Map(entries);
}

export interface Trend {
  /** Messages a second. It is negative while the queue drains. */
  growth: number;
  /** Unknown if no instance says what it finishes. */
  incoming: number | undefined;
  /** In milliseconds. Undefined unless the queue drains. */
  drainTime: number | undefined;
}

/** AMQP has no rate of arrivals, so it is worked out from what leaves and from the change in depth. */
export function trendOf(queue: QueueRow, backlog: Backlog = []): Trend | undefined {
  // While the queue cannot be counted, the last samples say nothing of the present.
  if (depthOf(queue) === undefined) return undefined;
  const { flow } = queue;
  const last = backlog.at(-1);
  const samples = backlog.filter(({ at }) => last!.at - at <= SLOPE_OVER);
  if (!last || last.at - samples[0]!.at < SLOPE_OVER / 2) return undefined;
  const mean = (values: number[]): number => values.reduce((sum, value) => sum + value) / values.length;
  const middle = mean(samples.map(({ at }) => at));
  const spread = mean(samples.map(({ at }) => (at - middle) ** 2));
  const growth = (1000 * mean(samples.map(({ at, depth }) => (at - middle) * (depth - last.depth)))) / spread;
  return {
    growth,
    incoming: flow && Math.max(0, recent(flow.rates.finished) + growth),
    drainTime: growth < 0 ? (1000 * last.depth) / -growth : undefined,
  };
}

/** A few messages come and go in any queue. */
export function isGrowing(queue: QueueRow, backlog: Backlog | undefined): boolean {
  return (queue.ready ?? 0) > 10 && (trendOf(queue, backlog)?.growth ?? 0) >= 0.5;
}
