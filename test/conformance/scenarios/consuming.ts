import { expect } from '@jest/globals';
import { deferred, until } from '../../support/index.js';
import { spell } from '../stage.js';

export const consuming = {
  async 'prefetch holds back, and a multiple ack makes room'({ channel, queue, send, consume, info }) {
    const name = await queue();
    await send(name, 'abcdefg');
    await channel.qos(3);
    const { got, deliveries } = await consume(name);
    expect([await got(3), (await info(name)).messageCount]).toEqual(['abc', 4]);
    channel.ack(deliveries[1].deliveryTag, { multiple: true });
    expect([await got(5), (await info(name)).messageCount]).toEqual(['abcde', 2]);
    expect(deliveries.map(({ deliveryTag }) => deliveryTag)).toEqual([1, 2, 3, 4, 5]);
  },

  async 'a global prefetch is shared by the channel before 4.3'({
    channel,
    queue,
    send,
    consume,
    info,
    atLeast,
  }) {
    const [first, second] = [await queue(), await queue()];
    await send(first, 'ab');
    await send(second, 'cdef');
    await channel.qos(3, { global: true });
    await (await consume(first)).got(2);
    const { got } = await consume(second);
    expect([await got(atLeast('4.3') ? 3 : 1), (await info(second)).messageCount]).toEqual(
      atLeast('4.3') ? ['cde', 1] : ['c', 3],
    );
    channel.ack(atLeast('4.3') ? 3 : 1);
    expect(await got(atLeast('4.3') ? 4 : 2)).toBe(atLeast('4.3') ? 'cdef' : 'cd');
  },

  async 'a global prefetch starves no queue'({ channel, queue, send, consume }) {
    await channel.qos(1, { global: true });
    const consumers = [];
    const names = [await queue(), await queue(), await queue()];
    for (const name of names) await send(name, 'x'.repeat(60));
    for (const name of names) consumers.push(await consume(name));
    const counts = () => consumers.map(({ deliveries }) => deliveries.length);
    for (let tag = 1; tag < 60; tag++) {
      await until(() => counts().reduce((a, b) => a + b) >= tag, 'a delivery', { interval: 1 });
      channel.ack(tag);
    }
    expect(counts()).not.toContain(0);
  },

  async 'consumers take turns'({ queue, send, consume }) {
    const name = await queue();
    const [first, second] = [await consume(name), await consume(name, { noAck: true })];
    await send(name, 'abcd');
    expect([await first.got(2), await second.got(2)]).toEqual(['ac', 'bd']);
  },

  async 'a consumer of higher priority is served until it is full'({ channel, queue, send, consume }) {
    const name = await queue();
    await channel.qos(2);
    const [low, high] = [await consume(name), await consume(name, { arguments: { 'x-priority': 5 } })];
    await send(name, 'abc');
    expect([await high.got(2), await low.got(1)]).toEqual(['ab', 'c']);
  },

  async 'a single active consumer hands over when it leaves'({ channel, queue, send, consume }) {
    const name = await queue({ 'x-single-active-consumer': true });
    const [first, second] = [await consume(name), await consume(name)];
    await send(name, 'abc');
    expect(await first.got(3)).toBe('abc');
    await channel.cancel(first.tag);
    await send(name, 'd');
    expect(await second.got(1)).toBe('d');
  },

  async 'requeued messages get their old places'({ channel, queue, send, take, drain }) {
    const name = await queue();
    await send(name, 'abcde');
    const held = [await take(name), await take(name), await take(name), await take(name)];
    expect(held.map(({ messageCount }) => messageCount)).toEqual([4, 3, 2, 1]);
    channel.nack(4);
    channel.reject(1);
    channel.reject(2, { requeue: false });
    channel.nack(3);
    expect(await drain(name, 4)).toBe('a*c*d*e');
  },

  async 'recover delivers again'({ channel, queue, send, consume }) {
    const name = await queue();
    await send(name, 'ab');
    const { got } = await consume(name);
    await got(2);
    await channel.recover();
    expect(await got(4)).toBe('aba*b*');
  },

  async 'a closed channel or connection gives back what it held'({ connect, queue, send, consume, drain }) {
    for (const what of ['channel', 'connection']) {
      const name = await queue();
      await send(name, 'abc');
      const connection = await connect();
      const channel = await connection.openChannel();
      await (await consume(name, {}, channel)).got(3);
      channel.ack(2);
      await channel.declareQueue(name, { passive: true });
      await { channel, connection }[what].close();
      expect(await drain(name, 2)).toBe('a*c*');
    }
  },

  async 'a cancelled consumer keeps what it holds, and gets no more'({
    channel,
    queue,
    send,
    consume,
    drain,
  }) {
    const name = await queue();
    const { got, tag, deliveries } = await consume(name);
    await send(name, 'a');
    await got(1);
    await channel.cancel(tag);
    await send(name, 'b');
    expect(await drain(name)).toBe('b');
    channel.nack(deliveries[0].deliveryTag);
    expect([await drain(name, 1), spell(deliveries)]).toEqual(['a*', 'a']);
  },

  async 'deleting a queue cancels its consumer, whose ack is still taken'({ channel, queue, send, consume }) {
    const [name, cancelled] = [await queue(), deferred()];
    const { got } = await consume(name, { onCancel: cancelled.resolve });
    await send(name, 'a');
    await got(1);
    await channel.deleteQueue(name);
    await cancelled.promise;
    channel.ack(1);
    expect(await channel.get(await queue())).toBeNull();
  },

  async 'a prefetch binds only the consumers that come after it'({ channel, queue, send, consume, info }) {
    const [before, after] = [await queue(), await queue()];
    const early = await consume(before);
    await channel.qos(1);
    const late = await consume(after);
    await send(before, 'abc');
    await send(after, 'def');
    expect([await early.got(3), await late.got(1), (await info(after)).messageCount]).toEqual([
      'abc',
      'd',
      2,
    ]);
  },

  async 'tag 0 with multiple settles everything'({ channel, queue, send, take, drain }) {
    const name = await queue();
    await send(name, 'abc');
    await take(name);
    await take(name);
    channel.nack(0, { multiple: true });
    expect(await drain(name, 3)).toBe('a*b*c');
  },
};
