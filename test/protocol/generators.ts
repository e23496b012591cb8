import fc from 'fast-check';
import { METHOD_BY_NAME } from '../../lib/protocol/methods.js';
import { PROPERTY_NAMES } from '../../lib/protocol/properties.js';

// These build wire bytes without the codec, so that it is not checked against itself alone.

export const hex = (text) => Buffer.from(text.replace(/\s/g, ''), 'hex');
export const join = (...parts) => Buffer.concat(parts.map((part) => Buffer.from(part)));
export const unsigned = (value, bytes) => hex(value.toString(16).padStart(bytes * 2, '0'));
export const sized = (bytes, prefix = 4) => join(unsigned(bytes.length, prefix), bytes);
export const frame = (type, channel, payload) => join([type], unsigned(channel, 2), sized(payload), [0xce]);

/** A content header frame whose only property is a table with these entries. */
export const headerFrame = (entries) =>
  frame(2, 1, join(hex('003c 0000 0000000000000000 2000'), sized(entries)));

const bytes = (minLength, maxLength = minLength) =>
  fc.uint8Array({ minLength, maxLength }).map((array) => Buffer.from(array));
const text = fc.string({ unit: 'binary', maxLength: 20 }).map((value) => Buffer.from(value));
const textOrBytes = fc.oneof(text, bytes(0, 20));
const tagged = (tag, payload) => payload.map((value) => join(tag, value));
const smallLong = fc.nat().map((value) => unsigned(value, 8));

// A leading letter keeps JavaScript from moving integer keys to the front.
const key = fc.oneof(
  textOrBytes.map((name) => join('k', name)),
  fc.constantFrom('__proto__', 'constructor', 'toString', '').map((name) => Buffer.from(name)),
);

const { tableBytes } = fc.letrec<any>((tie) => ({
  value: fc.oneof(
    { maxDepth: 3 },
    fc.oneof(
      fc.constantFrom(join('V'), join('t', [0]), join('t', [1])),
      ...Object.entries({ b: 1, B: 1, s: 2, u: 2, I: 4, i: 4, l: 8, T: 8, D: 5 }).map(([tag, size]) =>
        tagged(tag, bytes(size)),
      ),
      tagged('l', smallLong),
      tagged('T', smallLong),
      fc
        .float({ noNaN: true })
        .map((value) => join('f', Buffer.from(Float32Array.of(value).buffer).reverse())),
      fc
        .double({ noNaN: true })
        .map((value) => join('d', Buffer.from(Float64Array.of(value).buffer).reverse())),
      textOrBytes.map((value) => join('S', sized(value))),
      textOrBytes.map((value) => join('x', sized(value))),
    ),
    tagged('F', tie('tableBytes')),
    fc.array(tie('value'), { maxLength: 4 }).map((items) => join('A', sized(join(...items)))),
  ),
  tableBytes: fc
    .uniqueArray(fc.tuple(key, tie('value')), { maxLength: 5, selector: ([name]) => name.toString('hex') })
    .map((entries) => sized(join(...entries.flatMap(([name, value]) => [sized(name, 1), value])))),
})) as { tableBytes: fc.Arbitrary<Buffer> };

export { tableBytes };

const FIELD_BYTES = {
  octet: bytes(1),
  short: bytes(2),
  long: bytes(4),
  longlong: fc.maxSafeNat().map((value) => unsigned(value, 8)),
  shortstr: text.map((value) => sized(value, 1)),
  longstr: textOrBytes.map((value) => sized(value)),
  table: tableBytes,
};

function argumentBytes({ fields }) {
  const parts: fc.Arbitrary<Buffer>[] = [];
  let bits = 0;
  fields.forEach(({ type }, index) => {
    if (type !== 'bit') return void parts.push(FIELD_BYTES[type]);
    bits++;
    if (fields[index + 1]?.type === 'bit') return;
    parts.push(fc.nat(2 ** bits - 1).map((flags) => Buffer.of(flags)));
    bits = 0;
  });
  return fc.tuple(...parts).map((values) => join(...values));
}

export const methodFrameBytes = (spec) =>
  fc
    .tuple(fc.nat(0xffff), argumentBytes(spec))
    .map(([channel, args]) =>
      frame(1, channel, join(unsigned(spec.classId, 2), unsigned(spec.methodId, 2), args)),
    );

const PROPERTY_BYTES = {
  headers: tableBytes,
  deliveryMode: bytes(1),
  priority: bytes(1),
  timestamp: bytes(8),
};
const anyShortString = textOrBytes.map((value) => sized(value, 1));

/** The header frame of an empty message on channel 1. */
export const headerFrameBytes = fc
  .tuple(
    ...PROPERTY_NAMES.map((name) => fc.option<Buffer>(PROPERTY_BYTES[name] ?? anyShortString, { freq: 2 })),
  )
  .map((values) => {
    const flags = values.reduce((sum, value, index) => sum | (value ? 0x8000 >> index : 0), 0);
    const present = values.filter(Boolean);
    return frame(2, 1, join(hex('003c 0000 0000000000000000'), unsigned(flags, 2), ...present));
  });

/** Any valid frames, one after the other. */
export const frameList = fc.array(
  fc.oneof(
    fc.oneof(...Array.from(METHOD_BY_NAME.values(), methodFrameBytes)),
    headerFrameBytes,
    bytes(0, 200).map((body) => frame(3, 1, body)),
    fc.constant(frame(8, 0, Buffer.alloc(0))),
  ),
  { minLength: 1, maxLength: 6 },
);

export function splitAt(whole, cuts) {
  const points = [0, ...cuts.map((cut) => cut % (whole.length + 1)).sort((a, b) => a - b), whole.length];
  return points.slice(1).map((end, index) => whole.subarray(points[index], end));
}
