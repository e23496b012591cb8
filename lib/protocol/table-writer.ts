import { types } from 'node:util';
import { quote } from '../common/text.js';
import { ByteWriter, checkInteger, describeValue } from './byte-writer.js';
import { EncodeError } from './errors.js';
import { exactField, Field, isTable, type Decimal, type FieldTable } from './field.js';
import { DEFAULT_TABLE_DEPTH } from './table-reader.js';
import { asBuffer } from './text.js';

const INTEGERS = {
  int8: { tag: 'b', bytes: 1, min: -0x80, max: 0x7f },
  uint8: { tag: 'B', bytes: 1, min: 0, max: 0xff },
  int16: { tag: 's', bytes: 2, min: -0x8000, max: 0x7fff },
  uint16: { tag: 'u', bytes: 2, min: 0, max: 0xffff },
  int32: { tag: 'I', bytes: 4, min: -0x80000000, max: 0x7fffffff },
  uint32: { tag: 'i', bytes: 4, min: 0, max: 0xffffffff },
} as const;

/** Adds the place of a value to the error about that value. */
export function locate(error: unknown, place: string): unknown {
  return error instanceof EncodeError ? new EncodeError(`${place}: ${error.message}`) : error;
}

/** Encodes field tables. */
export class TableWriter extends ByteWriter {
  constructor(private readonly maxDepth = DEFAULT_TABLE_DEPTH) {
    super();
  }

  table(table: unknown, depth = 1): void {
    if (!isTable(table)) {
      throw new EncodeError(`${describeValue(table)} has no AMQP type; use a plain object, array or scalar`);
    }
    const mark = this.beginSized();
    for (const key of Object.keys(table)) {
      const value = table[key];
      if (value === undefined) continue;
      try {
        this.shortstr(key);
        this.entry(table, key, value, depth);
      } catch (error) {
        throw depth > 3 ? error : locate(error, quote(key));
      }
    }
    this.endSized(mark);
  }

  /** Seconds since the epoch. */
  timestamp(value: unknown): void {
    const seconds = types.isDate(value) ? Math.floor(value.getTime() / 1000) : value;
    if (typeof seconds === 'bigint') this.bigint(seconds, BigInt.asUintN(64, seconds));
    else this.longlong(checkInteger(seconds, 0, Number.MAX_SAFE_INTEGER));
  }

  private entry(container: object, key: string | number, value: unknown, depth: number): void {
    const exact = exactField(container, key, value);
    if (exact) return this.field(exact);
    switch (typeof value) {
      case 'string':
        this.tag('S');
        return this.longstr(value);
      case 'boolean':
        this.tag('t');
        return this.octet(value ? 1 : 0);
      case 'number':
        return this.checkedField(new Field(numberType(value), value));
      case 'bigint':
        return this.field(new Field('int64', value));
      case 'undefined':
        return this.tag('V');
      default:
        return this.composite(value, depth);
    }
  }

  private composite(value: unknown, depth: number): void {
    if (value === null) return this.tag('V');
    if (value instanceof Field) return this.checkedField(value as Field);
    if (types.isDate(value)) {
      this.tag('T');
      return this.timestamp(value);
    }
    if (ArrayBuffer.isView(value)) {
      this.tag('x');
      return this.longstr(asBuffer(value));
    }
    if (depth >= this.maxDepth) {
      throw new EncodeError(`nested deeper than ${this.maxDepth} levels (limits.tableDepth), or circular`);
    }
    if (!Array.isArray(value)) {
      this.tag('F');
      return this.table(value, depth + 1);
    }
    this.tag('A');
    const mark = this.beginSized();
    for (let i = 0; i < value.length; i++) this.entry(value, i, value[i], depth + 1);
    this.endSized(mark);
  }

  /** RabbitMQ drops the connection over NaN or Infinity, so such a value is written only if it came off the wire. */
  private checkedField(field: Field): void {
    const { type, value } = field;
    if (type === 'float' || type === 'double') {
      const stored = type === 'float' && typeof value === 'number' ? Math.fround(value) : value;
      if (!Number.isFinite(stored)) throw new EncodeError(`${describeValue(value)} is not a finite ${type}`);
    }
    this.field(field);
  }

  private field({ type, value }: Field): void {
    switch (type) {
      case 'int64': {
        const whole =
          typeof value === 'bigint'
            ? value
            : BigInt(checkInteger(value, Number.MIN_SAFE_INTEGER, Number.MAX_SAFE_INTEGER));
        this.tag('l');
        return this.bigint(whole, BigInt.asIntN(64, whole));
      }
      case 'float':
      case 'double': {
        this.tag(type === 'float' ? 'f' : 'd');
        const at = this.claim(type === 'float' ? 4 : 8);
        if (type === 'float') this.buffer.writeFloatBE(value as number, at);
        else this.buffer.writeDoubleBE(value as number, at);
        return;
      }
      case 'decimal':
        this.tag('D');
        this.octet(checkInteger((value as Decimal | undefined)?.scale, 0, 0xff));
        return this.long(checkInteger((value as Decimal).unscaled, INTEGERS.int32.min, INTEGERS.int32.max));
      case 'timestamp':
        this.tag('T');
        return this.timestamp(value);
      case 'string':
        this.tag('S');
        return this.longstr(typeof value === 'string' ? value : checkBytes(value));
      case 'encoded':
        return this.bytes(checkBytes(value));
      default:
        return this.integer(type, value);
    }
  }

  private integer(type: keyof typeof INTEGERS, value: unknown): void {
    if (!Object.hasOwn(INTEGERS, type)) throw new EncodeError(`${describeValue(type)} is not a field type`);
    const { tag, bytes, min, max } = INTEGERS[type];
    const whole = checkInteger(value, min, max);
    this.tag(tag);
    if (bytes === 1) this.octet(whole);
    else if (bytes === 2) this.short(whole);
    else this.long(whole);
  }

  private bigint(value: bigint, truncated: bigint): void {
    if (value !== truncated) throw new EncodeError(`${value} does not fit in 64 bits`);
    const at = this.claim(8);
    this.buffer.writeBigUInt64BE(BigInt.asUintN(64, value), at);
  }

  private tag(tag: string): void {
    this.octet(tag.charCodeAt(0));
  }
}

function numberType(value: number): 'int32' | 'int64' | 'double' {
  if (!Number.isSafeInteger(value) || Object.is(value, -0)) return 'double';
  return (value | 0) === value ? 'int32' : 'int64';
}

function checkBytes(value: unknown): Buffer {
  if (ArrayBuffer.isView(value)) return asBuffer(value);
  throw new EncodeError(`expected bytes, got ${describeValue(value)}`);
}

/** A table on its own, with its length prefix. */
export function encodeTable(table: FieldTable, maxDepth?: number): Buffer {
  const writer = new TableWriter(maxDepth);
  writer.table(table);
  return Buffer.concat(writer.take());
}
