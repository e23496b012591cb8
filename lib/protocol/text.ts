import { isUtf8 } from 'node:buffer';

// Short strings are bytes, and some producers put binary ids in them. A byte that is not UTF-8
// becomes the lone surrogate U+DC00 + byte, which no real text contains, so the byte can be written back.
const ESCAPE_BASE = 0xdc00;

/** Decodes UTF-8, or returns undefined when the bytes are something else. */
export function utf8OrUndefined(bytes: Buffer, start: number, end: number): string | undefined {
  const text = bytes.toString(undefined, start, end);
  return text.includes('\ufffd') && !isUtf8(bytes.subarray(start, end)) ? undefined : text;
}

export function escapeBytes(bytes: Buffer): string {
  return String.fromCharCode(...Array.from(bytes, (byte) => (byte < 0x80 ? byte : ESCAPE_BASE + byte)));
}

/** The bytes of a string, with the escapes of `escapeBytes` undone. */
export function unescapeBytes(text: string): Buffer {
  if (text.isWellFormed()) return Buffer.from(text);
  return Buffer.concat(
    Array.from(text, (char) =>
      /^[\udc80-\udcff]$/.test(char) ? Buffer.of(char.charCodeAt(0) - ESCAPE_BASE) : Buffer.from(char),
    ),
  );
}

export function asBuffer(bytes: ArrayBufferView): Buffer {
  return Buffer.isBuffer(bytes) ? bytes : Buffer.from(bytes.buffer, bytes.byteOffset, bytes.byteLength);
}
