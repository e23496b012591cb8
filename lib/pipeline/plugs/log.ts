import { describeTarget } from '../../client/confirms.js';
import { describeMessage } from '../describe-message.js';
import { loggableReason } from '../loggable-error.js';
import type { Message } from '../message.js';
import { plugFrom, type Plug } from '../plug.js';

function logging(success: (message: Message) => string): Plug {
  return plugFrom((next, { logger }) => async (message) => {
    const start = performance.now();
    const elapsed = (): string => `${(performance.now() - start).toFixed(1)} ms`;
    try {
      await next(message);
    } catch (error) {
      logger.warn(`${describeMessage(message)} failed after ${elapsed()}: ${loggableReason(error)}`);
      throw error;
    }
    logger.log(`${describeMessage(message)} ${success(message)} in ${elapsed()}`);
  });
}

/** Incoming: logs one line for each message, with its outcome and duration but not its body. */
export function logIncoming(): Plug {
  return logging(({ status, attempt }) => `was handled (${status}, attempt ${attempt})`);
}

/** Outgoing: logs one line for each message, with its destination and duration but not its body. */
export function logOutgoing(): Plug {
  return logging((message) => `was published to ${describeTarget(message)}`);
}
