import { expect } from '@jest/globals';
import { until } from '../../support/index.js';
import { QUORUM } from '../stage.js';

const SINGLE = { 'x-single-active-consumer': true };

const handovers = Object.entries({ classic: SINGLE, quorum: { ...SINGLE, ...QUORUM } }).flatMap(
  ([type, args]) => {
    /** The active consumer holds `a` and `b`, `c` is ready, and another consumer waits. */
    async function arrange({ connection, queue, send, consume }) {
      const [name, channel] = [await queue(args), await connection.openChannel()];
      await channel.qos(2);
      const active = await consume(name, {}, channel);
      const next = await consume(name);
      await send(name, 'abc');
      await active.got(2);
      return { name, channel, active, next };
    }
    return Object.entries({
      async [`on a ${type} queue a cancel hands over at once, before what is held comes back`](stage) {
        const { name, channel, active, next } = await arrange(stage);
        await channel.cancel(active.tag);
        // A classic queue of 3.10 leaves its backlog lying until something comes back.
        const stalls = type === 'classic' && !stage.atLeast('4.0');
        await stage.holds(name, stalls ? 1 : 0);
        await channel.close();
        expect(await next.got(3)).toBe(stalls ? 'a*b*c' : 'ca*b*');
      },

      async [`on a ${type} queue a closed channel hands over in order`](stage) {
        const { channel, next } = await arrange(stage);
        await channel.close();
        expect(await next.got(3)).toBe('a*b*c');
      },
    });
  },
);

/** Which of the waiting consumers, each given as `[prefetch, priority]`, follows an active one of priority 9. */
async function successor({ channel, queue, send, consume }, args, waiting) {
  const name = await queue({ ...SINGLE, ...args });
  const active = await consume(name, { arguments: { 'x-priority': 9 } });
  const consumers = [];
  for (const [prefetch, priority] of waiting) {
    await channel.qos(prefetch);
    consumers.push(await consume(name, { arguments: { 'x-priority': priority } }));
  }
  await channel.cancel(active.tag);
  await send(name, 'a');
  const served = await until(() => consumers.find(({ deliveries }) => deliveries.length > 0));
  return consumers.indexOf(served);
}

export const singleActive = {
  ...Object.fromEntries(handovers),

  async 'the highest priority follows; on a quorum queue only from 4.0'(stage) {
    const waiting = [
      [5, 0],
      [5, 1],
    ];
    expect(await successor(stage, {}, waiting)).toBe(1);
    expect(await successor(stage, QUORUM, waiting)).toBe(stage.atLeast('4.0') ? 1 : 0);
  },

  async 'the oldest follows; on a quorum queue from 4.0 the one with the highest prefetch'(stage) {
    const waiting = [
      [5, 0],
      [6, 0],
      [6, 0],
    ];
    expect(await successor(stage, {}, waiting)).toBe(0);
    expect(await successor(stage, QUORUM, waiting)).toBe(stage.atLeast('4.0') ? 1 : 0);
  },

  async 'a quorum queue does not count the consumers that wait'({ queue, consume, info }) {
    const name = await queue({ ...SINGLE, ...QUORUM });
    await consume(name);
    await consume(name);
    expect((await info(name)).consumerCount).toBe(1);
  },
};
