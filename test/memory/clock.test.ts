import { describe, expect, it, jest } from '@jest/globals';
import { deadLetterTo, QUORUM } from '../conformance/stage.js';
import { until } from '../support/index.js';
import { useMemory } from './setup.js';

const start = useMemory();
const HOUR = 3_600_000;
const delay = (hours, next) => ({ arguments: { 'x-message-ttl': hours * HOUR, ...deadLetterTo(next) } });

describe("MemoryBroker's clock", () => {
  it('times each step of a chain of TTL queues from the one before', async () => {
    const { memory, channel, bodies } = await start();
    await channel.declareQueue('end');
    await channel.declareQueue('second', delay(2, 'end'));
    await channel.declareQueue('first', delay(2, 'second'));
    await channel.declareQueue('direct', delay(5, 'end'));
    await channel.publish('', 'direct', 'b');
    await channel.publish('', 'first', 'a');
    const before = memory.now();
    await memory.advance(3 * HOUR);
    expect([bodies('second'), bodies('end')]).toEqual(['a', '']);
    expect(Math.round((memory.nextDeadline() - before) / HOUR)).toBe(4);
    await memory.advance(3 * HOUR);
    expect([bodies('end'), memory.nextDeadline()]).toEqual(['ab', undefined]);
    expect(Math.round((memory.now() - before) / HOUR)).toBe(6);
  });

  it('first takes in what was sent, and has delivered when it resolves', async () => {
    const { memory, channel } = await start();
    const seen = [];
    await channel.declareQueue('end');
    await channel.declareQueue('wait', delay(1000, 'end'));
    await channel.consume('end', ({ body }) => seen.push(String(body)));
    channel.send('', 'wait', 'a');
    await memory.advance(1000 * HOUR);
    expect(seen).toEqual(['a']);
  });

  it('expires a queue only after its whole time without use', async () => {
    const { memory, channel } = await start();
    await channel.declareQueue('q', { arguments: { 'x-expires': 3 * HOUR } });
    const tag = await channel.consume('q', () => {});
    await memory.advance(9 * HOUR);
    await channel.cancel(tag);
    await memory.advance(2 * HOUR);
    await channel.get('q');
    await memory.advance(2 * HOUR);
    expect(memory.queues()).toHaveLength(1);
    await memory.advance(2 * HOUR);
    expect(memory.queues()).toEqual([]);
  });

  it.each([
    ['classic', ['q']],
    ['quorum', []],
  ])('after a redeclaration halfway through the life of a %s queue, leaves %j', async (type, left) => {
    const { memory, channel } = await start();
    for (let round = 0; round < 2; round++) {
      await channel.declareQueue('q', { arguments: { 'x-queue-type': type, 'x-expires': 3 * HOUR } });
      await channel.publish('', 'q', 'a');
      await memory.advance(2 * HOUR);
    }
    expect(memory.queues().map(({ name }) => name)).toEqual(left);
  });

  it.each([
    ['at-least-once', 'a'],
    ['at-most-once', ''],
  ])('with %s dead-lettering, a target that comes late gets "%s"', async (strategy, expected) => {
    const { memory, channel, bodies } = await start();
    const args = { ...QUORUM, 'x-dead-letter-strategy': strategy, 'x-overflow': 'reject-publish' };
    await channel.declareQueue('wait', { arguments: { ...args, ...delay(1, 'late').arguments } });
    await channel.publish('', 'wait', 'a');
    await memory.advance(2 * HOUR);
    await channel.declareQueue('late');
    await memory.advance(HOUR);
    expect([bodies('late'), memory.nextDeadline()]).toEqual([expected, undefined]);
  });

  it('keeps an at-least-once dead letter until a full target has room', async () => {
    const { memory, channel, bodies } = await start();
    const refusing = { 'x-overflow': 'reject-publish' };
    await channel.declareQueue('full', { arguments: { ...refusing, 'x-max-length': 1 } });
    await channel.declareQueue('wait', {
      arguments: {
        ...QUORUM,
        ...refusing,
        'x-dead-letter-strategy': 'at-least-once',
        ...delay(0, 'full').arguments,
      },
    });
    for (const body of 'ab') await channel.publish('', 'wait', body);
    expect(bodies('full')).toBe('a');
    await channel.purgeQueue('full');
    await memory.advance(5000);
    expect(bodies('full')).toBe('b');
  });

  it('runs on under fake timers', async () => {
    const { channel, bodies } = await start();
    await channel.declareQueue('end');
    await channel.declareQueue('wait', delay(1, 'end'));
    jest.useFakeTimers({ doNotFake: ['nextTick', 'queueMicrotask'] });
    try {
      await channel.publish('', 'wait', 'a', { expiration: 5 });
      expect(await until(() => bodies('end'))).toBe('a');
    } finally {
      jest.useRealTimers();
    }
  });

  it.each([-1, NaN, Infinity, '5'])('refuses to advance by %p', async (ms) => {
    await expect((await start()).memory.advance(ms)).rejects.toMatchObject({ code: 'INVALID_CONFIG' });
  });
});
