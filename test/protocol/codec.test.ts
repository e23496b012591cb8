import { describe, expect, it } from '@jest/globals';
import fc from 'fast-check';
import { ContentAssembler } from '../../lib/protocol/content-assembler.js';
import { EncodeError, ProtocolError } from '../../lib/protocol/errors.js';
import { copyExact, Field } from '../../lib/protocol/field.js';
import { FrameParser } from '../../lib/protocol/frame-parser.js';
import { FrameWriter } from '../../lib/protocol/frame-writer.js';
import { METHOD_BY_NAME } from '../../lib/protocol/methods.js';
import { TableReader } from '../../lib/protocol/table-reader.js';
import { encodeTable } from '../../lib/protocol/table-writer.js';
import {
  frame,
  frameList,
  headerFrame,
  headerFrameBytes,
  hex,
  join,
  methodFrameBytes,
  sized,
  splitAt,
  tableBytes,
  unsigned,
} from './generators.js';

const runs = (numRuns) => ({ seed: 91, numRuns });
const cuts = fc.array(fc.nat(), { maxLength: 12 });
const decodeTable = (bytes): any => new TableReader().reset(bytes).table();
const entry = (name, value) => join(sized(Buffer.from(name), 1), value);
const written = (writer) => Buffer.concat(writer.take());

function parse(chunks, options = {}) {
  const frames: any[] = [];
  const parser = new FrameParser((one) => frames.push(one), options);
  for (const chunk of chunks) parser.push(chunk);
  return frames;
}

function assemble(frames, maxBodySize?) {
  const messages: any[] = [];
  const assembler = new ContentAssembler(
    { onMethod: () => {}, onContent: (method, header, body) => messages.push({ method, header, body }) },
    maxBodySize,
  );
  for (const one of frames) assembler.push(one);
  return messages;
}

function nested(levels) {
  let table: any = { leaf: 1 };
  while (--levels > 0) table = { a: table };
  return table;
}

describe('field tables', () => {
  it.each<[string, any, string, string, any]>([
    ['a boolean', true, 't', '01', true],
    ['null', null, 'V', '', null],
    ['text', 'é', 'S', '00000002 c3a9', 'é'],
    ['a small whole number', -2, 'I', 'fffffffe', -2],
    ['a whole number past 32 bits', 2 ** 31, 'l', '0000000080000000', 2 ** 31],
    ['a fraction', 1.5, 'd', '3ff8000000000000', 1.5],
    ['a bigint', -(2n ** 63n), 'l', '8000000000000000', -(2n ** 63n)],
    ['a date', new Date(1999), 'T', '0000000000000001', new Date(1000)],
    ['bytes', Uint8Array.of(255), 'x', '00000001 ff', Buffer.of(255)],
    ['an array', [true, undefined], 'A', '00000003 7401 56', [true, null]],
    ['a table', { a: null, b: undefined }, 'F', '00000003 0161 56', { a: null }],
    ['int8', new Field('int8', -1), 'b', 'ff', -1],
    ['uint8', new Field('uint8', 255), 'B', 'ff', 255],
    ['int16', new Field('int16', -2), 's', 'fffe', -2],
    ['uint16', new Field('uint16', 65_534), 'u', 'fffe', 65_534],
    ['uint32', new Field('uint32', 2 ** 32 - 1), 'i', 'ffffffff', 2 ** 32 - 1],
    ['int64', new Field('int64', 1), 'l', '0000000000000001', 1],
    ['float', new Field('float', 1.5), 'f', '3fc00000', 1.5],
    ['double', new Field('double', 1), 'd', '3ff0000000000000', 1],
    ['timestamp', new Field('timestamp', 2), 'T', '0000000000000002', new Date(2000)],
    ['a string that is not UTF-8', new Field('string', Buffer.of(255)), 'S', '00000001 ff', Buffer.of(255)],
    [
      'decimal',
      new Field('decimal', { scale: 2, unscaled: -1 }),
      'D',
      '02 ffffffff',
      new Field('decimal', { scale: 2, unscaled: -1 }),
    ],
  ])('writes and reads %s', (_, value, tag, payload, decoded) => {
    const bytes = sized(entry('v', join(tag, hex(payload))));
    expect(encodeTable({ v: value })).toEqual(bytes);
    expect(decodeTable(bytes)).toEqual({ v: decoded });
  });

  it('reads the tags that only other clients write', () => {
    const bytes = sized(
      join(entry('a', join('U', hex('fffe'))), entry('b', join('L', hex('ffffffffffffffff')))),
    );
    expect(decodeTable(bytes)).toEqual({ a: -2, b: -1 });
  });

  it('encodes whatever it decoded to the same bytes, also from a copy', () => {
    fc.assert(
      fc.property(tableBytes, (bytes) => {
        const table = decodeTable(bytes);
        return encodeTable(table).equals(bytes) && encodeTable(copyExact(table)).equals(bytes);
      }),
      runs(600),
    );
  });

  it('gives back any JSON value', () => {
    fc.assert(
      fc.property(fc.jsonValue({ maxDepth: 4, stringUnit: 'grapheme' }), (v: any) => {
        expect(decodeTable(encodeTable({ v }))).toEqual({ v });
      }),
      runs(200),
    );
  });

  it('forgets the wire type of a value that was replaced', () => {
    const table = decodeTable(encodeTable({ n: new Field('int8', 127) }));
    table.n++;
    expect(encodeTable(table)).toEqual(encodeTable({ n: new Field('int32', 128) }));
  });

  it('keeps __proto__ and constructor as data', () => {
    const json = '{"__proto__":{"admin":true},"constructor":{"prototype":{"admin":true}}}';
    const table = copyExact(decodeTable(encodeTable(JSON.parse(json))));
    expect(JSON.stringify(table)).toBe(json);
    expect(table.admin).toBeUndefined();
    expect(Object.getPrototypeOf(table)).toBe(Object.prototype);
    expect(Object.prototype).not.toHaveProperty('admin');
  });
});

