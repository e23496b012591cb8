import type { FieldTable } from '../protocol/field.js';

/** The exchange of the delayed-message plugin. It routes by the type in its argument `x-delayed-type`. */
export const DELAYED_EXCHANGE = 'x-delayed-message';

/** The types of exchange that compare a message's routing key with the keys of their bindings. */
const KEYED_EXCHANGES = ['direct', 'topic', DELAYED_EXCHANGE, 'x-lvc'];

/** On another exchange a binding's key is a weight, as with a consistent hash, or means nothing. */
export function routesByKey(exchangeType: string): boolean {
  return KEYED_EXCHANGES.includes(exchangeType);
}

/**
 * Whether the delayed-message plugin would keep a message with these headers. It then reports that the message
 * reached no queue, so RabbitMQ returns the message if it is mandatory.
 */
export function asksPluginToDelay(headers: FieldTable | undefined): boolean {
  const given = headers?.['x-delay'];
  if (given === undefined || given === null) return false;
  const value: unknown = typeof given === 'object' && 'value' in given ? given.value : given;
  // The plugin reads numbers and text, and routes a message with any other value at once.
  if (!['number', 'bigint', 'string'].includes(typeof value)) return false;
  const delay = Number(value);
  return delay >= 1 && delay < 2 ** 32;
}

export const FEDERATION_HEADERS = ['x-original-exchange', 'x-original-routing-key'] as const;

/** Queue federation delivers through the default exchange, and names the first exchange and key in headers. */
export function federatedOrigin(headers: FieldTable): { exchange: string; routingKey: string } | undefined {
  const exchange = headers[FEDERATION_HEADERS[0]];
  const routingKey = headers[FEDERATION_HEADERS[1]];
  return typeof exchange === 'string' && typeof routingKey === 'string'
    ? { exchange, routingKey }
    : undefined;
}
