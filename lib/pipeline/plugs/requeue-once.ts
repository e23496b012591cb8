import { catching, incomingPlugFrom, type Plug } from '../plug.js';

/** Incoming: gives a failed message back to its queue at once, and parks it if it fails as a redelivery. */
export function requeueOnce(): Plug {
  return incomingPlugFrom('requeueOnce', (next, { failures }) =>
    catching(next, (message, error) => {
      if (message.redelivered) return message.park(error);
      failures.settled(message, error, 'requeued', 'failed and is requeued once');
      message.error = error;
      message.requeue();
    }),
  );
}
