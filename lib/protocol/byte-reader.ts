import { ProtocolError } from './errors.js';
import { escapeBytes, utf8OrUndefined } from './text.js';

const TWO_32 = 2 ** 32;
const CACHE_SLOTS = 1024;

/** Works like `readUInt32BE` without the bounds checks, which the caller must have made. */
export function longAt(bytes: Buffer, at: number): number {
  return ((bytes[at]! << 24) | (bytes[at + 1]! << 16) | (bytes[at + 2]! << 8) | bytes[at + 3]!) >>> 0;
}

/** Reads AMQP's primitive types from a window of a buffer, and never past the window's end. */
export class ByteReader {
  buffer: Buffer = Buffer.alloc(0);
  offset = 0;
  end = 0;
  private readonly recentNames = new Array<string>(CACHE_SLOTS).fill('');

  reset(buffer: Buffer, start = 0, end = buffer.length): this {
    this.buffer = buffer;
    this.offset = start;
    this.end = end;
    return this;
  }

  /** Steps over `size` bytes and returns where they start. */
  skip(size: number): number {
    const start = this.offset;
    if (size > this.end - start) throw new ProtocolError('A field runs past the end of its frame.', 502);
    this.offset = start + size;
    return start;
  }

  octet(): number {
    return this.buffer[this.skip(1)]!;
  }

  short(): number {
    const at = this.skip(2);
    return (this.buffer[at]! << 8) | this.buffer[at + 1]!;
  }

  long(): number {
    return longAt(this.buffer, this.skip(4));
  }

  /** Exact up to 2^53, which no delivery tag or body size reaches. */
  longlong(): number {
    const high = this.long();
    const low = this.long();
    // The product would make V8 keep even a small number as a float, in a box of its own.
    return high === 0 ? low : high * TWO_32 + low;
  }

  shortstr(): string {
    const start = this.skip(this.octet());
    return (
      utf8OrUndefined(this.buffer, start, this.offset) ??
      escapeBytes(this.buffer.subarray(start, this.offset))
    );
  }

  /** A short string that tends to repeat, such as a routing key: comparing is cheaper than decoding. */
  name(): string {
    const { buffer, offset } = this;
    const length = buffer[offset]!;
    if (!(length < this.end - offset)) return this.shortstr();
    // Names that belong together mostly differ in their length, their middle or their last two characters.
    const ending = length > 1 ? buffer[offset + length]! + buffer[offset + length - 1]! * 37 : 0;
    const slot = (ending + buffer[offset + (length >> 1)]! * 211 + length * 613) % CACHE_SLOTS;
    const recent = this.recentNames[slot]!;
    if (recent.length === length) {
      let same = 0;
      while (same < length && buffer[offset + 1 + same] === recent.charCodeAt(same)) same++;
      if (same === length) {
        this.offset += length + 1;
        return recent;
      }
    }
    const text = this.shortstr();
    // Equal lengths and no escapes mean ASCII, where a byte and a character are the same thing.
    if (text.length === length && text.isWellFormed()) this.recentNames[slot] = text;
    return text;
  }

  longstr(): Buffer {
    const start = this.skip(this.long());
    return this.buffer.subarray(start, this.offset);
  }
}
