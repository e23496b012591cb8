import { Socket } from 'node:net';
import { afterEach, describe, expect, it, jest } from '@jest/globals';
import { ReadPacer } from '../../lib/client/read-pacer.js';
import { LENT_DATA } from '../../lib/client/socket.js';
import { describeBrokers } from '../support/app.js';
import { range } from '../support/faults.js';
import { until } from '../support/index.js';

/** Whether the socket rests after each of these reads, which come `gap` milliseconds apart. */
function restsAfter(reads, gap = 0.2) {
  const pacer = new ReadPacer();
  return reads.map(({ count, awaited = false, bytes = 1500 }, index) => {
    for (const _ of range(count)) pacer.delivered(awaited);
    return pacer.shouldRest(bytes, index * gap);
  });
}

describe('A socket', () => {
  it('rests while deliveries are dense, and no longer when they thin out', () => {
    const reads = [4, 4, 30, 1, 1].map((count) => ({ count }));
    expect(restsAfter(reads)).toEqual([false, true, true, false, false]);
  });

  it('never rests for deliveries that come one by one', () => {
    expect(restsAfter(Array(50).fill({ count: 1 }), 0.4)).not.toContain(true);
  });

  it('does not rest after a request, or after a large read', () => {
    const reads = [{ count: 1, awaited: true }, { count: 9 }, { count: 90, bytes: 65_536 }];
    expect(restsAfter(reads)).toEqual([false, false, false]);
  });
});

describeBrokers.anyRelease('A consumer', ({ boot, peer }) => {
  afterEach(() => void jest.restoreAllMocks());

  async function restsOf(prefetch, properties = {}) {
    const witness = await peer();
    const queue = await witness.declareQueue();
    const { broker } = await boot();
    const handled = [];
    const subscription = await broker.subscribe(queue, (n) => void handled.push(n), { prefetch });
    const pause = jest.spyOn(Socket.prototype, 'pause');
    // Each burst fits into one small read, and is dense by itself.
    for (const burst of range(20)) {
      await subscription.pause();
      for (const n of range(40))
        witness.channel.sendToQueue(queue, Buffer.from(String(burst * 40 + n)), {
          contentType: 'application/json',
          ...properties,
        });
      await witness.channel.waitForConfirms();
      await subscription.resume();
      await until(() => handled.length === (burst + 1) * 40);
    }
    expect(handled).toEqual(range(800));
    return pause.mock.contexts.filter((socket) => socket.listenerCount(LENT_DATA) > 0).length;
  }

  it('gets every message in order while its socket rests', async () => {
    expect(await restsOf(500)).toBeGreaterThan(0);
  });

  it('lets no socket rest with a small prefetch, or for requests', async () => {
    expect([await restsOf(50), await restsOf(500, { replyTo: 'caller' })]).toEqual([0, 0]);
  });
});
