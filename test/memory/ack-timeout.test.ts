import { describe, expect, it } from '@jest/globals';
import { rawClient } from '../conformance/raw-client.js';
import { QUORUM } from '../conformance/stage.js';
import { deferred, until } from '../support/index.js';
import { ADDRESS, useMemory } from './setup.js';

const start = useMemory();
const HOUR = 3_600_000;
const NOTIFIED = { capabilities: { consumer_cancel_notify: true } };

/** A raw client that holds the one message of the quorum queue `q`. */
async function hold({ memory, channel }, { queue = {}, consumer = {}, client = NOTIFIED } = {}) {
  await channel.declareQueue('q', { arguments: { ...QUORUM, ...queue } });
  await channel.publish('', 'q', 'a');
  const holder = await rawClient({ url: ADDRESS, transport: memory.transport }, {}, client);
  holder.send('basic.consume', { queue: 'q', consumerTag: 'tag', arguments: consumer });
  await holder.next('basic.deliver');
  return holder;
}

describe("MemoryBroker's ack timeout", () => {
  it('does not count the time that advance() adds', async () => {
    const stage = await start();
    await hold(stage);
    await stage.memory.advance(9 * HOUR);
    expect(stage.memory.queues()).toMatchObject([{ unacked: 1, consumers: ['tag'] }]);
    expect(stage.memory.nextDeadline()).toBeUndefined();
  });

  it.each([
    ['3.10', { ready: 1, unacked: 0 }],
    ['4.3', { ready: 0, unacked: 1 }],
  ])('as %s leaves a classic queue with %j', async (version, state) => {
    const stage = await start({ version, consumerTimeout: 1 });
    const getter = (await stage.open()).channel;
    await getter.declareQueue('classic');
    await getter.publish('', 'classic', 'a');
    await getter.get('classic');
    // A later delivery that times out shows that the time of the first has passed.
    await (await hold(stage)).next('basic.cancel|channel.close');
    await until(() => stage.memory.queues()[0].ready === state.ready);
    expect(stage.memory.queues()[0]).toMatchObject(state);
  });

  it('as 4.3 ignores a late ack, and keeps the tag until the client cancels', async () => {
    const stage = await start({ version: '4.3', consumerTimeout: 1 });
    const holder = await hold(stage);
    expect(await holder.next('basic.cancel')).toMatchObject({ consumerTag: 'tag' });
    holder.send('basic.ack', { deliveryTag: 1 });
    holder.send('basic.qos');
    await holder.next('basic.qos-ok');
    expect(stage.memory.queues()).toMatchObject([{ ready: 1, unacked: 0, consumers: ['tag'] }]);
    holder.send('basic.cancel', { consumerTag: 'tag' });
    holder.send('basic.consume', { queue: 'q', consumerTag: 'tag' });
    expect(await holder.next('basic.deliver')).toMatchObject({ deliveryTag: 2, redelivered: true });
    await holder.next('basic.cancel');
    holder.send('basic.consume', { queue: 'q', consumerTag: 'tag' });
    expect(await holder.next('connection.close')).toMatchObject({ replyCode: 530 });
  });

  it('as 4.3 closes the channel of a client that cannot be told of a cancel', async () => {
    const holder = await hold(await start({ version: '4.3', consumerTimeout: 1 }), { client: {} });
    expect(await holder.next('basic.cancel|channel.close')).toMatchObject({ replyCode: 406 });
  });

  it.each([
    [{ queue: { 'x-consumer-timeout': 1 } }],
    [{ queue: { 'x-consumer-timeout': HOUR }, consumer: { 'x-consumer-timeout': 1 } }],
  ])('as 4.3 takes its time from %j', async (args) => {
    const stage = await start({ version: '4.3' });
    await (await hold(stage, args)).next('basic.cancel');
    expect(stage.bodies('q')).toBe('a');
  });

  it('as 4.3 passes over a single active consumer that timed out', async () => {
    const stage = await start({ version: '4.3' });
    await hold(stage, {
      queue: { 'x-single-active-consumer': true },
      consumer: { 'x-consumer-timeout': 20 },
    });
    const next = deferred();
    await stage.channel.consume('q', next.resolve);
    expect(await next.promise).toMatchObject({ redelivered: true });
  });
});
