import { longAt } from './byte-reader.js';
import { ProtocolError } from './errors.js';
import {
  BASIC_CLASS,
  DEFAULT_FRAME_MAX,
  FRAME_BODY,
  FRAME_END,
  FRAME_HEADER,
  FRAME_HEARTBEAT,
  FRAME_METHOD,
  FRAME_OVERHEAD,
  FRAME_PREFIX,
  PROTOCOL_HEADER,
  ReplyCode,
  type Frame,
  type MethodFrame,
} from './frames.js';
import { METHOD_BY_ID, type MethodFields, type WireType } from './methods.js';
import { readProperties } from './properties.js';
import { TableReader } from './table-reader.js';

const BASIC_DELIVER = (BASIC_CLASS << 16) | 60;

export interface ParserOptions {
  /** A server's parser expects the client's protocol header before the first frame. */
  onProtocolHeader?: () => void;
  tableDepth?: number;
  /** RabbitMQ does not split or check the header frames it sends, so a client takes them up to this size. */
  headerFrameMax?: number;
  /** Put the full-size frames of long bodies together in one buffer, again and again, and mark them as `lent`. */
  reuseFullFrames?: boolean;
}

/**
 * Bytes in, frames out, split anywhere. Bodies and byte fields are views of the pushed chunks.
 * Throws only `ProtocolError`, after which the parser must not be used again.
 */
export class FrameParser {
  /** The largest frame accepted, overhead included. */
  frameMax = DEFAULT_FRAME_MAX;
  private readonly reader: TableReader;
  private readonly headerFrameMax: number;
  private onProtocolHeader: (() => void) | undefined;
  /** The unit that the last chunk ended in, sized for what is known to be missing. */
  private partial: Buffer | undefined;
  private partialLength = 0;
  private fullFrame: Buffer | undefined;

  constructor(
    private readonly onFrame: (frame: Frame) => void,
    options: ParserOptions = {},
  ) {
    this.reader = new TableReader(options.tableDepth);
    this.headerFrameMax = options.headerFrameMax ?? 0;
    this.onProtocolHeader = options.onProtocolHeader;
    this.fullFrame = options.reuseFullFrames ? Buffer.alloc(0) : undefined;
  }

  /** A chunk that is only `lent` may be overwritten once this returns. */
  push(chunk: Buffer, lent = false): void {
    let offset = 0;
    while (this.partial) {
      const { partial } = this;
      const copied = chunk.copy(partial, this.partialLength, offset);
      offset += copied;
      this.partialLength += copied;
      if (this.partialLength < partial.length) return;
      this.partial = undefined;
      this.consume(partial, 0, false);
    }
    this.consume(chunk, offset, lent);
  }

  private consume(bytes: Buffer, offset: number, lent: boolean): void {
    while (offset < bytes.length) {
      const size = this.sizeOfUnit(bytes, offset);
      if (offset + size > bytes.length) {
        this.partial = this.roomFor(bytes[offset]!, size);
        this.partialLength = bytes.copy(this.partial, 0, offset);
        return;
      }
      if (lent) return this.consume(Buffer.from(bytes.subarray(offset)), 0, false);
      if (this.onProtocolHeader) this.acceptProtocolHeader(bytes.toString('latin1', offset, offset + size));
      else this.onFrame(this.decode(bytes, offset, offset + size - 1));
      offset += size;
    }
  }

  private roomFor(type: number, size: number): Buffer {
    if (!this.fullFrame || type !== FRAME_BODY || size !== this.frameMax) return Buffer.allocUnsafe(size);
    if (this.fullFrame.length !== size) this.fullFrame = Buffer.allocUnsafe(size);
    return this.fullFrame;
  }

