import { isUtf8 } from 'node:buffer';
import * as v from 'valibot';
import type { Content } from '../client/delivery.js';
import { reasonOf } from '../common/thrown.js';
import { exactField, Field, isTable, setEntry, type FieldTable, type FieldValue } from '../protocol/field.js';
import { PROPERTY_NAMES, type Properties } from '../protocol/properties.js';

// A record is one message as one line of JSON. Files outlive releases, so nothing in it may change its meaning.

const MARK = 'amqpMessage';
/** A quorum queue changes these with every look. */
export const COUNTER_HEADERS = ['x-delivery-count', 'x-acquired-count'];

const NUMBER_TYPES = ['int8', 'uint8', 'int16', 'uint16', 'int32', 'uint32', 'float', 'double'] as const;
const text = v.optional(v.string());
const octet = v.optional(v.number());
const base64 = v.pipe(
  v.string(),
  v.check((given) => Buffer.from(given, 'base64').toString('base64') === given, 'It is not base64'),
);

const recordSchema = v.strictObject({
  [MARK]: v.literal(1),
  exchange: v.string(),
  routingKey: v.string(),
  properties: v.strictObject({
    ...{ contentType: text, contentEncoding: text, correlationId: text, replyTo: text, expiration: text },
    ...{ messageId: text, type: text, userId: text, appId: text, clusterId: text },
    ...{ deliveryMode: octet, priority: octet, timestamp: v.optional(v.union([v.number(), v.string()])) },
    headers: v.optional(v.unknown()),
  }),
  body: v.union([v.string(), v.strictObject({ base64 })]),
});

export type MessageRecord = v.InferOutput<typeof recordSchema>;

export function recordOf({ exchange, routingKey, properties, body }: Content): MessageRecord {
  const { headers, timestamp } = properties;
  const exactTime = exactField(properties, 'timestamp', timestamp)?.value as bigint | undefined;
  return {
    [MARK]: 1,
    exchange,
    routingKey,
    properties: {
      ...Object.fromEntries(PROPERTY_NAMES.map((name) => [name, properties[name]])),
      timestamp: exactTime === undefined ? timestamp : String(exactTime),
      headers: headers && writeTable(headers, COUNTER_HEADERS),
    },
    body: isUtf8(body) && !body.includes(0) ? body.toString() : { base64: body.toString('base64') },
  };
}

/** Whether a text begins with a line of `export` or a list of such, or with a line of `--json`. */
export function looksExported(start: string): boolean {
  const line = start.trimStart().split('\n', 1)[0]!;
  const isListing =
    line.startsWith('{') &&
    ['"routingKey":', '"headers":{', '},"raw":"'].every((part) => line.includes(part));
  return isListing || new RegExp(String.raw`^[\s[]*\{\s*"${MARK}"\s*:\s*1\s*,`).test(start);
}

/** Throws an error that says what is wrong with the line. */
export function readRecord(line: string): Content {
  const parsed = v.safeParse(recordSchema, parseLine(line), { abortEarly: true });
  if (!parsed.success) {
    const path = v.getDotPath(parsed.issues[0]);
    throw new Error(
      path && path !== MARK ? `its ${path} is not valid` : 'it is not a record that export has written',
    );
  }
  const { exchange, routingKey, body } = parsed.output;
  const { headers, timestamp, ...plain } = parsed.output.properties;
  const properties: Properties = plain;
  if (headers !== undefined) properties.headers = readTable(headers, 'headers');
  if (timestamp !== undefined) properties.timestamp = wholeNumberIn(timestamp, 'timestamp') as number;
  const bytes = typeof body === 'string' ? Buffer.from(body) : Buffer.from(body.base64, 'base64');
  return { exchange, routingKey, properties, body: bytes };
}

function parseLine(line: string): unknown {
  try {
    return JSON.parse(line);
  } catch (cause) {
    throw new Error(`it is not JSON${/ at position \d+/.exec(reasonOf(cause))?.[0] ?? ''}`, { cause });
  }
}

function writeTable(table: FieldTable, without: readonly string[] = []): object {
  const entries = Object.entries(table).filter(([name]) => !without.includes(name));
  return Object.fromEntries(
    entries.map(([name, value]) => [name, writeValue(exactField(table, name, value) ?? value)]),
  );
}

/** A value whose type JSON cannot show becomes an object whose one key names the type. */
function writeValue(value: FieldValue): unknown {
  if (value instanceof Field) return writeField(value as Field);
  if (typeof value === 'bigint') return { int64: String(value) };
  if (value instanceof Date) return { timestamp: String(value.getTime() / 1000) };
  if (value instanceof Uint8Array) return { bytes: Buffer.from(value).toString('base64') };
  if (isTable(value)) return { table: writeTable(value) };
  if (!Array.isArray(value)) return value;
  return (value as FieldValue[]).map((item, index) => writeValue(exactField(value, index, item) ?? item));
}

function writeField({ type, value }: Field): object {
  if (value instanceof Uint8Array) return { [type]: Buffer.from(value).toString('base64') };
  if (typeof value === 'object') return { [type]: value };
  if (type === 'int64' || type === 'timestamp') return { [type]: String(value) };
  return { [type]: Object.is(value, -0) ? '-0' : value };
}

function readTable(written: unknown, path: string): FieldTable {
  if (!isTable(written)) throw invalid(path);
  const table = {};
  for (const [name, value] of Object.entries(written))
    setEntry(table, name, readValue(value, `${path}.${name}`));
  return table;
}

function readValue(written: unknown, path: string): FieldValue {
  if (Array.isArray(written)) return written.map((item) => readValue(item, path));
  if (!isTable(written)) return written as FieldValue;
  const [entry, another] = Object.entries(written);
  if (!entry || another) throw invalid(path);
  const [type, value] = entry;
  const numberType = NUMBER_TYPES.find((one) => one === type);
  if (numberType && (typeof value === 'number' || value === '-0'))
    return new Field(numberType, Number(value));
  if (type === 'table') return readTable(value, path);
  if (type === 'int64' || type === 'timestamp') return new Field(type, wholeNumberIn(value, path));
  if (type === 'decimal' && v.is(v.object({ scale: v.number(), unscaled: v.number() }), value))
    return new Field(type, value);
  if (!v.is(base64, value)) throw invalid(path);
  if (type === 'string' || type === 'encoded') return new Field(type, Buffer.from(value, 'base64'));
  if (type === 'bytes') return Buffer.from(value, 'base64');
  throw invalid(path);
}

function wholeNumberIn(written: unknown, path: string): number | bigint {
  if (typeof written === 'string' && /^-?\d+$/.test(written)) return BigInt(written);
  if (Number.isSafeInteger(written)) return written as number;
  throw invalid(path);
}

function invalid(path: string): Error {
  return new Error(`its ${path} is not valid`);
}
