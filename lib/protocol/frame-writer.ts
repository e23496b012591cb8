import { types } from 'node:util';
import { checkInteger } from './byte-writer.js';
import { EncodeError } from './errors.js';
import {
  BASIC_CLASS,
  DEFAULT_FRAME_MAX,
  FRAME_BODY,
  FRAME_END,
  FRAME_HEADER,
  FRAME_HEARTBEAT,
  FRAME_METHOD,
  FRAME_OVERHEAD,
  PROTOCOL_HEADER,
} from './frames.js';
import { METHOD_BY_NAME, type MethodInput, type MethodName, type WireType } from './methods.js';
import { writeProperties, type Properties } from './properties.js';
import { locate, TableWriter } from './table-writer.js';

/** A message body: bytes, or text that is sent as UTF-8. */
export type Body = Uint8Array | string;

const USUAL_HEAD_SIZE = 512;
const BASIC_PUBLISH = (BASIC_CLASS << 16) | 40;

export function bodySize(body: Body): number {
  return typeof body === 'string' ? Buffer.byteLength(body) : body.length;
}

/** Encodes frames into a shared buffer. A call writes all of its frames, or throws `EncodeError` and writes none. */
export class FrameWriter {
  /** The largest frame written, overhead included. */
  frameMax = DEFAULT_FRAME_MAX;
  private readonly out: TableWriter;

  constructor(tableDepth?: number) {
    this.out = new TableWriter(tableDepth);
  }

  /** Bytes written and not yet taken. */
  get length(): number {
    return this.out.length;
  }

  take(): Buffer[] {
    return this.out.take();
  }

  recycle(): void {
    this.out.recycle();
  }

  shrink(): void {
    this.out.shrink();
  }

  protocolHeader(): void {
    this.out.bytes(Buffer.from(PROTOCOL_HEADER, 'latin1'));
  }

  heartbeat(): void {
    this.endFrame(this.beginFrame(FRAME_HEARTBEAT, 0), 'a heartbeat');
  }

  method<Name extends MethodName>(channel: number, name: Name, fields: MethodInput<Name> = {}): void {
    this.out.reserveApart(USUAL_HEAD_SIZE);
    const { mark } = this.out;
    try {
      this.methodFrame(channel, name, fields);
    } catch (error) {
      this.out.rewind(mark);
      throw locate(error, `Cannot send ${name}`);
    }
  }

  /** Writes a method with its content header and body. The body is copied, so the caller may reuse its buffer. */
  content<Name extends MethodName>(
    channel: number,
    name: Name,
    fields: MethodInput<Name>,
    properties: Properties,
    body: Body,
    size = bodySize(body),
  ): void {
    const { out } = this;
    const bodyRoom = size + Math.ceil(size / (this.frameMax - FRAME_OVERHEAD)) * FRAME_OVERHEAD;
    out.reserveApart(USUAL_HEAD_SIZE + bodyRoom);
    const { mark } = out;
    try {
      if (name === 'basic.publish') this.publishFrame(channel, fields);
      else this.methodFrame(channel, name, fields);
      const frame = this.beginFrame(FRAME_HEADER, channel);
      out.long(BASIC_CLASS << 16);
      out.longlong(size);
      writeProperties(out, properties);
      this.endFrame(frame, 'the headers and properties');
    } catch (error) {
      out.rewind(mark);
      throw locate(error, 'Cannot send the message');
    }
    out.reserveApart(bodyRoom);
    this.bodyFrames(channel, body, size);
  }

  private bodyFrames(channel: number, body: Body, size: number): void {
    const { out } = this;
    const step = this.frameMax - FRAME_OVERHEAD;
    // Text can be split into frames before it is encoded only if each character is one byte.
    const source = typeof body === 'string' && size > step && size !== body.length ? Buffer.from(body) : body;
    for (let start = 0; start < size; start += step) {
      const frame = this.beginFrame(FRAME_BODY, channel);
      if (typeof source === 'string') {
        const at = out.claim(Math.min(step, size - start));
        const encoding = size === source.length ? 'latin1' : 'utf8';
        out.buffer.write(size <= step ? source : source.slice(start, start + step), at, encoding);
      } else {
        out.bytes(size <= step ? source : source.subarray(start, start + step));
      }
      this.endFrame(frame, 'the body');
    }
  }

  /**
   * `basic.publish` is encoded by hand because it comes with every message, and fixed property names are several times
   * faster than computed names.
   */
  private publishFrame(channel: number, fields: MethodInput<'basic.publish'>): void {
    const { out } = this;
    const frame = this.beginFrame(FRAME_METHOD, channel);
    let key = 'exchange';
    try {
      out.long(BASIC_PUBLISH);
      out.short(fields.ticket ?? 0);
      out.shortstr(fields.exchange ?? '');
      key = 'routingKey';
      out.shortstr(fields.routingKey ?? '');
    } catch (error) {
      throw locate(error, key);
    }
    out.octet((fields.mandatory ? 1 : 0) | (fields.immediate ? 2 : 0));
    this.endFrame(frame, 'the arguments');
  }

  private methodFrame(channel: number, name: MethodName, values: Record<string, unknown>): void {
    const { out } = this;
    const spec = METHOD_BY_NAME.get(name)!;
    const frame = this.beginFrame(FRAME_METHOD, channel);
    out.long((spec.classId << 16) | spec.methodId);
    let bitsWritten = 0;
    for (const { key, type } of spec.fields) {
      const value = values[key];
      if (type === 'bit') {
        if (bitsWritten === 0) out.octet(0);
        if (value) out.buffer[out.offset - 1]! |= 1 << bitsWritten;
        bitsWritten++;
        continue;
      }
      bitsWritten = 0;
      try {
        if (!spec.hasContent && typeof value === 'string' && !value.isWellFormed()) {
          throw new EncodeError('not valid Unicode');
        }
        this.field(type, value);
      } catch (error) {
        throw locate(error, key);
      }
    }
    this.endFrame(frame, 'the arguments');
  }

  private field(type: Exclude<WireType, 'bit'>, value: unknown): void {
    const { out } = this;
    switch (type) {
      case 'shortstr':
        return out.shortstr(value ?? '');
      case 'short':
        return out.short(checkInteger(value ?? 0, 0, 0xffff));
      case 'longlong':
        return out.longlong(checkInteger(value ?? 0, 0, Number.MAX_SAFE_INTEGER));
      case 'long':
        return out.long(checkInteger(value ?? 0, 0, 0xffffffff));
      case 'octet':
        return out.octet(checkInteger(value ?? 0, 0, 0xff));
      case 'longstr':
        if (value == null || typeof value === 'string' || types.isUint8Array(value))
          return out.longstr(value ?? '');
        // These fields carry credentials, so the value is not shown.
        throw new EncodeError('expected a string or bytes');
      case 'table':
        return out.table(value ?? {});
    }
  }

  private beginFrame(type: number, channel: number): number {
    this.out.octet(type);
    this.out.short(channel);
    return this.out.beginSized();
  }

  private endFrame(frame: number, what: string): void {
    const size = this.out.endSized(frame) + FRAME_OVERHEAD;
    if (size > this.frameMax) {
      throw new EncodeError(`${what} take ${size} bytes, and must fit in one frame of ${this.frameMax}`);
    }
    this.out.octet(FRAME_END);
  }
}
