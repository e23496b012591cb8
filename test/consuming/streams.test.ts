import { expect, it } from '@jest/globals';
import { useApps } from '../support/app.js';
import { describeRabbit, until } from '../support/index.js';
import { bodiesOf, counted, NEVER, range, useStage } from '../support/stage.js';

describeRabbit('A stream', () => {
  const { stage, gate } = useStage(useApps());
  const queue = { type: 'stream' };

  it('is read from each kind of offset', async () => {
    const { subscribe, send } = await stage({ queue });
    let last = 0;
    for (; last < 3; last++) await send([last]);
    for (const offset of [
      'first',
      0,
      2,
      'last',
      'next',
      undefined,
      new Date(0),
      new Date(Date.now() + NEVER),
    ]) {
      const seen = [];
      const subscription = await subscribe((body) => seen.push(body), { offset });
      const fromStart = offset === 'first' || offset?.valueOf() === 0;
      const first = fromStart ? 0 : offset === 2 ? 2 : offset === 'last' ? last - 1 : last;
      if (offset === 'last') await until(() => seen.length > 0);
      await send([last++]);
      await until(() => seen.includes(last - 1));
      await subscription.stop();
      expect({ offset, seen }).toEqual({ offset, seen: range(last - first, first) });
    }
  });

  it.each(['listed', 'unlisted'])(
    'goes on after a pause and after a lost link when it is %s',
    async (kind) => {
      const staged = await stage({ queue: kind === 'listed' ? queue : undefined, proxied: true });
      const { subscribe, witness, proxy } = staged;
      const add = (body) => witness.send(staged.queue, body, { contentType: 'application/json' });
      await witness.channel.assertQueue(staged.queue, { arguments: { 'x-queue-type': 'stream' } });
      const seen = [];
      const subscription = await subscribe((body) => seen.push(body));
      await add(0);
      await counted(subscription, { acked: 1 });
      await subscription.pause();
      await add(1);
      await subscription.resume();
      await counted(subscription, { acked: 2 });
      proxy.refuse();
      proxy.cut();
      await add(2);
      proxy.accept();
      await counted(subscription, { acked: 3 });
      expect(seen).toEqual([0, 1, 2]);
    },
  );

  it.each([
    ['listed', queue, {}],
    ['given an offset', undefined, { offset: 'next' }],
  ])('misses nothing in a pause before its first message when it is %s', async (_, listed, route) => {
    const staged = await stage({ queue: listed });
    await staged.witness.channel.assertQueue(staged.queue, { arguments: { 'x-queue-type': 'stream' } });
    const subscription = await staged.subscribe(() => {}, route);
    await subscription.pause();
    await staged.send([0]);
    await subscription.resume();
    await counted(subscription, { acked: 1 });
  });

  it('goes back to the oldest unfinished message after a lost link', async () => {
    const { subscribe, send, proxy } = await stage({ queue, proxied: true });
    const { promise, resolve } = gate();
    const seen = [];
    await send(range(3));
    const subscription = await subscribe((body) => (seen.push(body), body === 1 && promise), { offset: 0 });
    await counted(subscription, { acked: 2 });
    proxy.cut();
    await counted(subscription, { received: 5 });
    resolve();
    expect(seen).toEqual([0, 1, 2, 1, 2]);
  });

  it('reads a partial batch again after a pause, and more than one prefetch in order', async () => {
    const { subscribe, send } = await stage({ queue });
    const seen = [];
    const route = { offset: 'first', prefetch: 8, concurrency: 1, batch: { size: 4, wait: NEVER } };
    await send(range(6));
    const subscription = await subscribe((bodies) => seen.push(...bodies), route);
    await counted(subscription, { acked: 4, pending: 2 });
    await subscription.pause();
    await send(range(94, 6));
    await subscription.resume();
    await counted(subscription, { acked: 100 });
    expect(seen).toEqual(range(100));
  });

  it.each(['listed', 'unlisted'])(
    'parks every kind of failure, and adds nothing to it when it is %s',
    async (kind) => {
      const staged = await stage({ queue: kind === 'listed' ? queue : undefined });
      await staged.witness.channel.assertQueue(staged.queue, { arguments: { 'x-queue-type': 'stream' } });
      const offsets = [];
      const subscription = await staged.subscribe((way, message) => {
        offsets.push(message.headers['x-stream-offset']);
        if (way === 'throw') throw new Error('No');
        message[way]();
      });
      await staged.send(['throw', 'retry', 'requeue', 'reject']);
      await counted(subscription, { parked: 3, rejected: 1 });
      await staged.send(['ack']);
      await counted(subscription, { acked: 1, retried: 0 });
      expect(offsets).toEqual(range(5));
      expect(bodiesOf(await staged.witness.take(`${staged.queue}.error`, 3)).sort()).toEqual([
        'requeue',
        'retry',
        'throw',
      ]);
    },
  );

  it('ignores the retry and the circuit breaker of the defaults', async () => {
    const incoming = { retry: { attempts: 9 }, circuitBreaker: { failures: 1, cooldown: NEVER } };
    const { subscribe, send } = await stage({ queue, defaults: { incoming } });
    const subscription = await subscribe(() => JSON.parse('{'), { concurrency: 1 });
    await send(range(3));
    await counted(subscription, { parked: 3, retried: 0 });
  });

  it('is not mistaken for another kind of queue', async () => {
    const listed = await stage({ queue: { type: 'classic' } });
    await expect(listed.subscribe(() => {}, { offset: 0 })).rejects.toThrow('offset is for streams');
    const { broker, witness } = await stage();
    await expect(broker.subscribe(await witness.declareQueue(), () => {}, { offset: 0 })).rejects.toThrow(
      'x-stream-offset',
    );
  });

  it('is declared as a stream when a route with an offset finds it missing', async () => {
    const { subscribe, send } = await stage();
    const subscription = await subscribe(() => {}, { offset: 'first' });
    await send([0]);
    await counted(subscription, { acked: 1 });
  });
});
