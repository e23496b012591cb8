import { setImmediate as nextTurn } from 'node:timers/promises';
import { expect, it } from '@jest/globals';
import { QUICK } from '../support/faults.js';
import { deferred, until } from '../support/index.js';
import { bodiesOf, counted, describeReleases, range } from './setup.js';

describeReleases('A handover', ({ boot, peer }) => {
  const SINGLE = { singleActiveConsumer: true };
  const ONE_KEY = { orderBy: () => 'account' };

  async function ledger(listed, route, holdAt) {
    const witness = await peer();
    const queue = witness.queueName();
    const seen = { started: [], mostAtOnce: 0 };
    let running = 0;
    const handler = async (n) => {
      seen.started.push(n);
      running++;
      seen.mostAtOnce = Math.max(seen.mostAtOnce, running);
      await holdAt(n);
      running--;
    };
    const instance = async () => {
      const app = await boot({ ...QUICK, topology: { queues: [{ name: queue, ...listed }] } });
      return { ...app, subscription: await app.broker.subscribe(queue, handler, { prefetch: 10, ...route }) };
    };
    const fill = ({ broker }, count) => Promise.all(range(count).map((n) => broker.publish(queue, n)));
    return { witness, queue, seen, instance, fill };
  }

  it.each([
    ['stop', { type: 'quorum', ...SINGLE }, ONE_KEY],
    ['stop', { type: 'classic', ...SINGLE }, ONE_KEY],
    ['stop', { type: 'classic' }, { exclusive: true, concurrency: 1 }],
    ['pause', { type: 'quorum', deliveryLimit: 20, ...SINGLE }, { concurrency: 1 }],
    ['pause', { type: 'classic', ...SINGLE }, ONE_KEY],
  ])('at a %s on %j waits for the running handler, and keeps order', async (action, listed, route) => {
    const gate = deferred();
    const { witness, queue, seen, instance, fill } = await ledger(
      listed,
      route,
      (n) => n === 3 && gate.promise,
    );
    const old = await instance();
    await instance();
    await fill(old, 30);
    await until(() => seen.started.includes(3) && old.subscription.counts.pending === 10);

    const left = old.subscription[action]();
    // Round trips in which a cancel would have taken effect.
    for (const _ of range(5)) await witness.depth(queue);
    expect(seen.started).toEqual(range(4));
    gate.resolve();
    await left;

    await until(() => seen.started.length >= 30);
    expect(seen).toEqual({ started: range(30), mostAtOnce: 1 });
  });

  it('keeps order through more deploys than the delivery limit allows', async () => {
    let gate = deferred();
    const { seen, instance, fill } = await ledger(
      { type: 'quorum', ...SINGLE },
      { ...ONE_KEY, prefetch: 30 },
      () => gate.promise,
    );
    let current = await instance();
    await fill(current, 150);
    for (let round = 0; round < 23 && seen.started.length < 120; round++) {
      await until(() => current.subscription.counts.pending === 30);
      const stopped = current.subscription.stop();
      gate.resolve();
      await stopped;
      await current.app.close();
      gate = deferred();
      current = await instance();
    }
    gate.resolve();

    await until(() => seen.started.length >= 150);
    expect(seen).toEqual({ started: range(150), mostAtOnce: 1 });
  });

  it('warns that exclusive does nothing on a quorum queue, and names the fix', async () => {
    const { instance } = await ledger({ type: 'quorum' }, { exclusive: true }, () => {});
    const { logs } = await instance();
    expect(logs.filter((line) => line.startsWith('warn'))).toEqual([
      expect.stringContaining('singleActiveConsumer: true'),
    ]);
  });

  it.each(['stop', 'pause'])('at a %s leaves nothing in the queue that was handled', async (action) => {
    const gate = deferred();
    // The oldest ends last, so that every other ack is a command of its own.
    const holdAt = (n) =>
      n === 0 ? gate.promise.then(() => nextTurn()).then(() => nextTurn()) : gate.promise;
    const { witness, queue, seen, instance, fill } = await ledger(
      { type: 'quorum' },
      { prefetch: 300 },
      holdAt,
    );
    const app = await instance();
    await fill(app, 310);
    await until(() => seen.started.length === 300);

    const left = app.subscription[action]();
    await until(() => app.events.some(({ type }) => type === 'cancelled'));
    gate.resolve();
    await left;

    await counted(app.subscription, { acked: 300, pending: 0 });
    await app.app.close();
    await until(async () => (await witness.consumerCount(queue)) === 0);
    expect(bodiesOf(await witness.take(queue, 10)).filter((n) => n < 300)).toEqual([]);
  });
});
