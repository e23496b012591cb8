import { isUtf8 } from 'node:buffer';
import { stringifyJson } from '../serialization/json.js';
import type { Message } from '../pipeline/message.js';

/** What people are shown of a message, besides its headers and body. */
export const PROPERTIES = [
  'messageId',
  'exchange',
  'routingKey',
  'type',
  'timestamp',
  'contentType',
  'contentEncoding',
  'correlationId',
  'replyTo',
  'appId',
  'userId',
  'deliveryMode',
  'priority',
  'expiration',
] as const;

/** JSON for anything that a body or headers can hold. Bytes become `{ base64 }`. */
export function toJson(value: unknown, bigints: 'number' | 'text' = 'number'): string {
  return stringifyJson(value, function (key, converted) {
    const original = this[key];
    if (Buffer.isBuffer(original)) return { base64: original.toString('base64') };
    return typeof converted === 'bigint' && bigints === 'text' ? String(converted) : converted;
  });
}

/** The body as it was written, if it is text, and else as near to that as can be. */
export function bodyText({ body, raw }: Message): string {
  if (typeof body === 'string') return body;
  const bytes = Buffer.isBuffer(body) ? body : raw;
  if (isUtf8(bytes) && !bytes.includes(0)) return bytes.toString();
  if (body !== bytes) {
    try {
      return toJson(body) ?? '';
    } catch {
      // Nested too deep: the bytes will have to do.
    }
  }
  return `(${bytes.length} bytes, base64) ${bytes.toString('base64')}`;
}
