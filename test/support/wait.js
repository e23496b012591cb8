// Imported, not global, so that waiting still works under fake timers.
import { performance } from 'node:perf_hooks';
import { clearTimeout, setTimeout } from 'node:timers';

/**
 * Polls `condition` (sync or async) and resolves with its first truthy result. A condition that throws
 * counts as not met yet. `description` may be a function, to report the state at the time of failure.
 */
export async function until(
  condition,
  description = String(condition),
  { timeout = 30_000, interval = 10 } = {},
) {
  const deadline = performance.now() + timeout;
  let cause;
  let timer;
  // Raced with each attempt, so that a condition that hangs also fails with the description.
  const expired = new Promise((resolve) => (timer = setTimeout(resolve, timeout)));
  try {
    do {
      try {
        const result = await Promise.race([condition(), expired]);
        if (result) return result;
        cause = undefined;
      } catch (error) {
        cause = error;
      }
      await new Promise((resolve) => setTimeout(resolve, interval));
    } while (performance.now() < deadline);
  } finally {
    clearTimeout(timer);
  }
  const what = typeof description === 'function' ? description() : description;
  throw new Error(`Waited ${timeout} ms for ${what}${cause ? `; the last check threw: ${cause}` : ''}`, {
    cause,
  });
}

/** A promise with its `resolve` and `reject`. */
export function deferred() {
  let resolve, reject;
  const promise = new Promise((...settlers) => ([resolve, reject] = settlers));
  return { promise, resolve, reject };
}