describe('frames', () => {
  it('writes a publish as the specification lays it out', () => {
    const writer = new FrameWriter();
    const fields = { exchange: 'x', routingKey: 'k', mandatory: true };
    writer.content(3, 'basic.publish', fields, { contentType: 't', deliveryMode: 2 }, 'hi');
    expect(written(writer)).toEqual(
      hex(`01 0003 0000000b 003c 0028 0000 0178 016b 01 ce
           02 0003 00000011 003c 0000 0000000000000002 9000 0174 02 ce
           03 0003 00000002 6869 ce`),
    );
  });

  it('encodes every method it decoded to the same bytes', () => {
    for (const spec of METHOD_BY_NAME.values()) {
      fc.assert(
        fc.property(methodFrameBytes(spec), (bytes) => {
          const [{ channel, name, fields }] = parse([bytes]);
          const writer = new FrameWriter();
          writer.method(channel, name, fields);
          return name === spec.name && written(writer).equals(bytes);
        }),
        runs(12),
      );
    }
  });

  it('encodes any properties it decoded to the same bytes', () => {
    fc.assert(
      fc.property(headerFrameBytes, (bytes) => {
        const writer = new FrameWriter();
        writer.content(1, 'basic.publish', {}, parse([bytes])[0].properties, '');
        return written(writer).subarray(-bytes.length).equals(bytes);
      }),
      runs(300),
    );
  });

  it('reads the same frames whole, byte by byte and split anywhere', () => {
    fc.assert(
      fc.property(frameList, cuts, (list, points) => {
        const bytes = join(...list);
        const whole = parse([bytes]);
        expect(whole).toHaveLength(list.length);
        expect(parse(splitAt(bytes, points))).toEqual(whole);
        expect(parse(Array.from(bytes, (byte) => Buffer.of(byte)))).toEqual(whole);
      }),
      runs(120),
    );
  });

  it('carries bodies of any size and text across frames and slabs', () => {
    const size = fc.oneof(fc.nat(40_000), fc.constantFrom(0, 4087, 4088, 4089, 8176));
    const body = fc.tuple(size, fc.constantFrom('a', 'é', '😀', 'bytes'));
    fc.assert(
      fc.property(fc.array(body, { maxLength: 5 }), cuts, (shapes, points) => {
        const bodies = shapes.map(([n, fill]) =>
          fill === 'bytes' ? Buffer.alloc(n, 'xyz') : fill.repeat(n),
        );
        const writer = new FrameWriter();
        writer.frameMax = 4096;
        for (const one of bodies) writer.content(1, 'basic.publish', {}, {}, one);
        const frames = parse(splitAt(written(writer), points));
        const received = assemble(frames);
        return (
          frames.every(({ payload }) => !payload || payload.length <= 4088) &&
          received.length === bodies.length &&
          bodies.every((one, index) => Buffer.from(one).equals(received[index].body))
        );
      }),
      runs(80),
    );
  });

  it('takes a protocol header first when it plays the server', () => {
    const bytes = join('AMQP', [0, 0, 9, 1], frame(8, 0, Buffer.alloc(0)));
    let greetings = 0;
    const options = { onProtocolHeader: () => greetings++ };
    expect(parse(splitAt(bytes, [3, 9]), options)).toEqual([{ type: 'heartbeat', channel: 0 }]);
    expect(greetings).toBe(1);
    expect(() => parse([join('AMQP', [0, 1, 0, 0])], options)).toThrow(ProtocolError);
  });

  it('never touches bytes that it has handed over', () => {
    const writer = new FrameWriter();
    for (const size of [10, 2_000_000, 10]) {
      writer.content(1, 'basic.publish', {}, {}, Buffer.alloc(size, 1));
      const chunks = writer.take();
      const before = Buffer.concat(chunks);
      writer.content(1, 'basic.publish', {}, {}, 'later');
      expect(Buffer.concat(chunks).equals(before)).toBe(true);
      expect(String(assemble(parse(writer.take()))[0].body)).toBe('later');
    }
  });
});

