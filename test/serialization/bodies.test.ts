import { brotliCompressSync, deflateRawSync, deflateSync, gzipSync } from 'node:zlib';
import * as zlib from 'node:zlib';
import { expect, it } from '@jest/globals';
import * as msgpack from '@msgpack/msgpack';
import { Field } from 'nestjs-amqp-broker';
import * as YAML from 'yaml';
import { describeBrokers } from '../support/app.js';
import { until } from '../support/index.js';

const JSON_TYPE = 'application/json';
const order = { id: 7, customer: 'Zoë Müller', note: '5 € – “thanks”' };
const text = JSON.stringify(order);
const utf8 = Buffer.from(text);
const le = (value) => Buffer.from(value, 'utf16le');
const be = (value) => le(value).swap16();
const utf32 = (value) =>
  Buffer.from(Uint32Array.from(Array.from(value, (char) => char.codePointAt(0))).buffer);
const IN_1252 = { '€': '\x80', '–': '\x96', '“': '\x93', '”': '\x94' };
const cp1252 = (value) =>
  Buffer.from(
    value.replace(/[€–“”]/g, (char) => IN_1252[char]),
    'latin1',
  );
const typed = (contentType, contentEncoding, headers) => ({ contentType, contentEncoding, headers });
const parked = (cause) => ({ parked: expect.stringMatching(cause) });
const nested = (depth) => (depth === 0 ? 'leaf' : { inner: nested(depth - 1) });

const SPRING_BATCH = { springBatchFormat: 'lengthHeader4', amqp_batchSize: 2 };
function springBatch(...bodies) {
  const parts = bodies.map((body) => {
    const length = Buffer.alloc(4);
    length.writeInt32BE(Buffer.byteLength(body));
    return [length, Buffer.from(body)];
  });
  return Buffer.concat(parts.flat());
}

const serializers = {
  'application/msgpack': {
    format: (value) => msgpack.encode(value),
    parse: (bytes) => msgpack.decode(bytes),
  },
  'Application/YAML': {
    text: true,
    format: (value) => YAML.stringify(value),
    parse: (yaml) => YAML.parse(yaml),
  },
};

