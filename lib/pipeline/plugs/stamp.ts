import { uuidSource } from '../../common/uuid.js';
import { plugFrom, type Plug } from '../plug.js';

/** Outgoing: sets what is missing of `messageId`, `timestamp`, `appId` and, inside a handler, `correlationId`. */
export function stamp(): Plug {
  const nextId = uuidSource();
  return plugFrom((next, { appName, inheritedCorrelationId }) => (message) => {
    message.messageId ??= nextId();
    message.timestamp ??= Math.floor(Date.now() / 1000);
    message.appId ??= appName;
    message.correlationId ??= inheritedCorrelationId();
    return next(message);
  });
}
