import type { Delivery } from '../client/delivery.js';
import { cloneTable } from '../protocol/field.js';
import { Message } from './message.js';
import { originOf, senderOf } from './origin.js';
import type { RouteContext } from './route-context.js';

/** The `Message` for a delivery. The app can change nothing of the delivery through it, so that a copy is made from what was received. */
export function receivedMessage(
  delivery: Delivery,
  queue: string,
  route: string,
  context: RouteContext,
  login?: string,
): Message {
  const { properties } = delivery;
  const { exchange, routingKey, attemptsMade } = originOf(delivery, queue);
  const headers = properties.headers ? cloneTable(properties.headers) : {};
  const outOfReach =
    context.parsesFirst && context.serializers.readsText(context.contentType ?? properties.contentType);
  const body = outOfReach ? delivery.body : Buffer.from(delivery.body);
  const message = new Message<unknown>(context, route, exchange, routingKey, properties, headers, body);
  message.setRaw(delivery.body);
  message.queue = queue;
  message.userId = senderOf(delivery, login);
  message.redelivered = delivery.redelivered;
  message.attempt = attemptsMade + 1;
  return message;
}
