import type { InstanceRow, QueueRow } from '../api.js';
import { duration, rate } from './format.js';
import { instancesOf, type Trend } from './trend.js';

const LIMITS: Record<NonNullable<InstanceRow['limit']>, string> = {
  concurrency: 'concurrency',
  rate: 'the rate limit',
  key: 'a busy key',
  breaker: 'the circuit breaker',
};

/** In these states an instance takes nothing, whatever its limits allow. */
const HALTS: Record<string, string> = {
  paused: 'a pause',
  starting: 'a consumer that has yet to start',
  reconnecting: 'a lost consumer',
  stopped: 'a stopped consumer',
};

/** A rate below this is shown as 0. */
const LEAST_RATE = 0.05;

export function limitOf(queue: QueueRow): string {
  const instances = instancesOf(queue);
  if (instances.length === 0) return queue.consumers === 0 ? 'having no consumer' : '?';
  const limits = instances.flatMap(({ state, limit }) => HALTS[state] ?? (limit ? LIMITS[limit] : []));
  return [...new Set(limits)].join(', ') || 'no limit';
}

export function drainOf({ ready }: QueueRow, trend: Trend | undefined): string {
  if (ready === null) return '?';
  if (ready === 0) return 'nothing is ready';
  if (!trend) return 'measuring…';
  if (trend.drainTime !== undefined) return `about ${duration(trend.drainTime)}`;
  return trend.growth >= LEAST_RATE ? `never: it grows by ${rate(trend.growth)}/s` : 'never: it stands still';
}
