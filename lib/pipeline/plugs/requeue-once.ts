import { reasonOf } from '../../common/thrown.js';
import { describeMessage } from '../describe-message.js';
import { catching, incomingPlugFrom, type Plug } from '../plug.js';

/** Incoming: gives a failed message back to its queue at once, and parks it if it fails as a redelivery. */
export function requeueOnce(): Plug {
  return incomingPlugFrom('requeueOnce', (next, { logger }) =>
    catching(next, (message, error) => {
      if (message.redelivered) return message.park(error);
      logger.warn(`${describeMessage(message)} failed and is requeued once: ${reasonOf(error)}`);
      message.error = error;
      message.requeue();
    }),
  );
}
