import { expect } from '@jest/globals';
import { deadLetterTo, QUORUM, spell } from '../stage.js';

const ENDLESS = { ...QUORUM, 'x-delivery-limit': 2147483647 };
const AT_LEAST_ONCE = { 'x-dead-letter-strategy': 'at-least-once', 'x-overflow': 'reject-publish' };

async function requeueOrder({ channel, queue, send, take, holds, drain }, args, how = 'reject') {
  const name = await queue(args);
  await send(name, 'abcd');
  const held = [await take(name), await take(name), await take(name)];
  for (const [done, index] of [2, 0, 1].entries()) {
    channel[how](held[index].deliveryTag);
    await holds(name, done + 2);
  }
  return drain(name);
}

export const quorum = {
  async 'with a delivery limit, returns come first, in the order they came back'(stage) {
    expect(await requeueOrder(stage, ENDLESS)).toBe('c*a*b*d');
  },

  async 'with no delivery limit, returns go to the tail before 4.3'(stage) {
    const unlimited = stage.atLeast('4.0') ? { ...QUORUM, 'x-delivery-limit': -1 } : QUORUM;
    for (const how of ['nack', 'reject'])
      expect(await requeueOrder(stage, unlimited, how)).toBe(stage.atLeast('4.3') ? 'c*a*b*d' : 'dc*a*b*');
  },

  async 'what a closed channel held comes first, and is counted'({
    connection,
    queue,
    send,
    consume,
    holds,
  }) {
    const [name, channel] = [await queue(QUORUM), await connection.openChannel()];
    await send(name, 'abc');
    await channel.qos(2);
    await (await consume(name, {}, channel)).got(2);
    await channel.close();
    await holds(name, 3);
    const { got, deliveries } = await consume(name);
    expect(await got(3)).toBe('a*b*c');
    expect(deliveries.map(({ properties }) => properties.headers?.['x-delivery-count'])).toEqual([
      1,
      1,
      undefined,
    ]);
  },

  async 'a nack counts as a failure before 4.3'({ channel, queue, send, take, atLeast }) {
    const name = await queue(ENDLESS);
    await send(name, 'a');
    channel.nack((await take(name)).deliveryTag);
    channel.reject((await take(name)).deliveryTag);
    expect((await take(name)).properties.headers).toEqual(
      atLeast('4.3') ? { 'x-delivery-count': 1, 'x-acquired-count': 2 } : { 'x-delivery-count': 2 },
    );
  },

  async 'past the delivery limit a message is dead-lettered'({ channel, queue, send, take, drain }) {
    const dead = await queue();
    const name = await queue({ ...QUORUM, 'x-delivery-limit': 2, ...deadLetterTo(dead) });
    await send(name, 'a');
    for (let round = 0; round < 3; round++) channel.reject((await take(name)).deliveryTag);
    expect((await take(dead)).properties.headers['x-death']).toMatchObject([
      { reason: 'delivery_limit', count: 1 },
    ]);
    expect(await drain(name)).toBe('');
  },

  async 'a delay queue dead-letters at least once, in order'({ queue, send, drain }) {
    const work = await queue(ENDLESS);
    const wait = await queue({ ...ENDLESS, ...AT_LEAST_ONCE, 'x-message-ttl': 5, ...deadLetterTo(work) });
    await send(wait, 'abc', { expiration: '600000' });
    expect(await drain(work, 3)).toBe('abc');
  },

  async 'a TTL of 0 hands a message on at once'({ queue, send, drain }) {
    const work = await queue();
    const lane = await queue({ ...QUORUM, ...AT_LEAST_ONCE, 'x-message-ttl': 0, ...deadLetterTo(work) });
    await send(lane, 'abc');
    expect([await drain(work, 3), await drain(lane)]).toEqual(['abc', '']);
  },

  async '32 dead letters that route nowhere stop those behind them'(stage) {
    const { channel, queue, exchange, send, holds, drain } = stage;
    const [entrance, exit, work] = [await exchange('fanout'), await exchange('direct'), await queue()];
    const lane = await queue({
      ...QUORUM,
      ...AT_LEAST_ONCE,
      'x-message-ttl': 0,
      'x-dead-letter-exchange': exit,
    });
    const slower = await queue({ 'x-message-ttl': 300, ...deadLetterTo(work) });
    await channel.bindQueue(lane, entrance, '');
    await channel.bindQueue(work, exit, 'work');
    for (let count = 0; count < 31; count++) await channel.publish(entrance, 'nowhere', '-');
    await channel.publish(entrance, 'work', 'a');
    await holds(work, 1);
    await channel.publish(entrance, 'nowhere', '-');
    await channel.publish(entrance, 'work', 'b');
    await holds(lane, 0);
    await send(slower, 'c');
    expect(await drain(work, 2)).toBe('ac');
  },

  async 'a full queue nacks once it is past its limit'({ queue, send, holds, drain }) {
    const name = await queue({ ...QUORUM, 'x-max-length': 1, 'x-overflow': 'reject-publish' });
    await send(name, 'ab');
    await holds(name, 2);
    await expect(send(name, 'c')).rejects.toThrow();
    expect(await drain(name)).toBe('ab');
  },

  async 'priorities have two levels in 4.0, with a share for the lower, and are strict in 4.3'(stage) {
    const { queue, send, drain, atLeast } = stage;
    const name = await queue(QUORUM);
    for (const [letter, priority] of Object.entries({ a: 1, b: undefined, c: 10, d: 20, e: 5, f: 10 }))
      await send(name, letter, { priority });
    expect(await drain(name)).toBe(atLeast('4.3') ? 'dcfeba' : atLeast('4.0') ? 'cdaefb' : 'abcdef');
  },

  async 'a delivery limit of -1 ends at the first return before 4.0'({
    channel,
    queue,
    send,
    take,
    atLeast,
  }) {
    const dead = await queue();
    const name = await queue({ ...QUORUM, 'x-delivery-limit': -1, ...deadLetterTo(dead) });
    await send(name, 'a');
    for (let round = 0; round < (atLeast('4.0') ? 25 : 1); round++)
      channel.reject((await take(name)).deliveryTag);
    expect(spell([await take(atLeast('4.0') ? name : dead)])).toBe(atLeast('4.0') ? 'a*' : 'a');
  },

  async 'the limit drops from the head, also with reject-publish-dlx'({ queue, send, drain }) {
    const dead = await queue();
    const limit = { 'x-max-length': 2, 'x-overflow': 'reject-publish-dlx' };
    const name = await queue({ ...QUORUM, ...limit, ...deadLetterTo(dead) });
    await send(name, 'abc');
    expect([await drain(dead, 1), await drain(name, 2)]).toEqual(['a', 'bc']);
  },

  async 'a consumer cannot be exclusive'({ queue, send, consume }) {
    const name = await queue(QUORUM);
    const [first, second] = [await consume(name, { exclusive: true }), await consume(name)];
    await send(name, 'ab');
    expect([await first.got(1), await second.got(1)].sort()).toEqual(['a', 'b']);
  },

  async 'from 4.0 a higher priority displaces the single active consumer, once that has settled'(stage) {
    const { channel, queue, send, consume, holds, atLeast } = stage;
    const name = await queue({ ...QUORUM, 'x-single-active-consumer': true });
    const low = await consume(name);
    await send(name, 'a');
    await low.got(1);
    const high = await consume(name, { arguments: { 'x-priority': 5 } });
    await send(name, 'b');
    await holds(name, atLeast('4.0') ? 1 : 0);
    channel.ack(1);
    expect([await low.got(atLeast('4.0') ? 1 : 2), await high.got(atLeast('4.0') ? 1 : 0)]).toEqual(
      atLeast('4.0') ? ['a', 'b'] : ['ab', ''],
    );
  },
};
