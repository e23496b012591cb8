import type { Rates } from '../api.js';
import { clock, number, rate, recent } from './format.js';
import type { Backlog } from './trend.js';

const HEIGHT = 40;

/** Averages each value with its neighbours, so that a few messages a second make a line and not a comb. */
function smoothed(values: readonly number[]): number[] {
  return values.map(
    (value, index) => ((values[index - 1] ?? value) + 2 * value + (values[index + 1] ?? value)) / 4,
  );
}

/** The next of 1, 2, 5, 10, 20 and so on that has room for every value. */
function scaleFor(values: readonly number[]): number {
  const most = Math.max(1, ...values);
  const power = 10 ** Math.floor(Math.log10(most));
  return power * [1, 2, 5, 10].find((factor) => factor * power >= most)!;
}

export function Chart({ rates }: { rates: Rates }) {
  const [handled, failed] = [smoothed(rates.handled), smoothed(rates.failed)];
  const top = scaleFor([...handled, ...failed]);
  const width = handled.length - 1;
  const line = (values: number[], drawsTo = (x: number) => x > 0): string =>
    values
      .map(
        (value, x) =>
          `${drawsTo(x) ? 'L' : 'M'}${x} ${(HEIGHT - 1 - (value / top) * (HEIGHT - 1)).toFixed(1)}`,
      )
      .join('');
  // A red line along the floor would look like trouble where there was none.
  const hasFailures = (x: number): boolean => x > 0 && failed[x - 1]! + failed[x]! > 0;
  const minutes = Math.round((handled.length * rates.step) / 60_000);
  const label = `${rate(recent(rates.handled))} handled and ${rate(recent(rates.failed))} failed a second. The last ${minutes} minutes, up to ${rate(top)}.`;
  return (
    <span class="scaled" data-top={`${number(top)}/s`}>
      <svg class="chart" viewBox={`0 0 ${width} ${HEIGHT}`} preserveAspectRatio="none" role="img">
        <title>{label}</title>
        <path class="area" d={`${line(handled)}V${HEIGHT}H0z`} />
        <path class="handled" d={line(handled)} />
        <path class="failed" d={line(failed, hasFailures)} />
      </svg>
    </span>
  );
}

export function DepthChart({ backlog }: { backlog: Backlog }) {
  const [first, last] = [backlog[0], backlog.at(-1)];
  if (!first || !last || first === last) return <p class="hint">Measuring…</p>;
  const top = scaleFor(backlog.map(({ depth }) => depth));
  const points = backlog.map(
    ({ at, depth }) => `${(100 * (at - first.at)) / (last.at - first.at)} ${HEIGHT * (1 - depth / top)}`,
  );
  const line = `M${points.join('L')}`;
  return (
    <figure class="depth">
      <span class="scaled" data-top={number(top)}>
        <svg class="chart" viewBox={`0 0 100 ${HEIGHT}`} preserveAspectRatio="none" role="img">
          <title>{`From ${number(first.depth)} to ${number(last.depth)} messages.`}</title>
          <path class="area" d={`${line}V${HEIGHT}H0z`} />
          <path class="handled" d={line} />
        </svg>
      </span>
      <figcaption class="hint">
        <span>{clock(first.at)}</span>
        <span>{number(last.depth)} now</span>
      </figcaption>
    </figure>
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
