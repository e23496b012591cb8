import type { Content } from '../client/delivery.js';
import { describeThrown, stackWithCauses } from '../common/thrown.js';
import { copyExact, moveEntry, type FieldTable } from '../protocol/field.js';
import type { Properties } from '../protocol/properties.js';
import { FEDERATION_HEADERS } from '../rabbitmq/plugins.js';
import { originOf, wasParked } from './origin.js';
import {
  BROKER_HEADERS,
  ERROR_HEADERS,
  LIFETIME_HEADER,
  LOGIN_HEADER,
  RENEWED_HEADER,
} from './stored-format.js';

// Writes the headers of a copy. Messages wait in the broker across upgrades, so no header may change its meaning.

/** These describe one hop, and do not go on to the next. */
const HOP_HEADERS = [RENEWED_HEADER, LOGIN_HEADER, LIFETIME_HEADER];
const UNPORTABLE_HEADERS = new Set(['CC', 'BCC', ...HOP_HEADERS]);
const HISTORY_HEADERS =
  /^(retry-attempt|original-(exchange|routing-key|queue|expiration|user-id|cc|x-death))$/;

/** Where a message's own `error-*` headers are kept while it is parked. */
const SHELVED_HEADERS = ERROR_HEADERS.map((name) => [name, `original-${name}`] as const);

export type CopyProperties = Properties & { headers: FieldTable };

/** Removes what hops have added to the headers of a received message, which an app has passed on to a new one. */
export function forgetHops(headers: FieldTable): void {
  if (headers[FEDERATION_HEADERS[0]] !== undefined)
    for (const name of FEDERATION_HEADERS) delete headers[name];
  // Under the app's own userId, this header would vouch for whatever sender another header claims.
  if (headers[LOGIN_HEADER] !== undefined) delete headers[LOGIN_HEADER];
  if (headers['original-queue'] === undefined || headers['retry-attempt'] === undefined) return;
  for (const name of Object.keys(headers)) {
    if (HOP_HEADERS.includes(name) || HISTORY_HEADERS.test(name) || BROKER_HEADERS.test(name))
      delete headers[name];
  }
}

/**
 * The properties for republishing a delivery to one queue. What would make the broker refuse, expire
 * or fan out the copy moves into an `original-*` header.
 */
export function portableProperties({ properties }: Content): CopyProperties {
  const copy = copyExact(properties);
  const headers = copyExact(properties.headers ?? {});
  const firstCopy = headers['original-queue'] === undefined;
  if (copy.expiration !== undefined && !headers[RENEWED_HEADER])
    headers['original-expiration'] = copy.expiration;
  if (copy.userId !== undefined && copy.userId !== headers[LOGIN_HEADER])
    headers['original-user-id'] = copy.userId;
  if (headers.CC !== undefined) headers['original-cc'] = headers.CC;
  if (firstCopy && headers['x-death'] !== undefined) headers['original-x-death'] = headers['x-death'];
  for (const name of Object.keys(headers)) {
    if (UNPORTABLE_HEADERS.has(name) || BROKER_HEADERS.test(name)) delete headers[name];
  }
  if ('expiration' in copy) delete copy.expiration;
  if ('userId' in copy) delete copy.userId;
  copy.headers = headers;
  return copy as CopyProperties;
}

/** For a message whose own headers leave no room in a frame for any of ours. */
export function bareProperties(content: Content): CopyProperties {
  const properties = portableProperties(content);
  for (const name of Object.keys(properties.headers))
    if (name.startsWith('original-')) delete properties.headers[name];
  return properties;
}

/** The properties of a copy that is to come back to `queue`. */
export function copyProperties(content: Content, queue: string, attemptsMade: number): CopyProperties {
  const { exchange, routingKey } = originOf(content, queue);
  const properties = portableProperties(content);
  const { headers } = properties;
  if (wasParked(content.properties.headers ?? {}, queue)) {
    for (const [name, shelf] of SHELVED_HEADERS) moveEntry(headers, shelf, name);
  }
  headers['retry-attempt'] = attemptsMade;
  headers['original-exchange'] = exchange;
  headers['original-routing-key'] = routingKey;
  headers['original-queue'] = queue;
  return properties;
}

/** The properties of a copy that takes the place of a delivery in `queue`, on the same attempt. */
export function renewedProperties(content: Content, queue: string): CopyProperties {
  const properties = copyProperties(content, queue, originOf(content, queue).attemptsMade);
  properties.headers[RENEWED_HEADER] = true;
  return properties;
}

/** The properties of a copy for the error queue of `queue`. The texts of `error` are cut to `room` characters each. */
export function parkedProperties(
  content: Content,
  queue: string,
  { attemptsMade, error, room }: { attemptsMade: number; error: unknown; room: number },
): CopyProperties {
  const properties = copyProperties(content, queue, attemptsMade);
  for (const [name, shelf] of SHELVED_HEADERS) moveEntry(properties.headers, name, shelf);
  describeError(properties.headers, error, room);
  properties.deliveryMode = 2;
  return properties;
}

function describeError(headers: FieldTable, error: unknown, room: number): void {
  const { name, message } = describeThrown(error);
  headers['error-name'] = name.slice(0, Math.min(room, 200));
  headers['error-message'] = message.slice(0, room);
  headers['error-stack'] = stackWithCauses(error, room);
  headers['error-time'] = new Date().toISOString();
}

/** The properties with which the broker would have dead-lettered the message, had it been rejected at once. */
export function rejectedProperties(content: Content, queue: string): CopyProperties {
  const { exchange, routingKey, attemptsMade } = originOf(content, queue);
  const properties = copyProperties(content, queue, attemptsMade);
  const death = {
    count: 1,
    reason: 'rejected',
    queue,
    time: new Date(),
    exchange,
    'routing-keys': [routingKey],
  };
  Object.assign(properties.headers, {
    'x-death': [death],
    'x-first-death-reason': 'rejected',
    'x-first-death-queue': queue,
    'x-first-death-exchange': exchange,
  });
  return properties;
}
