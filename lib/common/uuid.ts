import { randomFillSync } from 'node:crypto';

const LENGTH = 36;
const BATCH = 128;
const HEX = '0123456789abcdef';

/**
 * Makes version 4 UUIDs a batch at a time. `randomUUID` joins each from 20 pieces, and flattening
 * that string for the wire costs more than the rest of a message's properties.
 */
export function uuidSource(): () => string {
  const bytes = Buffer.allocUnsafeSlow(LENGTH * BATCH);
  let offset = bytes.length;
  return () => {
    if (offset === bytes.length) {
      randomFillSync(bytes);
      for (let start = 0; start < bytes.length; start += LENGTH) {
        const variant = 8 | (bytes[start + 19]! & 3);
        for (let i = start; i < start + LENGTH; i++) bytes[i] = HEX.charCodeAt(bytes[i]! & 15);
        bytes[start + 8] = bytes[start + 13] = bytes[start + 18] = bytes[start + 23] = 0x2d;
        bytes[start + 14] = HEX.charCodeAt(4);
        bytes[start + 19] = HEX.charCodeAt(variant);
      }
      offset = 0;
    }
    offset += LENGTH;
    return bytes.toString('latin1', offset - LENGTH, offset);
  };
}
