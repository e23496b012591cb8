import type { Depths, QueueRow, Rates } from '../api.js';
import { Chart } from './chart.js';
import { number, plural, rate, recent } from './format.js';

/** The figures of one queue, or the sums of many. */
export function Totals({ queues }: { queues: readonly QueueRow[] }) {
  const locals = queues.flatMap(({ local }) => local ?? []);
  const rates = locals.length > 0 ? sumOfRates(locals.map((local) => local.rates)) : undefined;
  const running = locals.reduce((sum, local) => sum + local.running, 0);
  const duplicates = locals.reduce((sum, local) => sum + local.duplicates, 0);
  const expired = locals.reduce((sum, local) => sum + local.expired, 0);
  return (
    <dl class="totals">
      {rates && (
        <div class="flow">
          <dt>Handled by this instance</dt>
          <dd class="figure">
            {rate(recent(rates.handled))}
            <small> a second</small>
          </dd>
          <dd class="hint">
            <span class={recent(rates.failed) > 0 ? 'failing' : undefined}>
              {rate(recent(rates.failed))} failing
            </span>{' '}
            · {number(running)} in progress
            {duplicates > 0 && ` · ${plural(duplicates, 'duplicate')} skipped`}
            {expired > 0 && ` · ${number(expired)} expired`}
          </dd>
          <dd class="backdrop">
            <Chart rates={rates} />
          </dd>
        </div>
      )}
      <Total queues={queues} of="ready" label="Ready" hint="to be handled" />
      <Total queues={queues} of="waiting" label="Waiting" hint="for a retry" />
      <Total queues={queues} of="parked" label="Parked" hint="until replayed" />
    </dl>
  );
}

interface TotalProps {
  queues: readonly QueueRow[];
  of: Exclude<keyof Depths, 'problem'>;
  label: string;
  hint: string;
}

function Total({ queues, of, label, hint }: TotalProps) {
  const known = queues.flatMap((queue) => queue[of] ?? []);
  const unknown = queues.length - known.length;
  const sum = known.reduce((total, count) => total + count, 0);
  return (
    <div class={of === 'parked' && sum > 0 ? 'alarming' : undefined}>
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
  }));
}
