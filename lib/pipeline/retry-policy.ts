import * as v from 'valibot';
import { callback, duration, optionsObject, wholeNumber } from '../client/check-options.js';
import { mergeOptions } from '../common/records.js';
import { LONGEST_TIMER } from '../common/waiting.js';

/** When, and how often, a failed message is tried again. */
export interface RetryOptions {
  /** Runs in all, the first included. @default 4 */
  attempts?: number;
  /** The wait before the second run. @default 1000 */
  delay?: number;
  /** Each further wait is this many times longer. @default 5 */
  factor?: number;
  /** The longest wait. @default about 24 days */
  maxDelay?: number;
  /** Shortens each wait by a random share of up to this, from 0 to 1. @default 0 */
  jitter?: number;
  /** The message waits unacked in this process, and later ones of its `orderBy` key wait for it. @default true with `partitions` */
  inPlace?: boolean;
  /** Whether an error is worth another try. If not, the message is parked at once. @default all but `PermanentError` */
  when?(this: void, error: unknown): boolean;
}

export type RetryPolicy = Required<RetryOptions>;

export const DEFAULT_RETRY: RetryPolicy = {
  attempts: 4,
  delay: 1000,
  factor: 5,
  maxDelay: LONGEST_TIMER,
  jitter: 0,
  inPlace: false,
  when: () => true,
};

export const retrySchema = optionsObject({
  attempts: wholeNumber(1),
  delay: duration,
  factor: v.custom((factor) => Number.isFinite(factor) && (factor as number) >= 1, 'a number of 1 or more'),
  maxDelay: duration,
  jitter: v.custom((share) => typeof share === 'number' && share >= 0 && share <= 1, 'a number from 0 to 1'),
  inPlace: v.boolean(),
  when: callback,
});

/** `false` stands for a single attempt. */
export function retryPolicy(...layers: readonly (RetryOptions | false | undefined)[]): RetryPolicy {
  const base = layers.findLast((layer) => layer !== undefined) === false ? [{ attempts: 1 }] : [];
  return mergeOptions<RetryOptions>(
    DEFAULT_RETRY,
    ...layers.map((layer) => layer || undefined),
    ...base,
  ) as RetryPolicy;
}

/** The wait after the given attempt has failed. */
export function delayAfter(attempt: number, { delay, factor, maxDelay }: RetryPolicy): number {
  return delay === 0 ? 0 : Math.min(maxDelay, Math.round(delay * factor ** (attempt - 1)));
}

/** The waits of a route that sets no `retry`. */
export const DEFAULT_DELAYS: readonly number[] = Array.from(
  { length: DEFAULT_RETRY.attempts - 1 },
  (_, index) => delayAfter(index + 1, DEFAULT_RETRY),
);
