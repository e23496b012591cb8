import type { InstanceRow, QueueRow } from '../api.js';
import { DepthChart } from './chart.js';
import { callTime, duration, number, rate, recent } from './format.js';
import { Card } from './parts.js';
import { instancesOf, sumOf, trendOf, type Backlog, type Trend } from './trend.js';

const LIMITS: Record<NonNullable<InstanceRow['limit']>, string> = {
  concurrency: 'concurrency',
  rate: 'the rate limit',
  key: 'a busy key',
  breaker: 'the circuit breaker',
};

/** Answers why a queue is growing. */
export function BacklogCard({ queue, backlog = [] }: { queue: QueueRow; backlog: Backlog | undefined }) {
  const { flow } = queue;
  const trend = trendOf(queue, backlog);
  const facts = [
    ['In', trend?.incoming === undefined ? '?' : `about ${rate(trend.incoming)}/s`],
    ['Out', flow ? `${rate(recent(flow.rates.finished))}/s` : '?'],
    ['Running', flow ? number(sumOf([queue], 'running')) : '?'],
    ['Prefetched', flow ? number(sumOf([queue], 'prefetched')) : '?'],
    ['Handler time', typeof flow?.callTime === 'number' ? callTime(flow.callTime) : '?'],
    ['Held by', limitOf(queue)],
    ['Time to drain', drainOf(queue, trend)],
  ];
  return (
    <Card title="Backlog" hint="What is ready, waiting, prefetched or running, since this page was opened.">
      <div class="backlog">
        <DepthChart backlog={backlog} />
        <dl class="fields">
          {facts.map(([name, value]) => (
            <div>
              <dt>{name}</dt>
              <dd>{value}</dd>
            </div>
          ))}
        </dl>
      </div>
    </Card>
  );
}

function limitOf(queue: QueueRow): string {
  const instances = instancesOf(queue);
  if (instances.length === 0) return queue.consumers === 0 ? 'having no consumer' : '?';
  const limits = instances.flatMap(({ state, limit }) =>
    state === 'paused' ? 'a pause' : limit ? LIMITS[limit] : [],
  );
  return [...new Set(limits)].join(', ') || 'no limit';
}

function drainOf({ ready }: QueueRow, trend: Trend | undefined): string {
  if (ready === 0) return 'nothing is ready';
  if (!trend) return 'measuring…';
  if (trend.drainTime !== undefined) return `about ${duration(trend.drainTime)}`;
  return trend.growth > 0 ? `never: it grows by ${rate(trend.growth)}/s` : 'never: it stands still';
}
