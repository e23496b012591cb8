import { checkInteger } from './byte-writer.js';
import { EncodeError } from './errors.js';
import { exactField, Field, rememberExact, type FieldTable } from './field.js';
import type { TableReader } from './table-reader.js';
import { locate, type TableWriter } from './table-writer.js';

/** The AMQP properties of a message. */
export interface Properties {
  contentType?: string;
  contentEncoding?: string;
  headers?: FieldTable;
  /** 2 is persistent, 1 transient. */
  deliveryMode?: number;
  priority?: number;
  correlationId?: string;
  replyTo?: string;
  /** Milliseconds, as text. */
  expiration?: string;
  messageId?: string;
  /** Seconds since the epoch, as AMQP defines it. */
  timestamp?: number;
  type?: string;
  userId?: string;
  appId?: string;
  clusterId?: string;
}

/** In wire order: the first has the highest flag bit. */
export const PROPERTY_NAMES = [
  'contentType',
  'contentEncoding',
  'headers',
  'deliveryMode',
  'priority',
  'correlationId',
  'replyTo',
  'expiration',
  'messageId',
  'timestamp',
  'type',
  'userId',
  'appId',
  'clusterId',
] as const satisfies readonly (keyof Properties)[];

// Both directions are spelt out, not looped: this runs for every message, and fixed property names
// are several times faster than computed ones.
export function readProperties(reader: TableReader): Properties {
  const flags = reader.short();
  for (let more = flags; more & 1;) more = reader.short();
  const properties: Properties = {};
  if (flags & 0x8000) properties.contentType = reader.name();
  if (flags & 0x4000) properties.contentEncoding = reader.name();
  if (flags & 0x2000) properties.headers = reader.table();
  if (flags & 0x1000) properties.deliveryMode = reader.octet();
  if (flags & 0x0800) properties.priority = reader.octet();
  if (flags & 0x0400) properties.correlationId = reader.shortstr();
  if (flags & 0x0200) properties.replyTo = reader.shortstr();
  if (flags & 0x0100) properties.expiration = reader.name();
  if (flags & 0x0080) properties.messageId = reader.shortstr();
  if (flags & 0x0040) readTimestamp(reader, properties);
  if (flags & 0x0020) properties.type = reader.name();
  if (flags & 0x0010) properties.userId = reader.name();
  if (flags & 0x0008) properties.appId = reader.name();
  if (flags & 0x0004) properties.clusterId = reader.name();
  return properties;
}

function readTimestamp(reader: TableReader, properties: Properties): void {
  const seconds = reader.longlong();
  properties.timestamp = seconds;
  if (seconds <= Number.MAX_SAFE_INTEGER) return;
  const exact = new Field('timestamp', reader.buffer.readBigUInt64BE(reader.offset - 8));
  rememberExact(properties, 'timestamp', seconds, exact);
}

export function writeProperties(writer: TableWriter, properties: Properties): void {
  writer.claim(2);
  const afterFlags = writer.mark;
  const flags =
    put(writer, 0, properties.contentType) |
    put(writer, 1, properties.contentEncoding) |
    put(writer, 2, properties.headers) |
    put(writer, 3, properties.deliveryMode) |
    put(writer, 4, properties.priority) |
    put(writer, 5, properties.correlationId) |
    put(writer, 6, properties.replyTo) |
    put(writer, 7, properties.expiration) |
    put(writer, 8, properties.messageId) |
    put(writer, 9, exactField(properties, 'timestamp', properties.timestamp)?.value ?? properties.timestamp) |
    put(writer, 10, properties.type) |
    put(writer, 11, properties.userId) |
    put(writer, 12, properties.appId) |
    put(writer, 13, properties.clusterId);
  writer.buffer.writeUInt16BE(flags, writer.indexOf(afterFlags) - 2);
}

/** Writes the property at `index` if it is set, and returns its flag. */
function put(writer: TableWriter, index: number, value: unknown): number {
  return value === undefined || value === null ? 0 : write(writer, index, value);
}

// This function is separate from `put`, so that the test for an absent property is small enough to be inlined.
function write(writer: TableWriter, index: number, value: unknown): number {
  const name = PROPERTY_NAMES[index]!;
  try {
    if (name === 'headers') writer.table(value);
    else if (name === 'timestamp') writer.timestamp(value);
    else if (name === 'deliveryMode' || name === 'priority') writer.octet(checkInteger(value, 0, 0xff));
    else writer.shortstr(value);
  } catch (error) {
    throw locate(error, name);
  }
  return 0x8000 >>> index;
}

const TEN_YEARS = 315_360_000_000;

/** Turns milliseconds into the text that the broker takes; anything else would close the channel. */
export function toExpiration(value: string | number | undefined): string | undefined {
  if (value === undefined) return undefined;
  const text = String(value);
  if (/^\d+$/.test(text) && Number(text) <= TEN_YEARS) return text;
  throw new EncodeError('expiration must be a whole number of milliseconds, from 0 to ten years.');
}
