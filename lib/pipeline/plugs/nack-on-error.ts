import * as v from 'valibot';
import { checkOptions, optionsObject } from '../../client/check-options.js';
import { catching, incomingPlugFrom, type Plug } from '../plug.js';

/**
 * Incoming: when the rest of the pipeline throws, logs it and gives the message back to its queue, which
 * counts no attempt. With `requeue: false` it goes to the queue's dead-letter exchange, or is dropped.
 */
export function nackOnError(options: { requeue?: boolean } = {}): Plug {
  checkOptions(optionsObject({ requeue: v.boolean() }), options, 'Invalid nackOnError()');
  const { requeue = true } = options;
  const fate = requeue ? 'requeued' : 'rejected';
  return incomingPlugFrom('nackOnError', (next, { failures }) =>
    catching(next, (message, error) => {
      failures.settled(message, error, fate, `failed and is ${fate}`);
      message.error = error;
      if (requeue) message.requeue();
      else message.reject();
    }),
  );
}
