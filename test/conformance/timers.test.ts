// The consumer timeout and the delayed retry of RabbitMQ 4.3. amqplib does not survive the first.
import { describe, expect, it } from '@jest/globals';
import { ourClient } from './drivers.js';
import { onStage, QUORUM, spell } from './stage.js';
import { describeEachBroker } from './targets.js';

const SOON = { 'x-consumer-timeout': 500 };
const NOTIFIED = { capabilities: { consumer_cancel_notify: true } };
const NEVER = 600_000;

/** A raw client that holds the one message of a new quorum queue. */
async function hold({ queue, send, connectRaw }, { queueArgs = {}, args = SOON, client = NOTIFIED } = {}) {
  const name = await queue({ ...QUORUM, ...queueArgs });
  await send(name, 'a');
  const holder = await connectRaw(client);
  holder.send('basic.consume', { queue: name, consumerTag: 'tag', arguments: args });
  await holder.next('basic.deliver');
  return { name, holder };
}

const LATE = { name: 'channel.close', replyCode: 406, replyText: expect.stringContaining('used: -1 ms') };

const timeouts = {
  async 'returns the message as no failure, and cancels the consumer'(stage) {
    const { name, holder } = await hold(stage, { queueArgs: SOON, args: {} });
    expect(await holder.next('basic.cancel')).toMatchObject({ consumerTag: 'tag' });
    expect((await stage.take(name)).properties.headers).toEqual({ 'x-acquired-count': 1 });
  },

  async "is the consumer's before it is the queue's, and keeps the tag in use"(stage) {
    const { name, holder } = await hold(stage, { queueArgs: { 'x-consumer-timeout': NEVER } });
    await holder.next('basic.cancel');
    holder.send('basic.consume', { queue: name, consumerTag: 'tag' });
    expect(await holder.next('connection.close')).toMatchObject({ replyCode: 530 });
  },

  async 'lets a late ack revive the consumer, and remove nothing'(stage) {
    const { holder } = await hold(stage);
    await holder.next('basic.cancel');
    holder.send('basic.ack', { deliveryTag: 1 });
    expect(await holder.next('basic.deliver')).toMatchObject({ consumerTag: 'tag', redelivered: true });
  },

  async 'frees the tag once the client cancels'(stage) {
    const { name, holder } = await hold(stage);
    await holder.next('basic.cancel');
    holder.send('basic.cancel', { consumerTag: 'tag' });
    holder.send('basic.consume', { queue: name, consumerTag: 'tag' });
    expect(await holder.next('basic.deliver')).toMatchObject({ deliveryTag: 2, redelivered: true });
  },

  async 'passes over a single active consumer'(stage) {
    const { name } = await hold(stage, { queueArgs: { 'x-single-active-consumer': true } });
    expect(await (await stage.consume(name)).got(1)).toBe('a*');
  },

  async 'closes the channel of a client that cannot be told of a cancel'(stage) {
    const { holder } = await hold(stage, { client: {} });
    expect(await holder.next('basic.cancel|channel.close')).toMatchObject(LATE);
  },

  async 'closes the channel of a consumer that was cancelled'(stage) {
    const { holder } = await hold(stage, { args: { 'x-consumer-timeout': 2000 } });
    holder.send('basic.cancel', { consumerTag: 'tag' });
    expect(await holder.next('basic.cancel|channel.close')).toMatchObject(LATE);
  },

  async 'closes the channel after a get'({ queue, send, connectRaw }) {
    const name = await queue({ ...QUORUM, ...SOON });
    await send(name, 'a');
    const holder = await connectRaw(NOTIFIED);
    holder.send('basic.get', { queue: name });
    expect(await holder.next('basic.cancel|channel.close')).toMatchObject(LATE);
  },

  async 'is refused for a consumer of a classic queue'({ queue, refusal }) {
    const name = await queue();
    expect(await refusal((channel) => channel.consume(name, () => {}, { arguments: SOON }))).toContain(
      "406 PRECONDITION_FAILED - invalid arg 'x-consumer-timeout'",
    );
  },
};

const delayed = (type, min) => ({ ...QUORUM, 'x-delayed-retry-type': type, 'x-delayed-retry-min': min });

describeEachBroker(defineTimers, '4.3');

function defineTimers(target) {
  describe('The consumer timeout', () => {
    it.each(Object.entries(timeouts))('%s', (_, scenario) => onStage(ourClient, target, scenario));
  });

  describe('A delayed retry', () => {
    it.each([
      ['all', 'c', 2],
      ['failed', 'a*c', 1],
      ['returned', 'b*c', 1],
      ['disabled', 'a*b*c', 0],
    ])('of type %s leaves %s ready after a nack and a reject', (type, ready, held) =>
      onStage(ourClient, target, async ({ channel, queue, send, take, drain }) => {
        const name = await queue(delayed(type, NEVER));
        await send(name, 'abc');
        const [first, second] = [await take(name), await take(name)];
        channel.nack(first.deliveryTag);
        channel.reject(second.deliveryTag);
        expect([await drain(name, 3 - held), await channel.purgeQueue(name)]).toEqual([ready, held]);
      }),
    );

    it('ends, and puts the message first', () =>
      onStage(ourClient, target, async ({ channel, queue, send, take, holds }) => {
        const name = await queue(delayed('all', 50));
        await send(name, 'ab');
        channel.reject((await take(name)).deliveryTag);
        await holds(name, 2);
        expect(spell([await take(name), await take(name)])).toBe('a*b');
      }));
  });
}
