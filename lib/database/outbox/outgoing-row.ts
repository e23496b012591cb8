import type { EncodedMessage } from '../../pool/pending-publish.js';
import type { Topology } from '../../topology/topology.js';
import type { StoredMessage } from './stored-message.js';

/** A message whose wait is below this share of its `expiration` keeps the value that its publisher gave it. */
const NEGLIGIBLE_SHARE = 0.01;
const LONGEST_NEGLIGIBLE_WAIT = 1000;

/**
 * The part of its delay that the broker is to hold a message for. Messages with different delays take different ways
 * through the delay queues, and overtake each other there. So a message with a key is held for its whole delay.
 */
export function delayLeft({ key, delay }: StoredMessage, age: number): number {
  return key === undefined ? Math.max(0, delay - age) : delay;
}

/** The message with what is left of its `expiration`, or undefined if it has expired and is to be dropped. */
export function withExpirationLeft(
  encoded: EncodedMessage,
  age: number,
  topology: () => Topology,
): EncodedMessage | undefined {
  const { properties } = encoded;
  if (properties.expiration === undefined) return encoded;
  const expiration = Number(properties.expiration);
  // An expiration of 0 asks for a consumer that is ready, and no row is sent at the very time of its publish.
  const negligible = expiration === 0 ? Infinity : expiration * NEGLIGIBLE_SHARE;
  if (age <= Math.min(negligible, LONGEST_NEGLIGIBLE_WAIT)) return encoded;
  const left = Math.max(0, Math.floor(expiration - age));
  if (left === 0 && !mayBeDeadLettered(encoded, topology())) return undefined;
  return { ...encoded, properties: { ...properties, expiration: String(left) } };
}

/** A queue with a dead-letter exchange passes expired messages on, so the broker has to get them. */
function mayBeDeadLettered(
  { exchange, routingKey }: EncodedMessage,
  { queues, bindings }: Topology,
): boolean {
  const reached = new Set(exchange === '' ? [routingKey] : []);
  const exchanges = new Set([exchange]);
  // A set's iteration includes what is added on the way.
  for (const name of exchanges) {
    for (const { source, type, destination } of bindings)
      if (source === name) (type === 'queue' ? reached : exchanges).add(destination);
  }
  return queues.some((queue) => reached.has(queue.name) && 'x-dead-letter-exchange' in queue.arguments);
}
