import { crc32 } from 'node:zlib';
import type { Content } from '../../client/delivery.js';

/** Recognises a message that is delivered again. Messages with the same body and no id look alike. */
export function fingerprintOf({ properties, body }: Content): string {
  return `${body.length} ${body.length === 0 ? 0 : crc32(body)} ${properties.messageId ?? ''}`;
}
