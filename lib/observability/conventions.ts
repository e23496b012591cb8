import type { Attributes } from '@opentelemetry/api';
import { describeThrown } from '../common/thrown.js';
import type { Message } from '../pipeline/message.js';
import { AmqpError } from '../protocol/errors.js';

// OpenTelemetry's semantic conventions for RabbitMQ. Names that the conventions do not define start with `amqp.`.

/** What is being done, and where. */
export interface Operation {
  spanName: string;
  /** Attributes for both spans and metrics. Each has few possible values. */
  attributes: Attributes;
  /** Attributes for spans alone. */
  details: Attributes;
}

/** The default exchange and an empty key are left out. The queue is left out too if the key already names it. */
function destinationName(exchange: string, key: string, queue: string): string {
  return [exchange, key, queue === key ? '' : queue].filter(Boolean).join(':') || 'amq.default';
}

/** Only the broker may give a queue such a name, and no such name is used twice. */
const isGenerated = (queue: string): boolean => queue.startsWith('amq.');

/** `fixedKey` says that the routing key is not one of many, and so may be part of a span's name or a metric. */
export function operationOn(message: Message, name: 'send' | 'process', fixedKey: boolean): Operation {
  const { exchange, routingKey, queue } = message;
  const anonymous = isGenerated(queue || (exchange === '' ? routingKey : ''));
  const destination = destinationName(exchange, routingKey, queue);
  const template = destinationName(
    exchange,
    fixedKey && !anonymous ? routingKey : '{key}',
    isGenerated(queue) ? '{queue}' : queue,
  );
  const attributes: Attributes = queue
    ? queueAttributes(queue, message.route)
    : { 'messaging.system': 'rabbitmq' };
  attributes['messaging.operation.name'] = name;
  attributes['messaging.operation.type'] = name;
  if (template === destination) attributes['messaging.destination.name'] = template;
  else attributes['messaging.destination.template'] = template;
  return {
    spanName: `${name} ${template}`,
    attributes,
    details: {
      'messaging.destination.name': destination,
      'messaging.destination.anonymous': anonymous || undefined,
      'messaging.rabbitmq.destination.routing_key': routingKey || undefined,
      'amqp.route': message.route,
    },
  };
}

/**
 * The counters of retried and parked messages have only these attributes, so that each series is known before its first
 * message.
 */
export function queueAttributes(queue: string, route: string): Attributes {
  return {
    'messaging.system': 'rabbitmq',
    'messaging.destination.subscription.name': isGenerated(queue) ? route : queue,
  };
}

export function requestOn(route: string): Operation {
  return {
    spanName: `request ${route}`,
    attributes: {
      'messaging.system': 'rabbitmq',
      'messaging.operation.name': 'request',
      'amqp.route': route,
    },
    details: {},
  };
}

export function messageAttributes({ messageId, correlationId, rawSize }: Message): Attributes {
  return {
    'messaging.message.id': messageId,
    'messaging.message.conversation_id': correlationId,
    'messaging.message.body.size': rawSize,
  };
}

/** `address` is a URL without credentials. */
export function serverAttributes(address: string | undefined): Attributes {
  const [, host, port] = /^amqps?:\/\/\[?([^/]*?)\]?:(\d+)(?:\/|$)/.exec(address ?? '') ?? [];
  return host ? { 'server.address': host, 'server.port': Number(port) } : {};
}

/** The code of one of the library's errors, else the error's name. */
export function errorAttributes(error: unknown): Attributes {
  if (error instanceof AmqpError) return { 'error.type': error.code };
  const { name, stack } = describeThrown(error);
  return { 'error.type': stack === undefined ? '_OTHER' : name };
}
