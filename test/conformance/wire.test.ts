import { afterEach, expect, it } from '@jest/globals';
import { uniqueName } from '../support/index.js';
import { rawClient } from './raw-client.js';
import { describeEachBroker } from './targets.js';

const send =
  (...methods) =>
  (client) =>
    methods.forEach((method) => client.send(...method));
const bytes = (hex) => (client) => client.stream.write(Buffer.from(hex.replaceAll(' ', ''), 'hex'));
const OWN_QUEUE = ['queue.declare', { exclusive: true }];
const CONSUME = ['basic.consume', { consumerTag: 'tag' }];

// What client libraries do not let through, as: the reply code, the start of its text after the dash, the cause.
const MISTAKES = [
  [406, 'unknown delivery tag 7', send(['basic.ack', { deliveryTag: 7, multiple: true }])],
  [406, "invalid expiration 'soon': no_integer", (client) => client.publish({}, { expiration: 'soon' })],
  [
    406,
    `invalid expiration '1.5': {leftover_string,".5"}`,
    (client) => client.publish({}, { expiration: '1.5' }),
  ],
  [406, 'cannot switch from tx to confirm mode', send(['tx.select'], ['confirm.select'])],
  [406, 'cannot switch from confirm to tx mode', send(['confirm.select'], ['tx.select'])],
  [540, 'immediate=true', (client) => client.publish({ immediate: true })],
  [540, 'active=false', send(['channel.flow', { active: false }])],
  [540, 'prefetch_size!=0 (9)', send(['basic.qos', { prefetchSize: 9 }])],
  [540, 'requeue=false', send(['basic.recover', { requeue: false }])],
  [530, "attempt to reuse consumer tag 'tag'", send(OWN_QUEUE, CONSUME, CONSUME)],
  [530, 'number of channels opened (2) has reached', send(['channel.open', {}, 9], ['channel.open', {}, 2])],
  [504, "expected 'channel.open'", send(['basic.qos', {}, 2])],
  [504, "second 'channel.open' seen", send(['channel.open'])],
  [505, '', bytes('03 0001 00000001 61 ce')],
  [501, '', bytes('03 0001 00000001 61 00')],
  [501, 'Malformed UTF-8 in shortstr', bytes('01 0001 00000009 0032 001e 0000 01ff 00 ce')],
];

describeEachBroker((target) => {
  let client;
  afterEach(() => void client.stream.destroy());

  it.each(MISTAKES)('answers a mistake with %i %s', async (replyCode, text, mistake) => {
    client = await rawClient(target, { channelMax: 2 });
    await client.next('channel.open-ok');
    mistake(client);
    expect(await client.next('(channel|connection).close')).toMatchObject({
      name: replyCode < 500 ? 'channel.close' : 'connection.close',
      replyCode,
      replyText: expect.stringContaining(` - ${text}`),
    });
  });

  it('ignores a refused channel until it is closed, and lets its number be used again', async () => {
    client = await rawClient(target);
    send(['basic.get', { queue: uniqueName() }], ['basic.qos'])(client);
    expect(await client.next('channel.close')).toMatchObject({ replyCode: 404, classId: 60, methodId: 70 });
    send(['channel.close-ok'], ['channel.open'], ['tx.select'])(client);
    await client.next('tx.select-ok');
    expect(client.frames.map(({ name }) => name)).toEqual([
      'connection.open-ok',
      'channel.open-ok',
      'channel.open-ok',
    ]);
  });

  it('does not answer nowait, strips line breaks from names, and returns before it confirms', async () => {
    client = await rawClient(target);
    await client.next('channel.open-ok');
    const queue = uniqueName();
    send(
      ['queue.declare', { queue: `${queue}\r\n`, exclusive: true, nowait: true }],
      ['confirm.select', { nowait: true }],
      ['queue.purge', { queue }],
    )(client);
    client.publish({ routingKey: uniqueName(), mandatory: true });
    expect(await client.next('basic.ack')).toMatchObject({ deliveryTag: 1 });
    expect(client.frames.map(({ name, type }) => name ?? type)).toEqual([
      'connection.open-ok',
      'queue.purge-ok',
      'basic.return',
      'header',
      'body',
    ]);
  });

  it('takes a new secret', async () => {
    client = await rawClient(target);
    client.send('connection.update-secret', { newSecret: 'fresh', reason: 'refresh' });
    expect((await client.next('connection.(update-secret-ok|close)')).name).toBe(
      'connection.update-secret-ok',
    );
  });

  it('sends a header frame whole to a client with small frames, and the body in pieces', async () => {
    client = await rawClient(target, { frameMax: 8192 });
    const publisher = await rawClient(target);
    send(OWN_QUEUE, CONSUME)(client);
    const { queue } = await client.next('queue.declare-ok');
    publisher.publish({ routingKey: queue }, { headers: { long: 'h'.repeat(20_000) } }, 'b'.repeat(10_000));
    await client.next('basic.deliver');
    client.send('channel.close');
    await client.next('channel.close-ok');
    publisher.stream.destroy();
    const content = client.frames.filter(({ type }) => type !== 'method');
    expect(content.map(({ properties, payload }) => (payload ?? properties.headers.long).length)).toEqual([
      20_000, 8184, 1816,
    ]);
  });
});
