import { checkOptions } from '../../client/check-options.js';
import { ConfigError, PermanentError } from '../../protocol/errors.js';
import type { Message } from '../message.js';
import { catching, incomingPlugFrom, plugFrom, type Plug } from '../plug.js';
import { retryPolicy, retrySchema, type RetryOptions } from '../retry-policy.js';

/**
 * Incoming: when the rest of the pipeline throws, has the message wait in the broker and run again.
 * An error that is permanent, or comes on the last attempt, is thrown on.
 *
 * @param options Laid over the route's `retry`.
 */
export function retry(options?: RetryOptions): Plug {
  if (options) checkOptions(retrySchema, options, 'Invalid retry()');
  if (options?.inPlace !== undefined)
    throw new ConfigError('retry() cannot take inPlace. Set it in the retry of the route.');
  return incomingPlugFrom('retry', (next, context) => {
    const step = catching(next, retryOrThrow);
    if (!options) return step;
    const policy = retryPolicy(context.retry, options);
    return (message) => {
      message.useRetryPolicy(policy);
      return step(message);
    };
  });
}

/** Does what `errorQueue()` and `retry()` do together, with one promise and one `throw` less for each message. */
export function retryOrPark(): Plug {
  return plugFrom((next) =>
    catching(next, (message, error) => {
      if (!askForRetry(message, error)) message.park(error);
    }),
  );
}

function retryOrThrow(message: Message, error: unknown): void {
  if (!askForRetry(message, error)) throw error;
}

/** Returns false, and leaves the message alone, if the error is not to be retried. */
function askForRetry(message: Message, error: unknown): boolean {
  if (message.attempt >= message.retryPolicy.attempts || !isRetryable(message, error)) return false;
  message.error = error;
  message.retry(message.retryDelay);
  return true;
}

export function isRetryable(message: Message, error: unknown): boolean {
  try {
    return message.status !== 'park' && !(error instanceof PermanentError) && message.retryPolicy.when(error);
  } catch {
    // The handler's error is the one to keep, not that of a `when` which could not read it.
    return false;
  }
}
