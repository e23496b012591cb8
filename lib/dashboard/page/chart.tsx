import type { Rates } from '../api.js';
import { rate, recent } from './format.js';

const HEIGHT = 40;

/** Averages each value with its neighbours, so that a few messages a second make a line and not a comb. */
function smoothed(values: readonly number[]): number[] {
  return values.map(
    (value, index) => ((values[index - 1] ?? value) + 2 * value + (values[index + 1] ?? value)) / 4,
  );
}

export function Chart({ rates }: { rates: Rates }) {
  const [handled, failed] = [smoothed(rates.handled), smoothed(rates.failed)];
  const top = Math.max(1, ...handled, ...failed);
  const width = handled.length - 1;
  const line = (values: number[], drawsTo = (x: number) => x > 0): string =>
    values
      .map(
        (value, x) =>
          `${drawsTo(x) ? 'L' : 'M'}${x} ${(HEIGHT - 1 - (value / top) * (HEIGHT - 4)).toFixed(1)}`,
      )
      .join('');
  // A red line along the floor would look like trouble where there was none.
  const hasFailures = (x: number): boolean => x > 0 && failed[x - 1]! + failed[x]! > 0;
  const minutes = Math.round((handled.length * rates.step) / 60_000);
  const label = `${rate(recent(rates.handled))} handled and ${rate(recent(rates.failed))} failed a second. The last ${minutes} minutes, up to ${rate(top)}.`;
  return (
    <svg class="chart" viewBox={`0 0 ${width} ${HEIGHT}`} preserveAspectRatio="none" role="img">
      <title>{label}</title>
      <path class="area" d={`${line(handled)}V${HEIGHT}H0z`} />
      <path class="handled" d={line(handled)} />
      <path class="failed" d={line(failed, hasFailures)} />
    </svg>
  );
}

export function RateFigures({ rates }: { rates: Rates }) {
  const failed = recent(rates.failed);
  return (
    <span class="rate-figures">
      <span>{rate(recent(rates.handled))}/s</span>
      {failed > 0 && <span class="failing">{rate(Math.max(failed, 0.1))} failed</span>}
    </span>
  );
}
