import { expect } from '@jest/globals';

export const queues = {
  async 'a server-named exclusive queue is locked, and goes with its connection'({ connect, refusal, gone }) {
    const owner = await connect();
    const { queue } = await (await owner.openChannel()).declareQueue('', { exclusive: true });
    expect(queue).toMatch(/^amq\.gen-[\w-]{22}$/);
    expect(await refusal((other) => other.get(queue))).toMatch(
      /^405 RESOURCE_LOCKED - cannot obtain exclusive access/,
    );
    expect(await (await owner.openChannel()).get(queue)).toBeNull();
    await owner.close();
    await gone('queue', queue);
  },

  async 'an auto-delete queue goes with its last consumer'({ channel, queue, consume, info, gone }) {
    const name = await queue({}, { autoDelete: true });
    const [first, second] = [await consume(name), await consume(name)];
    await channel.cancel(first.tag);
    expect(await info(name)).toMatchObject({ consumerCount: 1 });
    await channel.cancel(second.tag);
    await gone('queue', name);
  },

  async 'an unused queue expires'({ channel, queue, refusal }) {
    const name = await queue({ 'x-expires': 20 });
    // Looking at the queue would count as use; a mandatory publish does not.
    while (channel.returned.length === 0)
      await channel.publish('', name, '', { mandatory: true }).catch(() => {});
    expect(await refusal((other) => other.get(name))).toMatch(/^404 /);
  },

  async 'purge and delete count the ready messages only'({ channel, queue, send, take, holds }) {
    const name = await queue();
    await send(name, 'abc');
    const held = await take(name);
    expect(await channel.purgeQueue(name)).toBe(2);
    channel.nack(held.deliveryTag);
    await holds(name, 1);
    expect([await channel.deleteQueue(name), await channel.deleteQueue(name)]).toEqual([1, 0]);
  },

  async 'an empty name means the last declared queue'({ channel, queue, exchange, drain }) {
    const [source, name] = [await exchange('direct'), await queue()];
    await channel.bindQueue('', source, '');
    await channel.publish(source, name, 'a');
    expect(await drain('')).toBe('a');
  },

  async 'a redeclaration may differ in unknown arguments and in naming the classic type'({
    channel,
    queue,
    send,
  }) {
    const name = await queue({ 'x-max-length': 5, note: 1 });
    await send(name, 'a');
    const again = await channel.declareQueue(name, {
      arguments: { 'x-max-length': 5, 'x-queue-type': 'classic' },
    });
    expect(again).toEqual({ queue: name, messageCount: 1, consumerCount: 0 });
  },

  async 'priorities are served highest first, and capped'({ queue, send, drain }) {
    const name = await queue({ 'x-max-priority': 3 });
    for (const [letter, priority] of [['a'], ['b', 3], ['c', 1], ['d', 9], ['e', 0]])
      await send(name, letter, { priority });
    expect(await drain(name)).toBe('bdcae');
  },

  async 'a length limit drops from the head'({ queue, send, drain }) {
    const [counted, weighed] = [await queue({ 'x-max-length': 2 }), await queue({ 'x-max-length-bytes': 4 })];
    await send(counted, 'abcd');
    await send(weighed, ['aa', 'bb', 'c']);
    expect([await drain(counted), await drain(weighed)]).toEqual(['cd', 'bbc']);
  },

  async 'a TTL of 0 delivers only to a consumer that is waiting'({ queue, send, holds, consume }) {
    const name = await queue({ 'x-message-ttl': 0 });
    await send(name, 'a');
    await holds(name, 0);
    const { got } = await consume(name);
    await send(name, 'b');
    expect(await got(1)).toBe('b');
  },
};
