import { createHash } from 'node:crypto';
import type { Message } from '../pipeline/message.js';
import { PROPERTIES, toJson } from '../queues/message-text.js';

/** The broker changes these with every look. */
const COUNTERS = ['x-delivery-count', 'x-acquired-count'];

/**
 * Finds a message again in a later look. Its id cannot, since that may be missing or repeated, and its place changes.
 * One that has been replayed and parked again has another time among its headers, and so another fingerprint.
 */
export function fingerprintOf(message: Message): string {
  const { headers } = message;
  // RabbitMQ does not keep the order of headers.
  const names = Object.keys(headers)
    .filter((name) => !COUNTERS.includes(name))
    .sort();
  const described = [PROPERTIES.map((name) => message[name]), names, names.map((name) => headers[name])];
  return createHash('sha256').update(toJson(described)).update(message.raw).digest('base64url').slice(0, 16);
}
