import { createHash } from 'node:crypto';
import { PROPERTIES, toJson } from '../queues/message-text.js';
import type { Visible } from './redaction.js';

/** The broker changes these with every look. */
const COUNTERS = ['x-delivery-count', 'x-acquired-count'];

/**
 * Finds a message again in a later look. A message's id may be missing or repeated, and its position changes.
 * A message that has been replayed and parked again has another time among its headers, and so another fingerprint.
 * Redacted values are left out, or a guess at such a value could be checked against the hash.
 */
export function fingerprintOf(message: Visible): string {
  const { properties, headers, bytes } = message;
  // RabbitMQ does not keep the order of headers.
  const names = Object.keys(headers)
    .filter((name) => !COUNTERS.includes(name))
    .sort();
  const described = [PROPERTIES.map((name) => properties[name]), names, names.map((name) => headers[name])];
  const hash = createHash('sha256').update(toJson(described));
  return hash
    .update(bytes ?? message.body())
    .digest('base64url')
    .slice(0, 16);
}
