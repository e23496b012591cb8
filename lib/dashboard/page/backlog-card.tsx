import type { QueueRow } from '../api.js';
import { drainOf, limitOf } from './backlog-words.js';
import { DepthChart } from './chart.js';
import { callTime, number, rate, recent } from './format.js';
import { Card } from './parts.js';
import { sumOf, trendOf, type Backlog } from './trend.js';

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