describe('a value that does not fit', () => {
  const circular: any = {};
  circular.self = circular;

  it.each<[string, any, any, RegExp]>([
    ['a name of 256 bytes', { routingKey: 'é'.repeat(128) }, {}, /routingKey.*256 bytes/],
    ['a long property', {}, { messageId: 'x'.repeat(256) }, /messageId.*256 bytes/],
    ['a long header name', {}, { headers: { ['x'.repeat(256)]: 1 } }, /headers.*256 bytes/],
    ['headers over the frame size', {}, { headers: { a: 'x'.repeat(131_072) } }, /one frame of 131072/],
    ['a priority of 256', {}, { priority: 256 }, /priority.*0 to 255/],
    ['a number as an id', {}, { correlationId: 1 }, /correlationId: expected a string/],
    ['NaN', {}, { headers: { a: { b: NaN } } }, /"a": "b": NaN is not a finite/],
    ['a float out of range', {}, { headers: { a: new Field('float', 1e39) } }, /not a finite float/],
    ['an int8 of 128', {}, { headers: { a: new Field('int8', 128) } }, /-128 to 127/],
    ['a bigint past 64 bits', {}, { headers: { a: 2n ** 63n } }, /64 bits/],
    ['an invalid date', {}, { headers: { a: new Date(NaN) } }, /"a": expected a whole number/],
    ['a Map', {}, { headers: { a: new Map() } }, /no AMQP type/],
    ['a function', {}, { headers: { a: () => {} } }, /no AMQP type/],
    ['an unknown type', {}, { headers: { a: new Field('constructor' as any, 1) } }, /not a field type/],
    ['65 levels', {}, { headers: nested(65) }, /deeper than 64/],
    ['a cycle', {}, { headers: circular }, /circular/],
  ])('is refused before a byte is written: %s', (_, fields, properties, message) => {
    const writer = new FrameWriter();
    writer.heartbeat();
    const write = () => writer.content(1, 'basic.publish', fields, properties, 'body');
    expect(write).toThrow(EncodeError);
    expect(write).toThrow(message);
    writer.heartbeat();
    expect(written(writer)).toEqual(hex('08 0000 00000000 ce'.repeat(2)));
  });

  it('is refused in a method too, without showing a secret', () => {
    const writer = new FrameWriter();
    expect(() => writer.method(1, 'queue.declare', { queue: '\ud800' })).toThrow(/queue: not valid Unicode/);
    expect(() => writer.method(1, 'basic.qos', { prefetchCount: 65_536 })).toThrow(/prefetchCount/);
    expect(() => writer.method(0, 'connection.update-secret', { newSecret: 1234 as any })).toThrow(
      /newSecret: expected a string or bytes$/,
    );
    expect(writer.length).toBe(0);
  });
});

