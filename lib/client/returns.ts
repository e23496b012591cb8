import { isDeepStrictEqual } from 'node:util';
import { crc32 } from 'node:zlib';
import type { FieldTable } from '../protocol/field.js';
import type { Body } from '../protocol/frame-writer.js';
import type { Properties } from '../protocol/properties.js';
import { TableReader } from '../protocol/table-reader.js';
import { encodeTable } from '../protocol/table-writer.js';

/** What a return, which has no sequence number, can be recognised by. */
export interface Fingerprint {
  readonly exchange: string;
  readonly routingKey: string;
  readonly properties: Properties;
  /** Of the body, in bytes. */
  readonly size: number;
}

/** Tells apart messages that have no id, without holding on to their bodies. */
export function checksumOf(body: Body): number {
  return body.length === 0 ? 0 : crc32(body);
}

export function hasSameRoute(sent: Fingerprint, returned: Fingerprint): boolean {
  return (
    sent.size === returned.size &&
    // Half a surrogate pair is sent as U+FFFD.
    sent.routingKey.toWellFormed() === returned.routingKey.toWellFormed() &&
    sent.exchange === returned.exchange
  );
}

export function isSameMessage(
  { properties: sent }: Fingerprint,
  { properties: returned }: Fingerprint,
): boolean {
  return (
    (sent.messageId ?? undefined) === returned.messageId &&
    (sent.correlationId ?? undefined) === returned.correlationId &&
    carriesHeaders(returned.headers ?? {}, sent.headers ?? {})
  );
}

/** Headers can decide the route. The broker may add some of its own, and removes BCC. */
function carriesHeaders(returned: FieldTable, sent: FieldTable): boolean {
  const asReceived = new TableReader().reset(encodeTable(sent, Infinity)).table();
  return Object.keys(asReceived).every(
    (key) => key === 'BCC' || isDeepStrictEqual(asReceived[key], returned[key]),
  );
}
