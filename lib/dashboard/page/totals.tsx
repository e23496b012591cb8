import type { QueueRow, Rates } from '../api.js';
import { Chart } from './chart.js';
import { number, plural, rate, recent } from './format.js';
import { instancesOf, sumOf, waitingOf } from './trend.js';

/** The figures of one queue, or the sums of many. `delayed` is left out for one queue. */
export function Totals({
  queues,
  announced,
  delayed,
}: {
  queues: readonly QueueRow[];
  announced: boolean;
  delayed?: number | null;
}) {
  const flows = queues.flatMap(({ flow }) => flow ?? []);
  const rates = flows.length > 0 ? sumOfRates(flows.map((flow) => flow.rates)) : undefined;
  const instances = new Set(queues.flatMap(instancesOf).map(({ id }) => id)).size;
  const [duplicates, expired] = [sumOf(queues, 'duplicates'), sumOf(queues, 'expired')];
  return (
    <dl class="totals">
      {rates && (
        <div class="flow">
          <dt>Handled by {announced ? plural(instances, 'instance') : 'this instance alone'}</dt>
          <dd class="figure">
            {rate(recent(rates.handled))}
            <small> a second</small>
          </dd>
          <dd class="hint">
            <span class={recent(rates.failed) > 0 ? 'failing' : undefined}>
              {rate(recent(rates.failed))} failing
            </span>{' '}
            · {number(sumOf(queues, 'running'))} running · {number(sumOf(queues, 'prefetched'))} prefetched
            {duplicates > 0 && ` · ${plural(duplicates, 'duplicate')} skipped`}
            {expired > 0 && ` · ${number(expired)} expired`}
          </dd>
          <dd class="backdrop">
            <Chart rates={rates} />
          </dd>
        </div>
      )}
      <Total counts={queues.map(({ ready }) => ready)} label="Ready" hint="to be handled" />
      <Total counts={queues.map(waitingOf)} label="Waiting" hint="for a retry" />
      {delayed ? <Total counts={[delayed]} label="Delayed" hint="in the virtual host" /> : null}
      <Total counts={queues.map(({ parked }) => parked)} label="Parked" hint="until replayed" alarms />
    </dl>
  );
}

interface TotalProps {
  counts: readonly (number | null)[];
  alarms?: boolean;
  label: string;
  hint: string;
}

function Total({ counts, alarms, label, hint }: TotalProps) {
  const known = counts.flatMap((count) => count ?? []);
  const unknown = counts.length - known.length;
  const sum = known.reduce((total, count) => total + count, 0);
  return (
    <div class={alarms && sum > 0 ? 'alarming' : undefined}>
      <dt>{label}</dt>
      <dd class="figure">{number(unknown > 0 && sum === 0 ? null : sum)}</dd>
      <dd class="hint">{unknown > 0 ? `${plural(unknown, 'queue')} not counted` : hint}</dd>
    </div>
  );
}

function sumOfRates(all: Rates[]): Rates {
  const add = (a: number[], b: number[]): number[] => a.map((value, index) => value + b[index]!);
  return all.reduce((a, b) => ({
    step: a.step,
    handled: add(a.handled, b.handled),
    failed: add(a.failed, b.failed),
    finished: add(a.finished, b.finished),
  }));
}
