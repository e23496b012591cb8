import { copyExact, rememberExact, Field, type FieldTable, type FieldValue } from '../protocol/field.js';
import type { Properties } from '../protocol/properties.js';
import type { Release } from './releases.js';
import { isTable } from './tables.js';

/** A message as it was routed. Several queues share the object, so nothing may change it. */
export interface StoredMessage {
  readonly exchange: string;
  readonly routingKey: string;
  /** The routing key, then those of the `CC` and `BCC` headers. */
  readonly keys: readonly string[];
  readonly properties: Properties;
  readonly body: Buffer;
  /** Whether its `x-death` header is this broker's own. */
  readonly deadLettered: boolean;
  /** The failed deliveries that a dead letter brings from the queues before. */
  readonly failures?: number;
}

export type DeathReason = 'rejected' | 'expired' | 'maxlen' | 'delivery_limit';

export interface Death {
  readonly queue: string;
  readonly reason: DeathReason;
  readonly time: number;
  readonly failures: number;
  readonly exchange: string;
  readonly routingKey: string | undefined;
}

/** A copy of the properties with these headers set, or removed where undefined. All others keep their wire types. */
export function withHeaders(properties: Properties, changes: FieldTable): Properties {
  const headers = copyExact(properties.headers ?? {});
  for (const [name, value] of Object.entries(changes)) {
    if (value === undefined) delete headers[name];
    else headers[name] = value;
  }
  return Object.assign(copyExact(properties), { headers });
}

/** The properties with their headers in the order of their names. */
export function withSortedHeaders(properties: Properties): Properties {
  const names = Object.keys(properties.headers ?? {});
  if (names.length < 2) return properties;
  const headers = copyExact(properties.headers!);
  for (const name of names.sort()) {
    const descriptor = Object.getOwnPropertyDescriptor(headers, name)!;
    delete headers[name];
    Object.defineProperty(headers, name, descriptor);
  }
  return Object.assign(copyExact(properties), { headers });
}

export function headerKeys(header: FieldValue): string[] {
  return listOf(header).filter((key) => typeof key === 'string');
}

/** The message that a queue hands to its dead-letter exchange. */
export function deadLetterOf(message: StoredMessage, death: Death, release: Release): StoredMessage {
  const { headers = {}, expiration } = message.properties;
  const { queue, reason, exchange, routingKey } = death;
  const past = release.ownsDeathHistory && !message.deadLettered ? undefined : headers['x-death'];
  const same = listOf(past)
    .filter(isTable)
    .find((entry) => entry.queue === queue && entry.reason === reason);
  const count = (typeof same?.count === 'number' ? same.count : same ? 1 : 0) + 1;
  const entry: FieldTable = same
    ? { ...same, count }
    : {
        count,
        reason,
        queue,
        time: new Date(death.time - (death.time % 1000)),
        exchange: message.exchange,
        'routing-keys': message.keys.slice(0, 1 + headerKeys(headers.CC).length),
        ...(expiration !== undefined && { 'original-expiration': expiration }),
      };
  rememberExact(entry, 'count', count, new Field('int64', count));
  const summary = (which: string): FieldTable => ({
    [`x-${which}-death-exchange`]: message.exchange,
    [`x-${which}-death-queue`]: queue,
    [`x-${which}-death-reason`]: reason,
  });
  const properties = withHeaders(message.properties, {
    'x-death': [entry, ...listOf(past).filter((other) => other !== same)],
    ...(past === undefined && summary('first')),
    ...(release.ownsDeathHistory && summary('last')),
    ...(routingKey !== undefined && release.deadLetterKeyDropsCc && { CC: undefined }),
  });
  delete properties.expiration;
  const keys = routingKey === undefined ? message.keys : [routingKey];
  const failures = release.inheritsFailures ? death.failures : 0;
  return {
    exchange,
    routingKey: keys[0]!,
    keys,
    properties,
    body: message.body,
    deadLettered: true,
    failures,
  };
}

/** Whether a dead letter has been in this queue before, and no consumer has rejected it since. */
export function wouldCycle(letter: StoredMessage, queue: string): boolean {
  for (const death of listOf(letter.properties.headers?.['x-death'])) {
    if (!isTable(death) || death.reason === 'rejected') return false;
    if (death.queue === queue) return true;
  }
  return false;
}

function listOf(value: FieldValue): readonly FieldValue[] {
  return Array.isArray(value) ? (value as FieldValue[]) : [];
}
