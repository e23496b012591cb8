import type { Content, Delivery } from '../client/delivery.js';
import { describeThrown } from '../common/thrown.js';
import { copyExact, type FieldTable } from '../protocol/field.js';
import type { Properties } from '../protocol/properties.js';
import { Message } from './message.js';
import type { RouteContext } from './route-context.js';

// Stored format 1. Messages wait in the broker across upgrades, so nothing here may change meaning.

export const retryQueueName = (queue: string, delay: number): string => `${queue}.retry.${delay}`;
export const errorQueueName = (queue: string): string => `${queue}.error`;

/**
 * The start of the names of the queues, exchanges and headers that delayed publishes use. It avoids "amq",
 * because RabbitMQ leaves exchanges whose names start so out of its exported definitions.
 */
export const DELAY_PREFIX = 'nest-delay';
export const DELAY_EXCHANGE_HEADER = `${DELAY_PREFIX}-exchange`;
export const DELAY_QUEUE_HEADER = `${DELAY_PREFIX}-queue`;

/** Left on a copy, these would make the broker take it for a dead-letter cycle and drop it, divert it or miscount it. */
export const BROKER_HEADERS =
  /^x-(death|(first|last)-death-.*|delivery-count|acquired-count|stream-offset|dead-letter-.*)$/;
const ERROR_HEADERS = ['error-name', 'error-message', 'error-stack', 'error-time'];

export interface Origin {
  exchange: string;
  routingKey: string;
  /** How many runs have failed so far. */
  attemptsMade: number;
}

/** Where a delivery was first published. Headers that were written for another queue, or are malformed, do not count. */
export function originOf({ exchange, routingKey, properties: { headers } }: Content, queue: string): Origin {
  if (!headers) return { exchange, routingKey, attemptsMade: 0 };
  if (exchange.includes(`${DELAY_PREFIX}.`)) {
    return { exchange: textOr(headers[DELAY_EXCHANGE_HEADER], ''), routingKey, attemptsMade: 0 };
  }
  const home = headers['original-queue'] ?? queue;
  // A retry queue that someone else has made may send it back through an exchange.
  const direct = exchange === '' || textOr(headers['x-first-death-queue'], '').startsWith(`${queue}.retry.`);
  if (!direct || (home !== queue && errorQueueName(textOr(home, '')) !== queue)) {
    return { exchange, routingKey, attemptsMade: 0 };
  }
  const made = headers['retry-attempt'];
  return {
    exchange: textOr(headers['original-exchange'], exchange),
    routingKey: textOr(headers['original-routing-key'], routingKey),
    attemptsMade: Number.isSafeInteger(made) && (made as number) > 0 ? (made as number) : 0,
  };
}

function textOr(value: unknown, fallback: string): string {
  return typeof value === 'string' ? value : fallback;
}

/** The `Message` for a delivery. It has headers of its own, so that a copy is made from what was received. */
export function receivedMessage(
  delivery: Delivery,
  queue: string,
  route: string,
  context: RouteContext,
): Message {
  const { properties, body } = delivery;
  const { exchange, routingKey, attemptsMade } = originOf(delivery, queue);
  const headers = properties.headers ? copyExact(properties.headers) : {};
  const message = new Message<unknown>(context, route, exchange, routingKey, properties, headers, body);
  message.setRaw(body);
  message.queue = queue;
  message.redelivered = delivery.redelivered;
  message.attempt = attemptsMade + 1;
  return message;
}

/**
 * The properties for republishing a delivery to one queue. What would make the broker refuse, expire
 * or fan out the copy moves into an `original-*` header.
 */
export function portableProperties({ properties }: Content): Properties & { headers: FieldTable } {
  const copy = copyExact(properties);
  const headers = copyExact(properties.headers ?? {});
  const firstCopy = headers['original-queue'] === undefined;
  if (copy.expiration !== undefined) headers['original-expiration'] = copy.expiration;
  if (copy.userId !== undefined) headers['original-user-id'] = copy.userId;
  if (headers.CC !== undefined) headers['original-cc'] = headers.CC;
  if (firstCopy && headers['x-death'] !== undefined) headers['original-x-death'] = headers['x-death'];
  for (const name of Object.keys(headers)) {
    if (name === 'CC' || name === 'BCC' || BROKER_HEADERS.test(name)) delete headers[name];
  }
  delete copy.expiration;
  delete copy.userId;
  return Object.assign(copy, { headers });
}

/** The properties of a copy that is to come back to `queue`, or be parked for it. */
export function copyProperties(
  content: Content,
  queue: string,
  attemptsMade: number,
): Properties & { headers: FieldTable } {
  const { exchange, routingKey } = originOf(content, queue);
  const properties = portableProperties(content);
  const { headers } = properties;
  for (const name of ERROR_HEADERS) delete headers[name];
  headers['retry-attempt'] = attemptsMade;
  headers['original-exchange'] = exchange;
  headers['original-routing-key'] = routingKey;
  headers['original-queue'] = queue;
  return properties;
}

/** The headers that say why a message was parked, cut to `room` characters each. */
export function errorHeaders(error: unknown, room: number): FieldTable {
  const { name, message, stack = '' } = describeThrown(error);
  return {
    'error-name': name.slice(0, Math.min(room, 200)),
    'error-message': message.slice(0, room),
    'error-stack': stack.slice(0, room),
    'error-time': new Date().toISOString(),
  };
}

/** As high as a limit goes. Unlike -1 it means the same to every version, and it keeps requeued messages in order. */
export const NO_DELIVERY_LIMIT = 2 ** 31 - 1;

export function errorQueueArguments(quorum: boolean): FieldTable {
  return quorum
    ? { 'x-queue-type': 'quorum', 'x-delivery-limit': NO_DELIVERY_LIMIT }
    : { 'x-queue-type': 'classic' };
}

export function retryQueueArguments(queue: string, delay: number, quorum: boolean): FieldTable {
  return {
    'x-queue-type': quorum ? 'quorum' : 'classic',
    'x-message-ttl': delay,
    'x-dead-letter-exchange': '',
    'x-dead-letter-routing-key': queue,
    ...(quorum && { 'x-dead-letter-strategy': 'at-least-once', 'x-overflow': 'reject-publish' }),
  };
}
