import { quote } from '../common/text.js';
import { ByteReader } from './byte-reader.js';
import { ProtocolError } from './errors.js';
import { Field, rememberExact, setEntry, type FieldTable, type FieldValue } from './field.js';
import { utf8OrUndefined } from './text.js';

export const DEFAULT_TABLE_DEPTH = 64;
const LATEST_DATE_SECONDS = 8_640_000_000_000n;

/** Decodes field tables into plain values that encode again with the types they came with. */
export class TableReader extends ByteReader {
  /** Set when a value was nested past `maxDepth` and was kept as an `encoded` field. */
  tooDeep = false;

  constructor(readonly maxDepth = DEFAULT_TABLE_DEPTH) {
    super();
  }

  table(depth = 1): FieldTable {
    const table: FieldTable = {};
    const outerEnd = this.enter();
    while (this.offset < this.end) {
      const key = this.name();
      setEntry(table, key, this.value(table, key, depth));
    }
    this.end = outerEnd;
    return table;
  }

  private array(depth: number): FieldValue[] {
    const items: FieldValue[] = [];
    const outerEnd = this.enter();
    while (this.offset < this.end) items.push(this.value(items, items.length, depth));
    this.end = outerEnd;
    return items;
  }

  /** Narrows the window to the sized value that starts here, and returns the old end. */
  private enter(): number {
    const outerEnd = this.end;
    const start = this.skip(this.long());
    this.end = this.offset;
    this.offset = start;
    return outerEnd;
  }

  private value(container: object, key: string | number, depth: number): FieldValue {
    const { buffer } = this;
    const tagOffset = this.offset;
    const tag = String.fromCharCode(this.octet());
    switch (tag) {
      case 'S': {
        const start = this.skip(this.long());
        const text = utf8OrUndefined(buffer, start, this.offset);
        return text ?? exact(container, key, new Field('string', buffer.subarray(start, this.offset)));
      }
      case 't':
        return this.octet() !== 0;
      case 'V':
        return null;
      case 'x':
        return this.longstr();
      case 'I':
        return this.long() | 0;
      case 'l':
      case 'L': {
        const value = buffer.readBigInt64BE(this.skip(8));
        if (!Number.isSafeInteger(Number(value))) return value;
        return exact(container, key, new Field('int64', Number(value)));
      }
      case 'D':
        return new Field('decimal', { scale: this.octet(), unscaled: this.long() | 0 });
      case 'T': {
        const seconds = buffer.readBigUInt64BE(this.skip(8));
        return seconds > LATEST_DATE_SECONDS
          ? new Field('timestamp', seconds)
          : new Date(Number(seconds) * 1000);
      }
      case 'F':
      case 'A':
        if (depth < this.maxDepth) return tag === 'F' ? this.table(depth + 1) : this.array(depth + 1);
        this.tooDeep = true;
        this.skip(this.long());
        return new Field('encoded', buffer.subarray(tagOffset, this.offset));
      default:
        return exact(container, key, this.number(tag));
    }
  }

  private number(tag: string): Field {
    switch (tag) {
      case 'b':
        return new Field('int8', this.buffer.readInt8(this.skip(1)));
      case 'B':
        return new Field('uint8', this.octet());
      case 's':
      case 'U':
        return new Field('int16', this.buffer.readInt16BE(this.skip(2)));
      case 'u':
        return new Field('uint16', this.short());
      case 'i':
        return new Field('uint32', this.long());
      case 'f':
        return new Field('float', this.buffer.readFloatBE(this.skip(4)));
      case 'd':
        return new Field('double', this.buffer.readDoubleBE(this.skip(8)));
      default:
        throw new ProtocolError(`A table holds the unknown field type ${quote(tag)}.`, 502);
    }
  }
}

function exact(container: object, key: string | number, field: Field): FieldValue {
  rememberExact(container, key, field.value, field);
  return field.value as FieldValue;
}
