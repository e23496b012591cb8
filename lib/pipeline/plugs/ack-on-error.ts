import { catching, incomingPlugFrom, type Plug } from '../plug.js';

/** Incoming: when the rest of the pipeline throws, logs it and drops the message. */
export function ackOnError(): Plug {
  return incomingPlugFrom('ackOnError', (next, { failures }) =>
    catching(next, (message, error) => {
      failures.settled(message, error, 'dropped', 'failed and is dropped (ackOnError)');
      message.error = error;
      message.ack();
    }),
  );
}
