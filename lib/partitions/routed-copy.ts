import type { Delivery as Received } from '../client/delivery.js';
import type { ConsumedQueue } from '../consuming/consumer/consumed-queue.js';
import { renewedProperties, type CopyProperties } from '../pipeline/copies.js';
import { lifetimeOf, originOf } from '../pipeline/origin.js';
import { LIFETIME_HEADER } from '../pipeline/stored-format.js';
import { copyExact } from '../protocol/field.js';

/** A quorum queue lets a message with a priority overtake, so in a partition the priority waits in this header. */
const PRIORITY_HEADER = 'original-priority';

/** The properties of the copy that takes a message's place, on the same attempt, in its partition. */
export function routedProperties(
  received: Received,
  { name, arguments: args }: ConsumedQueue,
): CopyProperties {
  const properties = renewedProperties(received, name);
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

/** A delivery from a partition, with the priority that it was sent with. */
export function withPriority(received: Received): Received {
  const priority = received.properties.headers?.[PRIORITY_HEADER];
  if (typeof priority !== 'number' || !Number.isInteger(priority) || priority < 0 || priority > 255)
    return received;
  const headers = copyExact(received.properties.headers!);
  delete headers[PRIORITY_HEADER];
  return { ...received, properties: Object.assign(copyExact(received.properties), { priority, headers }) };
}
