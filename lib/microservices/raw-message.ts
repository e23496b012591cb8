import { deliveryOf } from '../consuming/delivery/delivery.js';
import type { Message } from '../pipeline/message.js';
import { propertiesOf } from '../pipeline/properties-of.js';

/** A message in the shape that amqplib gives it. */
export interface RawMessage {
  content: Buffer;
  fields: {
    consumerTag: string | undefined;
    deliveryTag: number;
    redelivered: boolean;
    exchange: string;
    routingKey: string;
  };
  properties: Record<string, unknown>;
}

/** To be called while the body is still bytes. */
export function rawMessageOf(message: Message): RawMessage {
  const { consumerTag, deliveryTag } = deliveryOf(message).received;
  const { exchange, routingKey } = message;
  // A retry stands in for a requeue, and apps read this flag to give up the second time.
  const redelivered = message.redelivered || message.attempt > 1;
  return {
    content: message.body as Buffer,
    fields: { consumerTag, deliveryTag, redelivered, exchange, routingKey },
    properties: propertiesOf(message, message.headers) as RawMessage['properties'],
  };
}
