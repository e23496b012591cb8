import type { FieldTable } from '../protocol/field.js';
import type { Properties } from '../protocol/properties.js';
import type { Message } from './message.js';

/** A copy of the message's properties, with these headers. Those that it lacks are there as `undefined`. */
export function propertiesOf(message: Message, headers: FieldTable | undefined): Properties {
  return {
    contentType: message.contentType,
    contentEncoding: message.contentEncoding,
    headers,
    deliveryMode: message.deliveryMode,
    priority: message.priority,
    correlationId: message.correlationId,
    replyTo: message.replyTo,
    expiration: message.expiration,
    messageId: message.messageId,
    timestamp: message.timestamp,
    type: message.type,
    userId: message.userId,
    appId: message.appId,
    clusterId: message.clusterId,
  };
}