  /** How many bytes the next unit needs, as far as can be told yet. */
  private sizeOfUnit(bytes: Buffer, offset: number): number {
    if (this.onProtocolHeader || bytes.length - offset < FRAME_PREFIX) return FRAME_OVERHEAD;
    const type = bytes[offset]!;
    if ((type < FRAME_METHOD || type > FRAME_BODY) && type !== FRAME_HEARTBEAT) {
      throw strangeStart(bytes.toString('latin1', offset, offset + 4));
    }
    const size = longAt(bytes, offset + 3) + FRAME_OVERHEAD;
    const limit = type === FRAME_HEADER ? Math.max(this.frameMax, this.headerFrameMax) : this.frameMax;
    if (size > limit) throw new ProtocolError(`A frame of ${size} bytes is over the limit of ${limit}.`);
    return size;
  }

  private acceptProtocolHeader(header: string): void {
    if (header !== PROTOCOL_HEADER) throw new ProtocolError('The peer does not speak AMQP 0-9-1.');
    const notify = this.onProtocolHeader!;
    this.onProtocolHeader = undefined;
    notify();
  }

  private decode(bytes: Buffer, start: number, end: number): Frame {
    if (bytes[end] !== FRAME_END) throw new ProtocolError('A frame does not end where its size says.');
    const reader = this.reader.reset(bytes, start + FRAME_PREFIX, end);
    const channel = (bytes[start + 1]! << 8) | bytes[start + 2]!;
    switch (bytes[start]) {
      case FRAME_METHOD:
        return this.method(channel);
      case FRAME_HEADER: {
        reader.tooDeep = false;
        reader.skip(4);
        const bodySize = reader.longlong();
        const properties = readProperties(reader);
        return { type: 'header', channel, bodySize, properties, tooDeep: reader.tooDeep };
      }
      case FRAME_BODY: {
        const payload = bytes.subarray(reader.offset, end);
        return bytes === this.fullFrame
          ? { type: 'body', channel, payload, lent: true }
          : { type: 'body', channel, payload };
      }
      default:
        return { type: 'heartbeat', channel };
    }
  }

  private method(channel: number): MethodFrame {
    const { reader } = this;
    const id = reader.long();
    if (id === BASIC_DELIVER)
      return { type: 'method', channel, name: 'basic.deliver', fields: readDeliver(reader) };
    const spec = METHOD_BY_ID.get(id);
    if (!spec)
      throw new ProtocolError(`Unknown method ${id >>> 16}.${id & 0xffff}.`, ReplyCode.commandInvalid);
    const fields: Record<string, unknown> = {};
    let bits = 0;
    let bitsRead = 0;
    for (const { key, type } of spec.fields) {
      if (type === 'bit') {
        if (bitsRead === 0) bits = reader.octet();
        fields[key] = (bits & (1 << bitsRead++)) !== 0;
      } else {
        bitsRead = 0;
        fields[key] = readField(reader, type);
      }
    }
    return { type: 'method', channel, name: spec.name, fields } as MethodFrame;
  }
}

/**
 * `basic.deliver` is decoded by hand because it comes with every message, and fixed property names are several times
 * faster than computed names.
 */
function readDeliver(reader: TableReader): MethodFields<'basic.deliver'> {
  return {
    consumerTag: reader.name(),
    deliveryTag: reader.longlong(),
    redelivered: (reader.octet() & 1) !== 0,
    exchange: reader.name(),
    routingKey: reader.name(),
  };
}

function strangeStart(start: string): ProtocolError {
  if (start === 'AMQP') return new ProtocolError('The peer wants another AMQP version than 0-9-1.');
  if (start === 'HTTP') return new ProtocolError('This is an HTTP port, perhaps that of the management UI.');
  const type = start.charCodeAt(0);
  return new ProtocolError(
    `The peer sent the unknown frame type ${type}. Check the port, and whether it needs TLS.`,
  );
}

function readField(reader: TableReader, type: Exclude<WireType, 'bit'>): unknown {
  if (type === 'shortstr') return reader.name();
  if (type === 'longlong') return reader.longlong();
  return reader[type]();
}
