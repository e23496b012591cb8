import { catching, incomingPlugFrom, type Plug } from '../plug.js';

/** Incoming: parks the message in `<queue>.error` when the rest of the pipeline throws. */
export function errorQueue(): Plug {
  return incomingPlugFrom('errorQueue', (next) => catching(next, (message, error) => message.park(error)));
}
