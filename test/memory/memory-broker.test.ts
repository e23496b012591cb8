import { describe, expect, it } from '@jest/globals';
import amqplib from 'amqplib';
import fc from 'fast-check';
import { buffer } from 'node:stream/consumers';
import { connect, Field } from '../../lib/client/index.js';
import { Backlog } from '../../lib/memory/backlog.js';
import { MemoryBroker } from '../../lib/memory/memory-broker.js';
import { FrameParser } from '../../lib/protocol/frame-parser.js';
import { FrameWriter } from '../../lib/protocol/frame-writer.js';
import { encodeTable } from '../../lib/protocol/table-writer.js';
import { probeQueueType } from '../../lib/topology/probe.js';
import { rawClient } from '../conformance/raw-client.js';
import { deadLetterTo, QUORUM } from '../conformance/stage.js';
import { isListening, spawnFixture, until } from '../support/index.js';
import { ADDRESS, useMemory } from './setup.js';

const start = useMemory();
const MIB = 1024 * 1024;

describe('MemoryBroker', () => {
  it.each([
    [undefined, '3.10.8'],
    ['4.0', '4.0.5'],
    ['4.3', '4.3.6'],
  ])('as version %s says that it is RabbitMQ %s, in memory', async (version, reported) => {
    const { connection } = await start({ version });
    expect(connection.serverProperties).toMatchObject({
      product: 'RabbitMQ',
      version: reported,
      in_memory: true,
    });
  });

  it.each([
    [{ version: 4.3 }, "version must be '3.10', '4.0' or '4.3'"],
    [{ maxMessageSize: 0 }, 'maxMessageSize must be'],
    [{ consumerTimeout: '5s' }, 'consumerTimeout must be a whole number of milliseconds'],
    [{ user: 'me' }, 'user is not known'],
    [{ users: { me: 123456 } }, /^MemoryBroker: users.me must map user names to passwords, as text.$/],
  ])('refuses the options %j', (options, message) => {
    expect(() => new MemoryBroker(options)).toThrow(message);
  });

  it('takes any login, and keeps virtual hosts apart', async () => {
    const { open, channel } = await start();
    await channel.declareQueue('q');
    const other = (await open('amqp://me:secret@memory.invalid/other')).channel;
    await other.publish('', 'q', 'a', { userId: 'me' });
    expect(await channel.get('q')).toBeNull();
    await expect(other.get('q')).rejects.toThrow("no queue 'q' in vhost 'other'");
  });

  it('checks users and virtual hosts when they are given', async () => {
    const { memory, open } = await start({ users: { guest: 'guest', me: 'secret' }, vhosts: ['/'] });
    await expect(open('amqp://me:wrong@memory.invalid')).rejects.toMatchObject({ code: 'LOGIN_REFUSED' });
    await expect(open('amqp://me:secret@memory.invalid/other')).rejects.toMatchObject({
      code: 'VHOST_REFUSED',
    });
    const url = await memory.listen();
    const login = (password) =>
      amqplib.connect(url, { credentials: amqplib.credentials.amqplain('me', password) });
    await expect(login('wrong')).rejects.toThrow('403');
    await (await login('secret')).close();
  });

  it.each([
    [{ maxMessageSize: 10 }, 10],
    [{ version: '4.3' }, 16 * MIB],
  ])('with %j takes a body of %i bytes and no more', async (options, max) => {
    const { channel } = await start(options);
    await channel.publish('', 'q', Buffer.alloc(max));
    await expect(channel.publish('', 'q', Buffer.alloc(max + 1))).rejects.toThrow(
      `message size ${max + 1} is larger than configured max size ${max}`,
    );
  });

  it.each([
    ['3.10', { frameMax: 4096 }, undefined],
    ['4.3', { frameMax: 4096 }, 530],
    ['3.10', { frameMax: 0 }, 530],
    ['3.10', { channelMax: 2048 }, 530],
  ])('as %s answers the tuning %j with the refusal %s', async (version, tuning, replyCode) => {
    const client = await rawClient(
      { url: ADDRESS, transport: (await start({ version })).memory.transport },
      tuning,
    );
    expect((await client.next('connection.(open-ok|close)')).replyCode).toBe(replyCode);
  });

  it('answers another protocol with its own header', async () => {
    const stream = (await start()).memory.transport();
    stream.write('GET / HTTP/1.1\r\n\r\n');
    expect(String(await buffer(stream))).toBe('AMQP\0\0\x09\x01');
  });

  it.each([
    ['3.10', { 'x-queue-type': 'stream' }, 'MemoryBroker does not model streams'],
    ['4.3', { 'x-consumer-timeout': 5 }, "invalid arg 'x-consumer-timeout'"],
    ['4.3', { 'x-queue-version': 1 }, "unsupported queue version '1'"],
  ])('as %s refuses a queue with %j', async (version, args, text) => {
    const { channel } = await start({ version });
    await expect(channel.declareQueue('q', { arguments: args })).rejects.toThrow(text);
  });

  it('refuses the exchange types of plugins by name', async () => {
    const { channel } = await start();
    await expect(channel.declareExchange('x', 'x-delayed-message')).rejects.toThrow(
      "unknown exchange type 'x-delayed-message'",
    );
  });

  it('as 4.3 refuses by name the exchange types that it does not model', async () => {
    const { channel } = await start({ version: '4.3' });
    await expect(channel.declareExchange('x', 'x-local-random')).rejects.toThrow(
      'MemoryBroker does not model the exchange type x-local-random',
    );
  });

  it.each([
    ['3.10', 'connection.start'],
    ['4.3', 'connection.tune'],
  ])('as %s, given a login frame of 5000 bytes, gets as far as %s', async (version, name) => {
    const { memory } = await start({ version });
    const [stream, writer, frames] = [memory.transport(), new FrameWriter(), []];
    const parser = new FrameParser((frame) => frames.push(frame));
    stream.on('data', (chunk) => parser.push(chunk));
    writer.protocolHeader();
    writer.method(0, 'connection.start-ok', { mechanism: 'PLAIN', response: `\0me\0${'x'.repeat(5000)}` });
    stream.write(Buffer.concat(writer.take()));
    await until(() => frames.length > 1 || stream.destroyed);
    expect(frames.at(-1).name).toBe(name);
  });

  it('takes an anonymous login from 4.0', async () => {
    const credentials = { mechanism: 'ANONYMOUS', response: () => Buffer.alloc(0) };
    const login = async (version) =>
      amqplib.connect(await (await start({ version })).memory.listen(), { credentials });
    await expect(login('3.10')).rejects.toThrow('SASL mechanism ANONYMOUS is not provided');
    await (await login('4.0')).close();
  });

  it.each([
    ['3.10', 2000],
    ['4.3', 2000],
  ])('as %s gives a quorum consumer with no prefetch %i of 2001 messages', async (version, unacked) => {
    const { memory, channel } = await start({ version });
    await channel.declareQueue('q', { arguments: QUORUM });
    await channel.consume('q', () => {});
    await Promise.all(Array.from({ length: 2001 }, () => channel.publish('', 'q', 'a')));
    await until(() => memory.quiet);
    expect(memory.queues()).toMatchObject([{ unacked }]);
  });

  it.each([
    [{}, 'classic'],
    [QUORUM, 'quorum'],
  ])('lets the topology find out that a queue with %j is %s', async (args, type) => {
    const { connection, channel } = await start();
    await channel.declareQueue('q', { arguments: args });
    expect(await probeQueueType(connection, 'q')).toBe(type);
  });

  it('cuts a reply text that is too long between characters', async () => {
    const error = await (await start()).channel.get('☃'.repeat(85)).catch((refusal) => refusal);
    expect(error.replyText).toMatch(/^NOT_FOUND - no queue '☃+\.\.\.$/);
  });

  it.each([
    ['3.10', 'reject', 30],
    ['4.0', 'nack', 21],
    ['4.3', 'reject', 21],
    ['4.3', 'nack', 30],
  ])(
    'as %s, with no delivery limit given, answers %s with %i of 30 deliveries',
    async (version, how, expected) => {
      const { channel } = await start({ version });
      await channel.declareQueue('q', { arguments: QUORUM });
      await channel.publish('', 'q', 'a');
      let count = 0;
      for (let next; count < 30 && (next = await channel.get('q')); count++) channel[how](next.deliveryTag);
      expect(count).toBe(expected);
    },
  );

  it('as 4.3 delays a retry by its failures times the minimum, up to the maximum', async () => {
    const { memory, channel } = await start({ version: '4.3' });
    const retry = { 'x-delayed-retry-type': 'all', 'x-delayed-retry-min': 100, 'x-delayed-retry-max': 250 };
    memory.freeze();
    await channel.declareQueue('q', { arguments: { ...QUORUM, ...retry } });
    await channel.publish('', 'q', 'a');
    for (const delay of [100, 200, 250]) {
      channel.reject((await channel.get('q')).deliveryTag);
      await memory.advance(delay - 1);
      expect(await channel.get('q')).toBeNull();
      await memory.advance(1);
    }
    expect(await channel.get('q')).toMatchObject({ redelivered: true });
  });

  it('keeps the wire types of headers through dead-lettering', async () => {
    const { channel } = await start();
    await channel.declareQueue('dead');
    await channel.declareQueue('q', { arguments: { 'x-max-length': 0, ...deadLetterTo('dead') } });
    const headers = { port: new Field('uint16', 5672), raw: new Field('string', Buffer.of(255)) };
    await channel.publish('', 'q', 'a', { headers });
    const arrived = encodeTable((await channel.get('dead')).properties.headers);
    expect(arrived.includes(encodeTable(headers).subarray(4))).toBe(true);
    expect(arrived.includes(encodeTable({ count: 1n }).subarray(4))).toBe(true);
  });

  it('shows publishes and queues without changing them', async () => {
    const { memory, channel, bodies } = await start();
    const seen = [];
    const stop = memory.tap(({ routingKey, body, queues }) => seen.push([routingKey, String(body), queues]));
    await channel.declareQueue('q');
    await channel.qos(1);
    await channel.consume('q', () => {}, { consumerTag: 'tag' });
    await channel.publish('', 'nowhere', 'x');
    await channel.publish('', 'q', 'a');
    stop();
    await channel.publish('', 'q', 'b');
    expect(seen).toEqual([
      ['nowhere', 'x', []],
      ['q', 'a', ['q']],
    ]);
    expect([bodies('q'), bodies('q')]).toEqual(['b', 'b']);
    expect(memory.queues()).toEqual([
      { vhost: '/', name: 'q', type: 'classic', ready: 1, unacked: 1, consumers: ['tag'] },
    ]);
  });

  it('is not quiet while bytes are on their way', async () => {
    const { memory } = await start();
    const client = await rawClient({ url: ADDRESS, transport: memory.transport });
    expect(memory.quiet).toBe(false);
    await until(() => memory.quiet);
    expect(client.frames.map(({ name }) => name)).toEqual(['connection.open-ok', 'channel.open-ok']);
  });

  it('listens until it is closed', async () => {
    const { memory, open } = await start();
    const url = await memory.listen();
    const port = Number(url.split(':').at(-1));
    await expect(memory.listen(port)).rejects.toMatchObject({ code: 'LISTEN_FAILED' });
    await expect(memory.listen(-1)).rejects.toMatchObject({ code: 'INVALID_CONFIG' });
    const connection = await connect(url);
    await memory.close();
    expect(await connection.closed).toMatchObject({ replyCode: 320 });
    expect(await isListening(port)).toBe(false);
    await expect(open()).rejects.toThrow('ECONNREFUSED');
    await expect(memory.listen()).rejects.toMatchObject({ code: 'BROKER_CLOSED' });
  });

  it('lets the process end with a deadline pending and nothing closed', async () => {
    const child = spawnFixture(new URL('left-open.ts', import.meta.url));
    await child.exited;
    expect(child.lines).toEqual(['a deadline is pending']);
  });
});

describe('Backlog', () => {
  it('serves by lane and then by rank, in whatever order entries come and go', () => {
    const steps = fc.uniqueArray(fc.tuple(fc.nat(), fc.nat(2), fc.nat(3)), {
      selector: ([rank]) => rank,
      size: 'large',
    });
    const property = fc.property(steps, (entries) => {
      const [backlog, model] = [new Backlog(), []];
      for (const [rank, lane, dice] of entries) {
        model.push({ rank, lane, message: { body: '' } });
        backlog.add(model.at(-1));
        model.sort((a, b) => b.lane - a.lane || a.rank - b.rank);
        if (dice === 0) expect(backlog.shift()).toBe(model.shift());
      }
      expect(backlog.list()).toEqual(model);
      expect(model.map(() => backlog.shift())).toEqual(model);
    });
    fc.assert(property, { seed: 1, numRuns: 40 });
  });
});
