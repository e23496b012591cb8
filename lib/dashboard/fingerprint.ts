import { createHash } from 'node:crypto';
import { PROPERTIES, toJson } from '../queues/message-text.js';
import { COUNTER_HEADERS } from '../queues/record.js';
import type { Visible } from './redaction.js';

/**
 * Finds a message again in a later look. A message's id may be missing or repeated, and its position changes.
 * A message that has been replayed and parked again has another time among its headers, and so another fingerprint.
 * Redacted values are left out, or a guess at such a value could be checked against the hash.
 */
export function fingerprintOf(message: Visible): string {
  const { properties, headers, bytes } = message;
  // RabbitMQ does not keep the order of headers.
  const names = Object.keys(headers)
    .filter((name) => !COUNTER_HEADERS.includes(name))
    .sort();
  const described = [PROPERTIES.map((name) => properties[name]), names, names.map((name) => headers[name])];
  const hash = createHash('sha256').update(toJson(described));
  return hash
    .update(bytes ?? message.body())
    .digest('base64url')
    .slice(0, 16);
}

/** The messages that a request names: one for each time that it has their fingerprint. */
export class Wanted {
  left: number;
  private readonly counts = new Map<string, number>();

  constructor(fingerprints: readonly string[]) {
    this.left = fingerprints.length;
    for (const fingerprint of fingerprints)
      this.counts.set(fingerprint, (this.counts.get(fingerprint) ?? 0) + 1);
  }

  get missing(): string[] {
    return [...this.counts.keys()];
  }

  /** Returns whether the message is wanted, and then counts it as found. */
  take(message: Visible): boolean {
    const fingerprint = fingerprintOf(message);
    const count = this.counts.get(fingerprint);
    if (count === undefined) return false;
    if (count > 1) this.counts.set(fingerprint, count - 1);
    else this.counts.delete(fingerprint);
    this.left--;
    return true;
  }
}
