import { types } from 'node:util';
import {
  concatMap,
  dematerialize,
  isObservable,
  lastValueFrom,
  materialize,
  Observable,
  takeUntil,
} from 'rxjs';
import { isPromiseLike } from './thrown.js';

/** A result that has any number of values. */
export type Series = Observable<unknown> | AsyncIterable<unknown> | Generator<unknown>;

export function isSeries(result: unknown): result is Series {
  if (typeof result !== 'object' || result === null) return false;
  return isObservable(result) || Symbol.asyncIterator in result || types.isGeneratorObject(result);
}

/** Gives the values to `take` one at a time, and resolves with the last. It stops reading when `signal` aborts. */
export async function readSeries(
  series: Series,
  signal: AbortSignal,
  take?: (value: unknown) => unknown,
): Promise<unknown> {
  if (isObservable(series)) {
    const aborted = new Observable<never>((subscriber) => {
      const fail = (): void => subscriber.error(signal.reason);
      if (signal.aborted) fail();
      signal.addEventListener('abort', fail);
      return () => signal.removeEventListener('abort', fail);
    });
    const taken = take ? (tapResult(series, take) as Observable<unknown>) : series;
    return lastValueFrom(taken.pipe(takeUntil(aborted)), { defaultValue: undefined });
  }
  let last: unknown;
  for await (last of series) {
    signal.throwIfAborted();
    await take?.(last);
  }
  return last;
}

/** The same result, with each value held back until `take` is done with it. A plain value becomes a promise. */
export function tapResult(result: unknown, take: (value: unknown) => unknown): unknown {
  const pass = async (value: unknown): Promise<unknown> => {
    await take(value);
    return value;
  };
  if (isPromiseLike(result)) return Promise.resolve(result).then((value) => tapResult(value, take));
  if (!isSeries(result)) return pass(result);
  if (isObservable(result)) {
    // An error waits its turn too, or the values before it would be dropped.
    return result.pipe(
      materialize(),
      concatMap(async (event) => {
        if (event.kind === 'N') await take(event.value);
        return event;
      }),
      dematerialize(),
    );
  }
  return (async function* () {
    for await (const value of result) yield pass(value);
  })();
}
