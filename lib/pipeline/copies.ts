import type { Content } from '../client/delivery.js';
import { describeThrown, stackWithCauses } from '../common/thrown.js';
import { copyExact, moveEntry, type FieldTable } from '../protocol/field.js';
import type { Properties } from '../protocol/properties.js';
import {
  BROKER_HEADERS,
  DELAY_EXCHANGE_HEADER,
  DELAY_PREFIX,
  DELAY_QUEUE_HEADER,
  errorQueueName,
} from './stored-format.js';

// The headers of stored format 1. Messages wait in the broker across upgrades, so none may change meaning.

const ERROR_HEADERS = ['error-name', 'error-message', 'error-stack', 'error-time'];
/** Marks a copy that went straight back to its queue, only to start the broker's delivery count again. */
const RENEWED = 'retry-renewed';

export type CopyProperties = Properties & { headers: FieldTable };

export interface Origin {
  exchange: string;
  routingKey: string;
  /** How many runs have failed so far. */
  attemptsMade: number;
}

/**
 * Where a delivery was first published. Any sender can set the headers of a copy, so they name the exchange and the
 * key only on a message that came through the default exchange, as copies do.
 */
export function originOf(
  { exchange, routingKey, properties: { headers } }: Content,
  queue: string,
  assumedHome = queue,
): Origin {
  if (!headers) return { exchange, routingKey, attemptsMade: 0 };
  if (exchange.includes(`${DELAY_PREFIX}.`)) {
    // A policy may have replaced its key on the way.
    const replaced = headers[DELAY_QUEUE_HEADER] === queue && headers.CC === undefined;
    return {
      exchange: textOr(headers[DELAY_EXCHANGE_HEADER], ''),
      routingKey: replaced ? queue : routingKey,
      attemptsMade: 0,
    };
  }
  const home = textOr(headers['original-queue'] ?? assumedHome, '');
  const inErrorQueue = errorQueueName(home) === queue;
  if (home !== queue && !inErrorQueue) return { exchange, routingKey, attemptsMade: 0 };
  if (exchange !== '') {
    // A retry queue that someone else has made may send it back through an exchange, and must not do so for ever.
    return { exchange, routingKey, attemptsMade: isRetry(headers, queue) ? attemptsIn(headers) : 0 };
  }
  return {
    exchange: textOr(headers['original-exchange'], exchange),
    routingKey: textOr(headers['original-routing-key'], routingKey),
    attemptsMade: wasParked(headers, queue) ? 0 : attemptsIn(headers),
  };
}

function attemptsIn({ 'retry-attempt': made }: FieldTable): number {
  return typeof made === 'number' && Number.isSafeInteger(made) && made > 0 ? made : 0;
}

/** Whether the headers say that the message has waited in a retry queue of `queue`. */
export function isRetry(headers: FieldTable, queue: string): boolean {
  return textOr(headers['x-first-death-queue'], '').startsWith(`${queue}.retry.`);
}

/** Whether its `error-*` headers are those that parking it for `queue` has added, and not its sender's. */
function wasParked(headers: FieldTable, queue: string): boolean {
  const failedHere = headers['original-queue'] === queue && attemptsIn(headers) > 0;
  return failedHere && headers['error-time'] !== undefined && !isRetry(headers, queue) && !headers[RENEWED];
}

function textOr(value: unknown, fallback: string): string {
  return typeof value === 'string' ? value : fallback;
}

/**
 * The properties for republishing a delivery to one queue. What would make the broker refuse, expire
 * or fan out the copy moves into an `original-*` header.
 */
export function portableProperties({ properties }: Content): CopyProperties {
  const copy = copyExact(properties);
  const headers = copyExact(properties.headers ?? {});
  const firstCopy = headers['original-queue'] === undefined;
  if (copy.expiration !== undefined) headers['original-expiration'] = copy.expiration;
  if (copy.userId !== undefined) headers['original-user-id'] = copy.userId;
  if (headers.CC !== undefined) headers['original-cc'] = headers.CC;
  if (firstCopy && headers['x-death'] !== undefined) headers['original-x-death'] = headers['x-death'];
  for (const name of Object.keys(headers)) {
    if (['CC', 'BCC', RENEWED].includes(name) || BROKER_HEADERS.test(name)) delete headers[name];
  }
  delete copy.expiration;
  delete copy.userId;
  return Object.assign(copy, { headers });
}

/** The properties of a copy that is to come back to `queue`. */
export function copyProperties(content: Content, queue: string, attemptsMade: number): CopyProperties {
  const { exchange, routingKey } = originOf(content, queue);
  const properties = portableProperties(content);
  const { headers } = properties;
  if (wasParked(content.properties.headers ?? {}, queue)) {
    for (const name of ERROR_HEADERS) moveEntry(headers, `original-${name}`, name);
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
  properties.headers[RENEWED] = true;
  return properties;
}

/** The properties of a copy for the error queue of `queue`. The texts of `error` are cut to `room` characters each. */
export function parkedProperties(
  content: Content,
  queue: string,
  { attemptsMade, error, room }: { attemptsMade: number; error: unknown; room: number },
): CopyProperties {
  const properties = copyProperties(content, queue, attemptsMade);
  for (const name of ERROR_HEADERS) moveEntry(properties.headers, name, `original-${name}`);
  Object.assign(properties.headers, errorHeaders(error, room));
  properties.deliveryMode = 2;
  return properties;
}

function errorHeaders(error: unknown, room: number): FieldTable {
  const { name, message } = describeThrown(error);
  return {
    'error-name': name.slice(0, Math.min(room, 200)),
    'error-message': message.slice(0, room),
    'error-stack': stackWithCauses(error, room),
    'error-time': new Date().toISOString(),
  };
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
