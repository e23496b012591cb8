import { clearTimeout, setTimeout } from 'node:timers';

/** Node's timers fire at once beyond this. */
export const LONGEST_TIMER = 2 ** 31 - 1;

export interface Deferred<T> {
  promise: Promise<T>;
  resolve: (value: T | PromiseLike<T>) => void;
  reject: (error: unknown) => void;
}

export function deferred<T = void>(): Deferred<T> {
  const result = {} as Deferred<T>;
  result.promise = new Promise<T>((resolve, reject) => {
    result.resolve = resolve;
    result.reject = reject;
  });
  return result;
}

/** Settles as `work` does, or after `ms` with what `onTimeout` returns or throws. Leaves no timer behind. */
export async function within<T>(ms: number, work: PromiseLike<T>, onTimeout: () => T): Promise<T> {
  const expired = deferred();
  const timer = setTimeout(expired.resolve, Math.min(Math.max(0, ms), LONGEST_TIMER));
  try {
    return await Promise.race([work, expired.promise.then(onTimeout)]);
  } finally {
    clearTimeout(timer);
  }
}

/** Resolves after `ms`, or as soon as `signal` aborts. */
export function sleep(ms: number, signal?: AbortSignal): Promise<void> {
  if (signal?.aborted) return Promise.resolve();
  return new Promise((resolve) => {
    const wake = (): void => {
      clearTimeout(timer);
      signal?.removeEventListener('abort', wake);
      resolve();
    };
    const timer = setTimeout(wake, ms);
    signal?.addEventListener('abort', wake);
  });
}
