import { expect, it } from '@jest/globals';
import { connect, Field } from 'nestjs-amqp-broker/client';
import { encodeTable } from '../../lib/protocol/table-writer.js';
import { contentsOf, fill, parkedHeaders, range, withErrorQueue } from '../queues/setup.js';
import { useApps } from '../support/app.js';
import { describeRabbit, rabbitUrl, until } from '../support/index.js';
import { AS_TERMINAL, inProcess, jsonLines, startCli } from './process.js';

const TYPED_HEADERS = {
  text: 'Köln\u2028\ufffd',
  flag: false,
  nothing: null,
  small: new Field('int8', -3),
  port: new Field('uint16', 5672),
  plain: 7,
  wide: new Field('int64', 7),
  huge: 2n ** 62n,
  single: new Field('float', 0.1),
  whole: new Field('double', 2),
  price: new Field('decimal', { scale: 2, unscaled: 1999 }),
  time: new Date('2024-05-01T10:00:00Z'),
  bytes: Buffer.from([0, 255]),
  latin: new Field('string', Buffer.from([0xe4])),
  nested: { int64: 'a name', list: [new Field('int16', 1), { table: true }] },
};

/** Each header's type and bytes. RabbitMQ does not keep their order. */
const wireOf = (headers) => {
  for (const counter of ['x-delivery-count', 'x-acquired-count']) delete headers[counter];
  return [...encodeTable(headers)].sort().join();
};

