import type { Delivery as Received } from '../client/delivery.js';
import { cut } from '../common/text.js';
import type { ConsumedQueue } from '../consuming/consumer/consumed-queue.js';
import { renewedProperties, type CopyProperties } from '../pipeline/copies.js';
import { lifetimeOf, originOf } from '../pipeline/origin.js';
import { LIFETIME_HEADER } from '../pipeline/stored-format.js';
import { AmqpError, PermanentError } from '../protocol/errors.js';
import { copyExact } from '../protocol/field.js';
import type { FoundKey } from './key-reader.js';

/** A quorum queue lets a message with a priority overtake, so in a partition the priority waits in this header. */
const PRIORITY_HEADER = 'original-priority';

/**
 * The router has not found the message's key, so the message could run out of order, and is parked. A text says why.
 * With `true`, the plugs that have turned the message away run again first, so that it is parked with their error.
 */
const REFUSAL_HEADER = 'retry-unrouted';
const LONGEST_REFUSAL = 1000;

/** The properties of the copy that takes a message's place, on the same attempt, in its partition. */
export function routedProperties(
  received: Received,
  { name, arguments: args }: ConsumedQueue,
  { refusal, turnedAway }: FoundKey,
): CopyProperties {
  const properties = renewedProperties(received, name);
  if (refusal !== undefined) properties.headers[REFUSAL_HEADER] = cut(refusal, LONGEST_REFUSAL);
  else if (turnedAway) properties.headers[REFUSAL_HEADER] = true;
  else if (REFUSAL_HEADER in properties.headers) delete properties.headers[REFUSAL_HEADER];
  const lifetime = lifetimeOf(received, name);
  // A partition drops what expires in it. That is right only if the route's own queue would have done the same.
  const mayDrop = !('x-dead-letter-exchange' in args) && originOf(received, name).attemptsMade === 0;
  if (lifetime < Infinity && mayDrop) properties.expiration = String(lifetime);
  else if (lifetime < Infinity) properties.headers[LIFETIME_HEADER] = lifetime;
  if (properties.priority === undefined) return properties;
  properties.headers[PRIORITY_HEADER] = properties.priority;
  delete properties.priority;
  return properties;
}

/** Why a delivery from a partition is to be parked without running, if it is. */
export function refusalIn({ properties }: Received): AmqpError | undefined {
  const refusal = properties.headers?.[REFUSAL_HEADER];
  return typeof refusal === 'string' ? new AmqpError('NO_ORDER_KEY', refusal) : undefined;
}

/** Why a delivery from a partition is to be parked if it gets as far as `orderBy`, if it is. */
export function keyRefusalIn({ properties }: Received): AmqpError | undefined {
  if (properties.headers?.[REFUSAL_HEADER] !== true) return undefined;
  return new PermanentError(
    'Its key was not read, since the router has turned it away. That instance may run with another schema, plug or handler.',
    { code: 'NO_ORDER_KEY' },
  );
}

/** A delivery from a partition, with the priority that it was sent with, and without the router's headers. */
export function asSent(received: Received): Received {
  const { [PRIORITY_HEADER]: priority, [REFUSAL_HEADER]: refusal } = received.properties.headers ?? {};
  const hasPriority =
    typeof priority === 'number' && Number.isInteger(priority) && priority >= 0 && priority <= 255;
  if (!hasPriority && refusal === undefined) return received;
  const properties = copyExact(received.properties);
  const headers = copyExact(properties.headers!);
  properties.headers = headers;
  delete headers[REFUSAL_HEADER];
  if (hasPriority) {
    properties.priority = priority;
    delete headers[PRIORITY_HEADER];
  }
  return { ...received, properties };
}
