import { clearInterval, setInterval } from 'node:timers';
import type { Subscription } from '../consuming/subscription.js';
import type { Rates } from './api.js';

const STEP = 2000;
const LENGTH = 60;

interface Series extends Omit<Rates, 'step'> {
  totals: { handled: number; failed: number };
}

/** Samples the subscriptions' own counters, so that a page has a chart from the start and a message costs nothing. */
export class RateHistory {
  private readonly series = new WeakMap<Subscription, Series>();
  private sampledAt = performance.now();
  private timer: NodeJS.Timeout | undefined;

  constructor(private readonly subscriptions: () => readonly Subscription[]) {}

  start(): void {
    this.sampledAt = performance.now();
    this.timer ??= setInterval(() => this.sample(), STEP).unref();
  }

  stop(): void {
    clearInterval(this.timer);
  }

  of(subscription: Subscription): Rates {
    const { handled, failed } = this.seriesOf(subscription);
    return { step: STEP, handled, failed };
  }

  private seriesOf(subscription: Subscription): Series {
    const zeros = (): number[] => Array<number>(LENGTH).fill(0);
    const series = this.series.get(subscription) ?? {
      handled: zeros(),
      failed: zeros(),
      totals: { handled: 0, failed: 0 },
    };
    this.series.set(subscription, series);
    return series;
  }

  private sample(): void {
    const now = performance.now();
    const seconds = Math.max(now - this.sampledAt, 1) / 1000;
    this.sampledAt = now;
    for (const subscription of this.subscriptions()) {
      const series = this.seriesOf(subscription);
      const { acked, retried, parked, rejected } = subscription.counts;
      const totals = { handled: acked, failed: retried + parked + rejected };
      for (const kind of ['handled', 'failed'] as const) {
        const rate = (totals[kind] - series.totals[kind]) / seconds;
        series[kind] = [...series[kind].slice(1), Math.round(rate * 10) / 10];
      }
      series.totals = totals;
    }
  }
}
