import * as v from 'valibot';
import { checkOptions, optionsObject } from '../../client/check-options.js';
import { reasonOf } from '../../common/thrown.js';
import { describeMessage } from '../describe-message.js';
import { catching, incomingPlugFrom, type Plug } from '../plug.js';

/**
 * Incoming: when the rest of the pipeline throws, logs it and gives the message back to its queue, which
 * counts no attempt. With `requeue: false` it goes to the queue's dead-letter exchange, or is dropped.
 */
export function nackOnError(options: { requeue?: boolean } = {}): Plug {
  checkOptions(optionsObject({ requeue: v.boolean() }), options, 'Invalid nackOnError()');
  const { requeue = true } = options;
  return incomingPlugFrom('nackOnError', (next, { logger }) =>
    catching(next, (message, error) => {
      logger.warn(
        `${describeMessage(message)} failed and is ${requeue ? 'requeued' : 'rejected'}: ${reasonOf(error)}`,
      );
      message.error = error;
      if (requeue) message.requeue();
      else message.reject();
    }),
  );
}