describe('limits on input', () => {
  it('refuses an oversized frame from its first seven bytes', () => {
    const prefix = (type, size) => [join([type, 0, 1], unsigned(size, 4))];
    expect(parse(prefix(3, 131_064))).toEqual([]);
    expect(() => parse(prefix(3, 131_065))).toThrow(/131073 bytes is over the limit of 131072/);
    expect(parse(prefix(2, 200_000), { headerFrameMax: 300_000 })).toEqual([]);
    expect(() => parse(prefix(2, 2 ** 32 - 1), { headerFrameMax: 300_000 })).toThrow(ProtocolError);
    expect(() => parse(prefix(3, 200_000), { headerFrameMax: 300_000 })).toThrow(ProtocolError);
  });

  it('leaves what is nested too deep as bytes, which encode again unchanged', () => {
    const levels = 20_000;
    const arrays = Array.from({ length: levels }, (_, n) => join('A', unsigned((levels - n - 1) * 5, 4)));
    const entries = entry('deep', Buffer.concat(arrays));
    const within = headerFrame(encodeTable(nested(64)).subarray(4));
    const [deep, next] = parse([headerFrame(entries), within]);
    expect([deep.tooDeep, next.tooDeep]).toEqual([true, false]);
    expect(encodeTable(deep.properties.headers).equals(sized(entries))).toBe(true);
    expect(parse([within], { tableDepth: 63 })[0].tooDeep).toBe(true);
  });

  it('skips a body over the limit and reads the next', () => {
    const writer = new FrameWriter();
    for (const size of [300_000, 11, 10]) writer.content(1, 'basic.deliver', {}, {}, 'x'.repeat(size));
    const bodies = assemble(parse(writer.take()), 10).map(({ body }) => body?.length);
    expect(bodies).toEqual([undefined, undefined, 10]);
  });

  it.each<[string, Buffer, RegExp]>([
    ['another protocol', Buffer.from('HTTP/1.1 400'), /HTTP port/],
    ['another AMQP version', join('AMQP', [0, 1, 0, 0]), /another AMQP version/],
    ['a wrong end byte', hex('08 0000 00000000 00'), /does not end/],
    ['an unknown method', frame(1, 1, hex('0063 0001')), /Unknown method 99.1/],
    ['a truncated method', frame(1, 1, hex('003c 0050 00')), /past the end/],
    ['a string longer than its table', headerFrame(entry('a', join('S', hex('ffffffff')))), /past the end/],
    ['an unknown field type', headerFrame(entry('a', 'Z')), /field type "Z"/],
    ['a body without a header', frame(3, 1, hex('00')), /Unexpected body frame/],
  ])('names the cause for %s', (_, bytes, message) => {
    expect(() => assemble(parse([bytes]))).toThrow(message);
  });
});

describe('fuzzing the parser', () => {
  function outcome(chunks) {
    try {
      parse(chunks, { tableDepth: 3 });
      return 'read';
    } catch (error) {
      if (error instanceof ProtocolError) return 'refused';
      throw error;
    }
  }

  it('reads or refuses damaged frames, the same however they are split', () => {
    const samples = fc.sample(frameList, runs(100)).map((list) => join(...list));
    const damage = fc.array(fc.tuple(fc.nat(), fc.nat(255)), { minLength: 1, maxLength: 4 });
    const seen = { read: 0, refused: 0 };
    fc.assert(
      fc.property(fc.constantFrom(...samples), damage, cuts, (sample, changes, points) => {
        const bytes = Buffer.from(sample);
        for (const [at, byte] of changes) bytes[at % bytes.length] = byte;
        const result = outcome([bytes]);
        seen[result]++;
        return outcome(splitAt(bytes, points)) === result;
      }),
      runs(2500),
    );
    expect(Math.min(seen.read, seen.refused)).toBeGreaterThan(250);
  });

  it('reads or refuses noise inside well-formed frames', () => {
    const likely = fc.constantFrom(0, 0, 0, 1, 4, ...Buffer.from('tbBsUuIilLfdDSxATFV'));
    const noise = fc.array(fc.oneof(likely, fc.nat(255)), { maxLength: 40, size: 'max' });
    const ids = Array.from(METHOD_BY_NAME.values(), (spec) =>
      unsigned((spec.classId << 16) | spec.methodId, 4),
    );
    const seen = { read: 0, refused: 0 };
    fc.assert(
      fc.property(noise, fc.constantFrom(...ids), (bytes, id) => {
        const frames = [
          frame(1, 1, join(id, bytes)),
          frame(2, 1, join(bytes)),
          headerFrame(entry('a', bytes)),
        ];
        for (const one of frames) seen[outcome([one])]++;
      }),
      runs(1000),
    );
    expect(Math.min(seen.read, seen.refused)).toBeGreaterThan(250);
  });
});
