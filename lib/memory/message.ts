import { copyExact, rememberExact, Field, type FieldTable, type FieldValue } from '../protocol/field.js';
import type { Properties } from '../protocol/properties.js';
import { isTable } from './tables.js';

/** A message as it was routed. Queues share it, so nothing changes it. */
export interface StoredMessage {
  readonly exchange: string;
  readonly routingKey: string;
  /** The routing key, then those of the `CC` and `BCC` headers. */
  readonly keys: readonly string[];
  readonly properties: Properties;
  readonly body: Buffer;
  /** Whether its `x-death` header is this broker's own. */
  readonly deadLettered: boolean;
}

export type DeathReason = 'rejected' | 'expired' | 'maxlen' | 'delivery_limit';

export interface Death {
  readonly queue: string;
  readonly reason: DeathReason;
  readonly time: number;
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

export function headerKeys(header: FieldValue): string[] {
  return listOf(header).filter((key) => typeof key === 'string');
}

/** The message that a queue hands to its dead-letter exchange. */
export function deadLetterOf(message: StoredMessage, death: Death, v4: boolean): StoredMessage {
  const { headers = {}, expiration } = message.properties;
  const { queue, reason, exchange, routingKey } = death;
  const past = v4 && !message.deadLettered ? undefined : headers['x-death'];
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
    ...(v4 && summary('last')),
    ...(routingKey !== undefined && { CC: undefined }),
  });
  delete properties.expiration;
  const keys = routingKey === undefined ? message.keys : [routingKey];
  return { exchange, routingKey: keys[0]!, keys, properties, body: message.body, deadLettered: true };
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
