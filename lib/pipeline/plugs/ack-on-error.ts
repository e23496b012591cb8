import { reasonOf } from '../../common/thrown.js';
import { describeMessage } from '../describe-message.js';
import { catching, incomingPlugFrom, type Plug } from '../plug.js';

/** Incoming: when the rest of the pipeline throws, logs it and drops the message. */
export function ackOnError(): Plug {
  return incomingPlugFrom('ackOnError', (next, { logger }) =>
    catching(next, (message, error) => {
      logger.warn(`${describeMessage(message)} failed and is dropped (ackOnError): ${reasonOf(error)}`);
      message.error = error;
      message.ack();
    }),
  );
}