describeBrokers('Bodies', ({ boot, peer }) => {
  /** Has amqplib send each `name: [bytes, properties, expected]` to one subscription. */
  async function expectOutcomes(cases, options = {}, route = {}) {
    const witness = await peer();
    const queue = witness.queueName();
    const outcomes = {};
    const { broker, events } = await boot(options);
    const subscription = await broker.subscribe(
      queue,
      (body, { messageId }) => void (outcomes[messageId] = body),
      route,
    );
    const entries = Object.entries(cases);
    for (const [messageId, [bytes, properties]] of entries) {
      witness.channel.sendToQueue(queue, Buffer.from(bytes), { ...properties, messageId });
    }
    await until(() => subscription.counts.acked + subscription.counts.parked === entries.length);
    const copies = subscription.counts.parked > 0 ? await witness.drain(`${queue}.error`) : [];
    for (const { content, properties } of copies) {
      expect(content.equals(Buffer.from(cases[properties.messageId][0]))).toBe(true);
      outcomes[properties.messageId] = { parked: properties.headers['error-message'] };
    }
    expect(outcomes).toEqual(Object.fromEntries(entries.map(([name, [, , expected]]) => [name, expected])));
    expect(subscription.counts).toMatchObject({ received: entries.length, retried: 0 });
    expect(events.filter(({ type }) => type === 'cancelled' || type === 'disconnected')).toEqual([]);
    return copies;
  }

  it('reads JSON the same under every label and in every Unicode form', async () => {
    const forms = {
      utf8,
      'utf8 with a mark': `\ufeff${text}`,
      'utf16le with a mark': le(`\ufeff${text}`),
      'utf16be with a mark': be(`\ufeff${text}`),
      utf16le: le(text),
      utf16be: be(text),
      'indented with CRLF': `\r\n${JSON.stringify(order, null, '\t').replaceAll('\n', '\r\n')}\r\n`,
    };
    const labels = [
      undefined,
      '',
      JSON_TYPE,
      'APPLICATION/JSON',
      'application/json;charset=UTF-8',
      ' application/json ; v=2; Charset="utf8"',
      'application/json; charset=us-ascii',
      'text/json',
      'text/x-json',
      'application/cloudevents+json',
      'application/vnd.Shop.v2+JSON',
    ];
    const cases = Object.entries(forms).flatMap(([form, bytes]) =>
      labels.map((label) => [`${form} as ${label}`, [bytes, typed(label), order]]),
    );
    await expectOutcomes(Object.fromEntries(cases));
  });

  it('follows a declared charset, and never guesses one', async () => {
    const xml = (charset) => `<?xml version="1.0" encoding="${charset}"?><name>Zoë</name>`;
    await expectOutcomes({
      parameter: [cp1252(text), typed(`${JSON_TYPE}; charset=windows-1252`), order],
      latin1: [cp1252('Zoë'), typed('text/plain; charset=ISO-8859-1'), 'Zoë'],
      'Java spelling': [cp1252('Zoë'), typed('text/plain', 'ISO8859_1'), 'Zoë'],
      'Python spelling': [le('Привет'), typed('text/plain', 'utf_16_le'), 'Привет'],
      'Shift JIS': [[0x93, 0xfa, 0x96, 0x7b], typed('text/plain; charset=Shift_JIS'), '日本'],
      'mark over label': [`\ufeff${text}`, typed(`${JSON_TYPE}; charset=iso-8859-1`), order],
      'XML declaration': [cp1252(xml('ISO-8859-1')), typed('application/xml'), xml('ISO-8859-1')],
      'wrong XML declaration': [xml('utf-16'), typed('text/xml'), xml('utf-16')],
      'real replacement character': ['a\ufffd', typed('text/plain'), 'a\ufffd'],
      padded: ['ok\0\0\0\0', typed('text/plain'), 'ok\0\0\0\0'],
      'stray NUL': ['first\0\nsecond', typed('text/plain'), 'first\0\nsecond'],
      'stray byte': [[0x61, 0xff, 0x62], typed('text/plain'), parked(/not valid UTF-8/)],
      'unlabelled code page': [cp1252(text), typed(JSON_TYPE), parked(/not valid UTF-8.*charset/)],
      'untyped code page': [cp1252(text), {}, parked(/not valid UTF-8/)],
      'unlabelled text': [cp1252('Zoë'), typed('text/plain'), parked(/not valid UTF-8/)],
      'unmarked UTF-16': [le('Привет'), typed('text/plain'), parked(/UTF-16/)],
      'no byte order': [le('Привет'), typed('text/plain; charset=utf-16'), parked(/utf-16le or utf-16be/)],
      'cut UTF-16': [le(`\ufeff${text}`).subarray(0, -1), typed(JSON_TYPE), parked(/not valid utf-16le/)],
      'UTF-32': [utf32(`\ufeff${text}`), typed(JSON_TYPE), parked(/UTF-32/)],
      'unmarked UTF-32': [utf32(text), {}, parked(/UTF-32/)],
      unknown: [utf8, typed(`${JSON_TYPE}; charset=klingon`), parked(/"klingon" is unknown/)],
    });
  });

  it('undoes the content encodings of Spring AMQP, Celery and .NET', async () => {
    const json = (encoding, headers) => typed(JSON_TYPE, encoding, headers);
    await expectOutcomes({
      Spring: [utf8, json('UTF-8'), order],
      'Spring gzip': [gzipSync(utf8), json('gzip:UTF-8'), order],
      'Spring gzip, with a comma': [gzipSync(utf8), json('gzip, UTF-8'), order],
      'Spring deflate': [deflateSync(cp1252(text)), json('deflate:windows-1252'), order],
      Celery: [utf8, json('utf-8'), order],
      'Celery binary': [[0, 255], typed('application/data', 'binary'), Buffer.of(0, 255)],
      'Celery gzip': [deflateSync(utf8), json('utf-8', { compression: 'application/x-gzip' }), order],
      'Celery brotli': [
        brotliCompressSync(utf8),
        json('utf-8', { compression: 'application/x-brotli' }),
        order,
      ],
      'raw deflate': [deflateRawSync(utf8), json('deflate'), order],
      'upper case': [gzipSync(utf8), json('GZIP'), order],
      identity: [utf8, json('identity'), order],
      stacked: [brotliCompressSync(gzipSync(utf8)), json('gzip, br'), order],
      untyped: [gzipSync(utf8), typed(undefined, 'gzip'), order],
      'not compressed': [utf8, json('gzip'), parked(/not valid gzip/)],
      truncated: [gzipSync(utf8).subarray(0, 30), json('gzip'), parked(/not valid gzip/)],
      unknown: [utf8, json('zip:UTF-8'), parked(/"zip" is not gzip/)],
      'Celery bzip2': [utf8, json('utf-8', { compression: 'application/x-bz2' }), parked(/"x-bz2"/)],
    });
  });

  it('reads empty, untyped and unknown bodies', async () => {
    await expectOutcomes({
      'empty JSON': ['', typed(JSON_TYPE), undefined],
      'empty untyped': ['', {}, undefined],
      'empty gzip': ['', typed(JSON_TYPE, 'gzip'), undefined],
      'empty text': ['', typed('text/plain'), ''],
      'empty bytes': ['', typed('application/octet-stream'), Buffer.alloc(0)],
      'only a mark': ['\ufeff', typed(JSON_TYPE), undefined],
      null: ['null', {}, null],
      'untyped text': ['[INFO] hello', {}, '[INFO] hello'],
      'untyped bytes': [[0, 1, 0, 2], {}, Buffer.of(0, 1, 0, 2)],
      'JSON labelled as text': [text, typed('text/plain'), text],
      'cut untyped JSON': [text.slice(0, -2), {}, parked(/not valid "application\/json"/)],
      'trailing comma': ['{"id":7,}', typed(JSON_TYPE), parked(/not valid "application\/json"/)],
      pickle: [
        [0x80, 4],
        typed('application/x-python-serialize', 'binary'),
        parked(/no serializer.*Register/),
      ],
    });
  });

  it.each([
    [undefined, 1234567890123456789n],
    ['string', '1234567890123456789'],
    ['number', 1234567890123456800],
  ])('reads a large integer with largeIntegers: %s', async (largeIntegers, id) => {
    const json = '{"id":1234567890123456789,"sum":1152921504606847000,"n":7}';
    const value = { id, sum: 2 ** 60, n: 7 };
    await expectOutcomes(
      {
        plain: [json, typed(JSON_TYPE), value],
        untyped: [json, {}, value],
        'UTF-16': [be(json), typed('application/ld+json'), value],
        compressed: [gzipSync(json), typed(JSON_TYPE, 'gzip'), value],
        alone: ['1234567890123456789', typed(JSON_TYPE), id],
      },
      { largeIntegers },
    );
  });

  it('makes no number of untyped text that would lose digits', async () => {
    const texts = ['89014103211118510720', '-89014103211118510720\n', '1234e567', '3.14159265358979323846'];
    await expectOutcomes({
      ...Object.fromEntries(texts.map((digits) => [digits, [digits, {}, digits]])),
      reading: ['21.50', {}, 21.5],
      'written by JavaScript': [String(2 ** 60), {}, 2 ** 60],
    });
  });

  it('reads the text or bytes in an AMQP 1.0 body, and parks any other value', async () => {
    // The first nine are what RabbitMQ 4.3 delivered for messages of the client rhea.
    const amqp10 = (hex, rest, contentType, expected) => [
      Buffer.concat([Buffer.from(hex, 'hex'), Buffer.from(rest)]),
      { type: 'amqp-1.0', contentType },
      expected,
    ];
    const other = parked(/AMQP 1\.0 value that is neither a string nor binary/);
    await expectOutcomes({
      string: amqp10('005377a105', 'Hello', undefined, 'Hello'),
      JSON: amqp10('005377a11a', '{"id":1234567890123456789}', JSON_TYPE, { id: 1234567890123456789n }),
      long: amqp10('005377b10000012c', 'x'.repeat(300), undefined, 'x'.repeat(300)),
      binary: amqp10('005377a00200ff', '', undefined, Buffer.of(0, 255)),
      null: amqp10('00537740', '', undefined, undefined),
      map: amqp10('005377d10000000900000002a101615201', '', undefined, other),
      list: amqp10('005377d000000006000000015201', '', undefined, other),
      number: amqp10('0053775207', '', undefined, other),
      sequence: amqp10('005376d000000006000000015201', '', undefined, other),
      'data sections': amqp10('005375a00161005375a00162', '', 'text/plain', 'ab'),
      'with a footer': amqp10('005377a1024869005378c10100', '', 'text/plain', 'Hi'),
      'string under another charset': amqp10('005377a104', 'Zoë', 'text/plain; charset=latin1', 'Zoë'),
      cut: amqp10('005377a105', 'Hel', 'text/plain', parked(/AMQP 1\.0 value that is cut short/)),
      'cut length': amqp10('005377b100', '', 'text/plain', parked(/AMQP 1\.0 value that is cut short/)),
      trailing: amqp10('005377a101', 'ab', 'text/plain', parked(/AMQP 1\.0 value that is malformed/)),
      compressed: [
        Buffer.concat([Buffer.of(0, 0x53, 0x77, 0xa0, gzipSync('Hi').length), gzipSync('Hi')]),
        { type: 'amqp-1.0', contentType: 'text/plain', contentEncoding: 'gzip' },
        'Hi',
      ],
      'only the type': amqp10('', text, JSON_TYPE, order),
    });
  });

  it('parks a Spring batch by its name', async () => {
    const batch = parked(/Spring AMQP batch/);
    await expectOutcomes({
      JSON: [springBatch(text, text), typed(JSON_TYPE, 'UTF-8', SPRING_BATCH), batch],
      text: [springBatch('ab', 'x'.repeat(300)), typed('text/plain', undefined, SPRING_BATCH), batch],
      bytes: [springBatch('a', 'b'), typed('application/octet-stream', undefined, SPRING_BATCH), batch],
      untyped: [springBatch('', 'a'), { headers: SPRING_BATCH }, batch],
      compressed: [gzipSync(springBatch(text, text)), typed(JSON_TYPE, 'gzip:UTF-8', SPRING_BATCH), batch],
      cut: [springBatch(text).subarray(0, 10), typed(JSON_TYPE, undefined, SPRING_BATCH), batch],
      'only the header': [text, typed(JSON_TYPE, undefined, SPRING_BATCH), order],
    });
  });

  it('hands framed bodies whole to a route that asks for bytes', async () => {
    const batch = springBatch(text, text);
    const number = Buffer.from('0053775207', 'hex');
    await expectOutcomes(
      { batch: [batch, { headers: SPRING_BATCH }, batch], number: [number, { type: 'amqp-1.0' }, number] },
      {},
      { contentType: 'application/octet-stream' },
    );
  });

  it("reads every body as the route's contentType", async () => {
    await expectOutcomes(
      { text: [cp1252(text), typed('text/plain'), order], bytes: [cp1252(text), typed('image/png'), order] },
      {},
      { contentType: `${JSON_TYPE}; charset=windows-1252` },
    );
  });

  it('reads with registered serializers', async () => {
    const yaml = YAML.stringify(order);
    const own = {
      'application/x-protobuf': { format: () => '', parse: (bytes) => ({ fields: bytes.length }) },
      'application/slow': { format: () => '', parse: () => Promise.reject(new Error('late')) },
      [JSON_TYPE]: { text: true, format: JSON.stringify, parse: (json) => ({ revived: JSON.parse(json) }) },
    };
    await expectOutcomes(
      {
        msgpack: [msgpack.encode(order), typed('application/msgpack'), order],
        'Celery msgpack': [msgpack.encode(order), typed('application/x-msgpack', 'binary'), order],
        'empty msgpack': ['', typed('application/msgpack'), undefined],
        'broken msgpack': [[0xc1], typed('application/msgpack'), parked(/not valid "application\/msgpack"/)],
        yaml: [yaml, typed('application/yaml'), order],
        'Celery yaml': [yaml, typed('application/x-yaml', 'utf-8'), order],
        'yaml suffix in UTF-16': [le(`\ufeff${yaml}`), typed('application/vnd.shop+yaml'), order],
        'broken yaml': ['a: [', typed('application/yaml'), parked(/not valid "application\/yaml"/)],
        'protobuf with only defaults': ['', typed('application/x-protobuf'), { fields: 0 }],
        'async parse': ['x', typed('application/slow'), parked(/not a promise/)],
        'own JSON': ['1', typed('application/ld+json'), { revived: 1 }],
        'own JSON, untyped': ['1', {}, { revived: 1 }],
      },
      { serializers: { ...serializers, ...own } },
    );
  });

  it('writes what another client can read', async () => {
    const witness = await peer();
    const queue = await witness.declareQueue();
    const { broker } = await boot({ serializers });
    const cases = [
      [order, {}, JSON_TYPE, JSON.parse],
      ['hi', {}, JSON_TYPE, JSON.parse],
      [null, {}, JSON_TYPE, JSON.parse],
      [undefined, {}, JSON_TYPE, (bytes) => bytes.length || undefined],
      ['Zoë', typed('text/plain'), 'text/plain', String],
      [Uint8Array.of(9, 1, 2).subarray(1), {}, 'application/octet-stream', (bytes) => Uint8Array.from(bytes)],
      [utf8, typed(JSON_TYPE), JSON_TYPE, (bytes) => bytes],
      [order, typed('application/msgpack'), 'application/msgpack', (bytes) => msgpack.decode(bytes)],
      [order, typed('application/yaml'), 'application/yaml', (bytes) => YAML.parse(String(bytes))],
      [order, typed(undefined, 'gzip'), JSON_TYPE, (bytes) => JSON.parse(zlib.gunzipSync(bytes))],
      [order, typed(undefined, 'deflate'), JSON_TYPE, (bytes) => JSON.parse(zlib.inflateSync(bytes))],
      [order, typed(undefined, 'br'), JSON_TYPE, (bytes) => JSON.parse(zlib.brotliDecompressSync(bytes))],
    ];
    for (const [body, options, contentType, read] of cases) {
      const sent = await broker.publish(queue, body, options);
      const [{ content, properties }] = await witness.drain(queue);
      expect(read(content)).toEqual(body);
      expect([properties.contentType, properties.contentEncoding]).toEqual([
        contentType,
        options.contentEncoding,
      ]);
      expect(sent.raw).toEqual(content);
    }
  });

  it('refuses a body that would arrive as something else, and sends nothing', async () => {
    const witness = await peer();
    const queue = await witness.declareQueue();
    const slow = { format: async () => 'x', parse: String };
    const { broker } = await boot({ serializers: { 'application/slow': slow } });
    const circular = {};
    circular.self = circular;
    for (const [body, options, cause] of [
      [Promise.resolve(order), {}, /Promise.*await/],
      [new Map([['a', 1]]), {}, /Map would be sent as {}/],
      [new ArrayBuffer(4), {}, /ArrayBuffer would be sent as {}/],
      [circular, {}, /circular/],
      [{ id: 1n, circular }, {}, /circular/],
      [() => order, {}, /function has no JSON form/],
      [order, typed('text/plain'), /must be a string/],
      [order, typed('application/avro'), /no serializer/],
      [order, typed('application/slow'), /not a promise/],
      ['Zoë', typed('text/plain; charset=latin1'), /pass a Buffer/],
      ['Zoë', typed('text/plain', 'latin1'), /pass a Buffer/],
      [order, typed(undefined, 'gzipp'), /"gzipp" is unknown/],
    ]) {
      await expect(broker.publish(queue, body, options)).rejects.toMatchObject({
        code: 'ENCODE_FAILED',
        message: expect.stringMatching(cause),
      });
    }
    expect(await witness.depth(queue)).toBe(0);
  });

  it('parks what is past a limit, whole, and handles its neighbours', async () => {
    const fits = 'x'.repeat(200_000);
    const bomb = Buffer.alloc(8_000_000, 'x');
    const tooMuch = parked(/decompresses to more than the 200000 bytes of limits.incomingBody/);
    const copies = await expectOutcomes(
      {
        'at the limit': [fits, typed('text/plain'), fits],
        'one over': [`${fits}x`, typed('text/plain'), parked(/200001 bytes.*limits.incomingBody/)],
        'at the limit, compressed': [gzipSync(fits), typed('text/plain', 'gzip'), fits],
        'one over, compressed': [gzipSync(`${fits}x`), typed('text/plain', 'gzip'), tooMuch],
        'gzip twice': [gzipSync(gzipSync(bomb)), typed('text/plain', 'gzip, gzip'), tooMuch],
        deflate: [deflateRawSync(bomb), typed('text/plain', 'deflate'), tooMuch],
        brotli: [brotliCompressSync(bomb.subarray(0, 500_000)), typed('text/plain', 'br'), tooMuch],
        Celery: [deflateSync(bomb), { headers: { compression: 'application/x-gzip' } }, tooMuch],
        'deepest headers': [utf8, { headers: nested(64) }, order],
        'too deep': [utf8, { headers: nested(65) }, parked(/64 levels of limits.tableDepth/)],
        last: [utf8, {}, order],
      },
      { limits: { incomingBody: 200_000 } },
    );
    const deep = copies.find(({ properties }) => properties.messageId === 'too deep');
    expect(deep.properties.headers).toMatchObject(nested(65));
  });

  it('takes headers that are larger than its frames, and a limit that is larger than any buffer', async () => {
    await expectOutcomes(
      {
        large: [utf8, { headers: { trail: 'x'.repeat(30_000) } }, order],
        compressed: [gzipSync(utf8), typed(JSON_TYPE, 'gzip'), order],
      },
      { connection: { frameMax: 8192 }, limits: { incomingBody: Number.MAX_SAFE_INTEGER } },
    );
  });

  it('refuses a publish past a limit, alone', async () => {
    const witness = await peer();
    const queue = await witness.declareQueue();
    const { broker } = await boot({ limits: { outgoingBody: 1000, tableDepth: 4 } });
    const results = await Promise.allSettled([
      broker.publish(queue, Buffer.alloc(1000)),
      broker.publish(queue, Buffer.alloc(1001)),
      broker.publish(queue, Buffer.alloc(50_000), { contentEncoding: 'gzip' }),
      broker.publish(queue, 1, { headers: nested(5) }),
      broker.publish(queue, 1, { headers: { trail: 'x'.repeat(200_000) } }),
      broker.publish(queue, 1, { headers: nested(4) }),
    ]);
    expect(results.map(({ reason }) => reason?.message)).toEqual([
      undefined,
      expect.stringMatching(/1001 bytes.*limits.outgoingBody/),
      undefined,
      expect.stringMatching(/limits.tableDepth/),
      expect.stringMatching(/frame/),
      undefined,
    ]);
    expect(await witness.depth(queue)).toBe(3);
  });

  it('keeps __proto__ as data, in bodies and in merged headers', async () => {
    const queue = (await peer()).queueName();
    const odd = () => JSON.parse('{"__proto__":{"admin":true},"constructor":"c"}');
    const { broker } = await boot({ defaults: { outgoing: { headers: { port: new Field('uint16', 1) } } } });
    const seen = [];
    await broker.subscribe(queue, (body, { headers }) => void seen.push(body, headers));

    await broker.publish(queue, odd(), { headers: odd() });

    await until(() => seen.length === 2);
    for (const table of seen) {
      expect(Object.entries(table)).toEqual(expect.arrayContaining(Object.entries(odd())));
      expect(table.admin).toBeUndefined();
    }
  });
});
