import { inspect } from 'node:util';
import { printable, quote } from '../common/text.js';
import { EncodeError } from './errors.js';
import { unescapeBytes } from './text.js';

const TWO_32 = 2 ** 32;
/** Up to this length, a loop is faster than the calls into native code. */
const SHORT_TEXT = 64;
const FIRST_SLAB = 1024;
const SLAB_SIZE = 64 * 1024;
const MOST_HEADROOM = 1024 * 1024;
const MOST_SPARE_BYTES = 8 * 1024 * 1024;

export function describeValue(value: unknown): string {
  return printable(
    inspect(value, { depth: 0, maxStringLength: 40, maxArrayLength: 3, breakLength: Infinity }),
  );
}

export function checkInteger(value: unknown, min: number, max: number): number {
  if (Number.isInteger(value) && (value as number) >= min && (value as number) <= max) return value as number;
  throw new EncodeError(`expected a whole number from ${min} to ${max}, got ${describeValue(value)}`);
}

/** Appends AMQP's primitive types to a slab that many frames share. */
export class ByteWriter {
  buffer: Buffer = Buffer.alloc(0);
  offset = 0;
  private start = 0;
  private filled: Buffer[] = [];
  private filledBytes = 0;
  /** Slabs that the writer has left behind. A caller of `take` may still be reading the `used` slabs. */
  private used: Buffer[] = [];
  private spare: Buffer[] = [];
  private recycles = false;

  /** Bytes written and not yet taken. */
  get length(): number {
    return this.filledBytes + this.offset - this.start;
  }

  /** A position that stays valid while the slab grows, until the next `take` or `reserveApart`. */
  get mark(): number {
    return this.offset - this.start;
  }

  indexOf(mark: number): number {
    return this.start + mark;
  }

  rewind(mark: number): void {
    this.offset = this.start + mark;
  }

  /** Hands over what was written. Those bytes are not touched again until `recycle`. */
  take(): Buffer[] {
    this.seal();
    const chunks = this.filled;
    this.filled = [];
    this.filledBytes = 0;
    if (this.buffer.length > MOST_SPARE_BYTES) this.shrink();
    return chunks;
  }

  /**
   * Tells the writer that the taken bytes are no longer read. Writing over those bytes is much cheaper than getting
   * fresh memory.
   */
  recycle(): void {
    this.recycles = true;
    if (this.length > 0) return;
    this.start = this.offset = 0;
    if (this.used.length > 0) this.spare.push(...this.used.splice(0));
  }

  /** Lets go of the memory that a burst or a large message has needed. */
  shrink(): void {
    this.used = [];
    this.spare = [];
    if (this.length > 0 || this.buffer.length <= SLAB_SIZE) return;
    this.buffer = Buffer.alloc(0);
    this.start = this.offset = 0;
  }

  /** Makes room for `size` bytes, steps over them and returns where they start. */
  claim(size: number): number {
    this.reserve(size);
    const start = this.offset;
    this.offset += size;
    return start;
  }

  reserve(size: number): void {
    if (this.offset + size > this.buffer.length) this.grow(size);
  }

  // Apart from `reserve`, because V8 allocates the scope of a function's closures on every call.
  private grow(size: number): void {
    const pending = this.offset - this.start;
    const smallest = this.buffer.length === 0 ? FIRST_SLAB : SLAB_SIZE;
    const needed = Math.max(smallest, pending + size + Math.min(pending, MOST_HEADROOM));
    const fitting = this.spare.findIndex(({ length }) => length >= needed);
    const grown = fitting < 0 ? Buffer.allocUnsafe(needed) : this.spare.splice(fitting, 1)[0]!;
    const kept = [...this.used, ...this.spare].reduce((sum, { length }) => sum + length, this.buffer.length);
    if (this.recycles && kept <= MOST_SPARE_BYTES) this.used.push(this.buffer);
    this.buffer.copy(grown, 0, this.start, this.offset);
    this.buffer = grown;
    this.start = 0;
    this.offset = pending;
  }

  /** Like `reserve`, but leaves a full slab behind instead of copying it. Invalidates marks. */
  reserveApart(size: number): void {
    if (this.offset + size <= this.buffer.length) return;
    this.seal();
    this.grow(size);
  }

  octet(value: number): void {
    const at = this.claim(1);
    this.buffer[at] = value;
  }

  short(value: number): void {
    const at = this.claim(2);
    this.buffer[at] = value >>> 8;
    this.buffer[at + 1] = value;
  }

  long(value: number): void {
    this.setLong(this.claim(4), value);
  }

  longlong(value: number): void {
    this.long(value < TWO_32 ? 0 : Math.floor(value / TWO_32));
    this.long(value >>> 0);
  }

  bytes(value: Uint8Array): void {
    const at = this.claim(value.length);
    this.buffer.set(value, at);
  }

  shortstr(value: unknown): void {
    if (typeof value !== 'string') throw new EncodeError(`expected a string, got ${describeValue(value)}`);
    if (value.length <= 255 && this.copyAscii(value, 1)) {
      this.octet(value.length);
      this.offset += value.length;
      return;
    }
    const bytes = unescapeBytes(value);
    if (bytes.length > 255) {
      throw new EncodeError(`${quote(value.slice(0, 40))}… is ${bytes.length} bytes, and AMQP allows 255`);
    }
    this.octet(bytes.length);
    this.bytes(bytes);
  }

  longstr(value: string | Uint8Array): void {
    if (typeof value === 'string' && value.length <= SHORT_TEXT && this.copyAscii(value, 4)) {
      this.long(value.length);
      this.offset += value.length;
      return;
    }
    const size = typeof value === 'string' ? Buffer.byteLength(value) : value.length;
    this.long(size);
    const at = this.claim(size);
    if (typeof value === 'string') this.buffer.write(value, at);
    else this.buffer.set(value, at);
  }

  /** Leaves room for a 32-bit length that `endSized` fills in. */
  beginSized(): number {
    this.claim(4);
    return this.mark;
  }

  endSized(mark: number): number {
    const size = this.mark - mark;
    this.setLong(this.indexOf(mark) - 4, size);
    return size;
  }

  /** Copies the text to `gap` bytes past the offset, and returns whether it is ASCII. */
  private copyAscii(value: string, gap: number): boolean {
    const { length } = value;
    this.reserve(gap + length);
    const { buffer } = this;
    const start = this.offset + gap;
    let seen = 0;
    for (let i = 0; i < length; i++) {
      const code = value.charCodeAt(i);
      buffer[start + i] = code;
      seen |= code;
    }
    return seen <= 0x7f;
  }

  private setLong(at: number, value: number): void {
    const { buffer } = this;
    buffer[at] = value >>> 24;
    buffer[at + 1] = value >>> 16;
    buffer[at + 2] = value >>> 8;
    buffer[at + 3] = value;
  }

  private seal(): void {
    if (this.offset === this.start) return;
    this.filled.push(this.buffer.subarray(this.start, this.offset));
    this.filledBytes += this.offset - this.start;
    this.start = this.offset;
  }
}