describeRabbit.anyRelease('The command line, moving messages through a file,', () => {
  const { peer, boot } = useApps();
  const cli = (args, input) => inProcess(rabbitUrl(), args, { input });

  async function exported(bodies) {
    const witness = await peer();
    const [queue, target] = [await withErrorQueue(witness), await witness.declareQueue()];
    await fill(witness, `${queue}.error`, bodies, () => ({ headers: parkedHeaders(queue) }));
    const { stdout, stderr } = await cli(['export', `${queue}.error`]);
    return { witness, queue, target, stderr, lines: stdout.trimEnd().split('\n') };
  }

  it.each(['classic', 'quorum'])('keeps bytes, properties and header types from a %s queue', async (type) => {
    const witness = await peer();
    const [queue, target] = [`${await withErrorQueue(witness, type)}.error`, await witness.declareQueue()];
    const properties = { messageId: 'a', timestamp: 1, priority: 3, expiration: '600000', userId: 'guest' };
    const bodies = [Buffer.from([0xff, 0, 1]), Buffer.from('\ufeff{ "a": 1.0 }\r\n\ufffd'), Buffer.alloc(0)];
    const connection = await connect(rabbitUrl());
    try {
      const channel = await connection.openChannel();
      await channel.enableConfirms();
      for (const body of bodies)
        await channel.publish('', queue, body, { ...properties, headers: TYPED_HEADERS });

      const { stdout } = await cli(['export', queue]);
      expect((await cli(['export', queue])).stdout).toBe(stdout);
      expect(await cli(['import', target], stdout)).toMatchObject({ code: 0, stderr: '' });

      for (const body of bodies) {
        const [original, copy] = [await channel.get(queue), await channel.get(target)];
        expect([copy.body, copy.properties]).toEqual([body, { ...properties, headers: expect.anything() }]);
        expect(wireOf(copy.properties.headers)).toBe(wireOf(original.properties.headers));
        expect(copy.properties.headers).toEqual(original.properties.headers);
      }
    } finally {
      await connection.close();
    }
  });

  it('keeps the routing key, and sends no copy to the queue that CC names', async () => {
    const witness = await peer();
    const [queue, other, target] = [
      await witness.declareQueue(),
      await witness.declareQueue(),
      await witness.declareQueue(),
    ];
    await witness.channel.bindQueue(queue, 'amq.topic', `${queue}.paid`);
    witness.channel.publish('amq.topic', `${queue}.paid`, Buffer.from('1'));
    await fill(witness, queue, [2], () => ({ CC: [other] }));

    await cli(['import', target], (await cli(['export', queue])).stdout);

    expect(await witness.drain(target)).toMatchObject([
      { fields: { routingKey: `${queue}.paid` } },
      { properties: { headers: { CC: [other] } } },
    ]);
    expect(await witness.depth(other)).toBe(1);
  });

  it.each(['utf8', 'utf16le'])(
    'takes all messages, in order, from a file that an editor has saved as %s',
    async (encoding) => {
      const { witness, queue, target, lines, stderr } = await exported(range(250));

      const { stdout } = await cli(
        ['import', target],
        Buffer.from(`\ufeff${lines.join('\r\n\r\n')}`, encoding),
      );

      expect([stderr, stdout]).toEqual([
        expect.stringContaining('Exported 250 messages'),
        expect.stringContaining('Imported 250 messages'),
      ]);
      expect(contentsOf(await witness.drain(target))).toEqual(range(250));
      expect(await witness.depth(`${queue}.error`)).toBe(250);
    },
  );

  it.each([
    ['is not JSON', (line) => line.slice(0, -1)],
    ['not a record that export has written', () => '{"id":7}'],
    [
      'its headers.retry-attempt is not valid',
      (line) => line.replace(/"retry-attempt":(\{.*?\}|4)/, '"retry-attempt":{"int9":4}'),
    ],
    ['bytes that are not UTF-8', (line) => line.replace('failed', 'f\xe4iled')],
  ])('names the line that %s, and says how many it had sent', async (reason, damage) => {
    const { witness, target, lines } = await exported(range(4));
    const input = Buffer.from([lines[0], '', lines[1], damage(lines[2]), lines[3]].join('\n'), 'latin1');

    const { code, stderr } = await cli(['import', target], input);

    expect([code, stderr]).toEqual([
      1,
      expect.stringMatching(new RegExp(`line 4: .*${reason}.* 2 messages had been sent`)),
    ]);
    expect(contentsOf(await witness.drain(target))).toEqual([0, 1]);
  });

  it('takes messages that expire meanwhile for no sign of a length limit', async () => {
    const { target, lines } = await exported(range(12));
    const expiring = (line) => {
      const record = JSON.parse(line);
      return JSON.stringify({ ...record, properties: { ...record.properties, expiration: '0' } });
    };
    const input = [lines[0], ...lines.slice(1, 12).map(expiring)].join('\n');
    expect(await cli(['import', target], input)).toMatchObject({ code: 0, stderr: '' });
  });

  it('stops at the length limit of a queue, which would drop its oldest for more', async () => {
    const { witness, lines } = await exported(range(12));
    const target = witness.queueName('limited');
    await witness.channel.assertQueue(target, { maxLength: 5 });

    const { code, stderr } = await cli(['import', target], lines.join('\n'));

    expect([code, stderr]).toEqual([
      1,
      expect.stringMatching(/line 6: .* at its length limit.* 5 messages had been sent/),
    ]);
    expect(contentsOf(await witness.drain(target))).toEqual(range(5));
  });

  it.each([
    ['expiration', '"soon"'],
    ['expiration', '"-1"'],
    ['priority', '300'],
    ['deliveryMode', '1.5'],
    ['type', `"${'é'.repeat(128)}"`],
  ])('blames a bad %s on its own line, and sends no later one', async (name, value) => {
    const { witness, target } = await exported([]);
    const lines = range(30).map(
      (n) =>
        `{"amqpMessage":1,"exchange":"","routingKey":"a","properties":{${n === 20 ? `"${name}":${value}` : ''}},"body":"${n}"}`,
    );

    const { stderr } = await cli(['import', target], lines.join('\n'));

    expect(stderr).toMatch(new RegExp(`line 21: .*${name}.* 20 messages had been sent`));
    expect(contentsOf(await witness.drain(target))).toEqual(range(20));
  });

  it('stops at a full queue, and imports nothing from nothing', async () => {
    const { witness, lines } = await exported(range(5));
    const full = await witness.declareQueue('full', {
      arguments: { 'x-max-length': 2, 'x-overflow': 'reject-publish' },
    });

    expect((await cli(['import', full], lines.join('\n'))).stderr).toMatch(
      /line 3: .* 2 messages had been sent/,
    );
    expect((await cli(['import', full], '\n')).code).toBe(2);
  });

  it('publishes no record and no empty file', async () => {
    const { witness, queue, target, lines } = await exported([1]);
    const listed = (await cli(['errors', 'show', queue, '--json'])).stdout;

    for (const record of [lines[0], `[\n${lines[0]}]`, listed])
      expect(await cli(['publish', target], record)).toMatchObject({
        code: 2,
        stderr: expect.stringContaining('use export and import'),
      });
    expect(await cli(['publish', target, '--file', '/dev/null'])).toMatchObject({
      code: 2,
      stderr: expect.stringContaining('is empty'),
    });
    for (const mark of ['efbbbf', 'fffe'])
      expect((await cli(['publish', target], Buffer.from(mark, 'hex'))).code).toBe(2);
    expect(await witness.depth(target)).toBe(0);
  });

  it('publishes a body that only begins like a record', async () => {
    const { witness, target } = await exported([]);

    await cli(['publish', target, '{"amqpMessage":"hello"}']);

    expect(contentsOf(await witness.drain(target))).toEqual([{ amqpMessage: 'hello' }]);
  });

  it('says when a listing as JSON is cut short', async () => {
    const { queue } = await exported(range(25));

    for (const args of [
      ['errors', 'show', queue],
      ['peek', `${queue}.error`],
    ]) {
      const result = await cli([...args, '--json']);
      expect([jsonLines(result).length, result.stderr]).toEqual([10, expect.stringContaining('10 of 25')]);
    }
  });

  it('finds a body however its sender has escaped or spaced it', async () => {
    const { witness, queue } = await exported([]);
    await witness.send(`${queue}.error`, '{"city" :\n"K\\u00f6ln", "url":"a\\/b"}', {
      contentType: 'application/json',
    });

    for (const [text, count] of [
      ['"city": "Köln"', 1],
      ['a/b', 1],
      ['K\\u00f6ln', 1],
      ['Bonn', 0],
    ])
      expect(jsonLines(await cli(['errors', queue, '--body', text, '--json']))).toMatchObject([{ count }]);
  });

  it.each([
    ['errors delete', (queue) => ['errors', 'delete', queue]],
    ['purge', (queue) => ['purge', `${queue}.error`]],
  ])('has %s count in its turn, and delete no more than was confirmed', async (_, argsFor) => {
    const { witness, queue } = await exported(range(3));
    const { broker } = await boot();
    const look = broker.queue(queue).errors[Symbol.asyncIterator]();
    for (let read = 0; read < 3; read++) await look.next();
    const impatient = await cli([...argsFor(queue), '--timeout', '1500']);
    await look.return();
    const { child, output, ended } = startCli(rabbitUrl(), argsFor(queue), {
      input: null,
      preload: AS_TERMINAL,
    });
    await until(() => output.stderr.includes('[y/N]'), 'the question', { timeout: 100_000 });

    await fill(witness, `${queue}.error`, ['later']);
    child.stdin.end('y\n');

    expect(impatient).toMatchObject({ code: 1, stderr: expect.stringContaining('Another look') });
    expect(await ended).toMatchObject({
      stderr: expect.stringMatching(/3 (messages|now)/),
      stdout: expect.stringContaining('Deleted 3'),
    });
    expect(contentsOf(await witness.drain(`${queue}.error`))).toEqual(['later']);
  });
});
