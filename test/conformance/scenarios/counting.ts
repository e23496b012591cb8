import { expect } from '@jest/globals';
import { deadLetterTo, QUORUM, spell } from '../stage.js';

/** `x-delivery-count` and `x-acquired-count`. */
const countsOf = ({ properties: { headers } }) => [
  headers?.['x-delivery-count'],
  headers?.['x-acquired-count'],
];

/** Each takes the one message of a queue and gives it back, and says whether 4.3 calls that a failure. */
const WAYS_BACK = {
  'a nack': [false, async ({ channel, take }, name) => channel.nack((await take(name)).deliveryTag)],
  'a reject': [true, async ({ channel, take }, name) => channel.reject((await take(name)).deliveryTag)],
  'a recover': [false, ({ channel, take }, name) => take(name).then(() => channel.recover())],
  'a closed channel': [
    true,
    async ({ connection, consume }, name) => {
      const channel = await connection.openChannel();
      await (await consume(name, {}, channel)).got(1);
      await channel.close();
    },
  ],
  'a channel that is closed after a cancel': [
    true,
    async ({ connection, consume }, name) => {
      const channel = await connection.openChannel();
      const { got, tag } = await consume(name, {}, channel);
      await got(1);
      await channel.cancel(tag);
      await channel.close();
    },
  ],
  'a nack after a cancel': [
    false,
    async ({ channel, consume }, name) => {
      const { got, tag, deliveries } = await consume(name);
      await got(1);
      await channel.cancel(tag);
      channel.nack(deliveries[0].deliveryTag);
    },
  ],
  'a lost connection': [
    true,
    async ({ connectRaw }, name) => {
      const client = await connectRaw();
      client.send('basic.consume', { queue: name });
      await client.next('basic.deliver');
      client.stream.destroy();
    },
  ],
};

const eachWayBack = Object.entries(WAYS_BACK).map(([way, [fails, giveBack]]) => [
  `${way} is counted${fails ? '' : ', but from 4.3 not towards the limit'}`,
  async (stage) => {
    const { queue, send, take, holds, atLeast } = stage;
    const dead = await queue();
    const name = await queue({ ...QUORUM, 'x-delivery-limit': 1, ...deadLetterTo(dead) });
    await send(name, 'a');
    await giveBack(stage, name);
    const again = await take(name);
    expect(countsOf(again)).toEqual(atLeast('4.3') ? [fails ? 1 : undefined, 1] : [1, undefined]);
    stage.channel.reject(again.deliveryTag);
    await holds(atLeast('4.3') && !fails ? name : dead, 1);
  },
]);

export const counting = {
  ...Object.fromEntries(eachWayBack),

  async 'from 4.0 a message is dead-lettered after its 21st delivery'({
    channel,
    queue,
    send,
    take,
    atLeast,
  }) {
    const dead = await queue();
    const name = await queue({ ...QUORUM, ...deadLetterTo(dead) });
    await send(name, 'a');
    for (let round = 0; round < 21; round++) channel.reject((await take(name)).deliveryTag);
    expect(String((await take(atLeast('4.0') ? dead : name)).body)).toBe('a');
  },

  async 'a multiple nack keeps the order'({ channel, queue, send, take, drain }) {
    const name = await queue({ ...QUORUM, 'x-delivery-limit': 5 });
    await send(name, 'abcd');
    for (let count = 0; count < 3; count++) await take(name);
    channel.nack(3, { multiple: true });
    expect(await drain(name, 4)).toBe('a*b*c*d');
  },

  async 'from 4.0 a dead letter brings its failures to the next quorum queue'(stage) {
    const { channel, queue, send, take, atLeast } = stage;
    const next = await queue({ ...QUORUM, 'x-delivery-limit': 5 });
    const name = await queue({ ...QUORUM, 'x-delivery-limit': 5, ...deadLetterTo(next) });
    await send(name, 'a');
    channel.reject((await take(name)).deliveryTag);
    channel.reject((await take(name)).deliveryTag, { requeue: false });
    const first = await take(next);
    channel.reject(first.deliveryTag);
    const seen = [spell([first]), ...countsOf(first), ...countsOf(await take(next))];
    if (atLeast('4.3')) expect(seen).toEqual(['a*', 2, 2, 3, 1]);
    else if (atLeast('4.0')) expect(seen).toEqual(['a*', 1, undefined, 1, undefined]);
    else expect(seen).toEqual(['a', 0, undefined, 1, undefined]);
  },

  async 'from 4.3 a rejected dead letter counts as redelivered, unless a consumer waits for it'(stage) {
    const { channel, queue, send, take, drain, consume, atLeast } = stage;
    const dead = await queue();
    const name = await queue(deadLetterTo(dead));
    await send(name, 'abc');
    channel.reject((await take(name)).deliveryTag, { requeue: false });
    channel.nack((await take(name)).deliveryTag, { requeue: false });
    expect(await drain(dead, 2)).toBe(atLeast('4.3') ? 'a*b' : 'ab');
    const { got } = await consume(dead);
    channel.reject((await take(name)).deliveryTag, { requeue: false });
    expect(await got(1)).toBe('c');
  },

  async 'whoever holds a delivery counts as a consumer of a quorum queue'(stage) {
    const { channel, queue, send, take, consume, info } = stage;
    const name = await queue(QUORUM);
    await send(name, 'abc');
    await take(name);
    await take(name);
    const { got, tag } = await consume(name);
    await got(1);
    await channel.cancel(tag);
    expect((await info(name)).consumerCount).toBe(3);
  },
};
