import { beforeEach, describe, expect, it } from '@jest/globals';
import { partitionOf } from '../../lib/partitions/assignment.js';
import { useApps } from '../support/app.js';
import { inMemory, proxyTo } from '../support/faults.js';
import { until } from '../support/index.js';
import { range, untilAborted, useFleet } from './setup.js';

const JSON_TYPE = { contentType: 'application/json' };
const keyIn = (partition) => range(100).find((key) => partitionOf(String(key), 4) === partition);

describe('No key of a route with partitions stalls', () => {
  let broker;
  const apps = useApps(() => broker.url);
  beforeEach(async () => {
    broker = await inMemory();
  });

  it('for an instance that cannot begin to route', async () => {
    const { instance, send, finished } = await useFleet(apps);
    const working = await instance();
    const { broker: other } = await apps.boot({ announce: true });
    other.runtime.pool.router.start = () => {};
    const route = { orderBy: ({ body }) => body.key, partitions: 4 };
    other.subscribe(working.subscription.queue, () => {}, route).catch(() => {});
    await until(() => working.broker.instances()[1]?.subscriptions.length === 1);

    await send(16, 1);

    await finished(16);
    expect(working.subscription.partitions).toEqual(range(4));
  });

  it('when an instance dies during an alarm', async () => {
    const { instance, send, shared, finished } = await useFleet(apps);
    const proxy = await proxyTo(broker.url);
    const routed = new Set();
    const survivor = await instance({ work: ({ key }) => void routed.add(key) });
    const hang = (body, message) => routed.add(body.key) && untilAborted(body, message);
    const doomed = await instance({ work: hang, options: { url: proxy.url, shutdownTimeout: 1 } });
    await shared(survivor, doomed);
    await send(16, 1);
    await until(() => routed.size === 16);
    broker.memory.block();

    proxy.refuse();
    proxy.cut();

    await finished(16);
    broker.memory.unblock();
    await until(() => survivor.subscription.partitions.length === 4);
  });

  const failsFor = (bad) => ({
    retry: { delay: 60_000, factor: 1 },
    work: ({ key }) => key === bad && Promise.reject(new Error('Down')),
  });

  it('behind suspects that only wait for their key', async () => {
    const { instance, send, ledger, witness, queue } = await useFleet(apps, { partitions: 1 });
    // From the seventh return a suspect has eight seconds to itself, so forty of them would outlast this test.
    for (const round of range(10)) {
      const { subscription, app } = await instance(failsFor(0));
      if (round === 0) await send(1, 40);
      await until(() => subscription.counts.pending === 40);
      await app.close();
    }
    const { subscription } = await instance(failsFor(0));

    await witness.send(queue, { key: 1, n: 0 }, JSON_TYPE);

    await until(() => ledger.count === 1);
    expect(subscription.counts.parked).toBe(0);
  });

  it('behind a message that crashes its process whenever a retry has let it run', async () => {
    const { instance, send, ledger, witness, queue } = await useFleet(apps, {
      partitions: 1,
      route: { maxDeliveries: 5, retry: { delay: 5 } },
    });
    const routing = await instance();
    await routing.subscription.pause();
    await until(async () => (await witness.consumerCount(`${queue}.partition.0`)) === 0);
    await send(1, 3);
    await until(async () => (await witness.depth(`${queue}.partition.0`)) === 3);
    await routing.app.close();
    const proxy = await proxyTo(broker.url);
    const work = (body, message) => {
      if (body.n === 0 && message.attempt === 1) throw new Error('Once');
      if (body.n !== 1) return;
      proxy.cut();
      return untilAborted(body, message);
    };
    const { subscription } = await instance({ work, options: { url: proxy.url } });

    await until(() => subscription.counts.parked === 1 && ledger.count === 2);
    expect([...ledger.done.get(0)]).toEqual([0, 2]);
  });

  it('behind the large messages of a failing key in another partition, and that key is named', async () => {
    const { instance, ledger, witness, queue } = await useFleet(apps);
    const { broker: app, logs } = await instance(failsFor(keyIn(0)));
    const text = 'x'.repeat(1_000_000);
    for (const n of range(20)) await witness.send(queue, { key: keyIn(0), n, text }, JSON_TYPE);
    await until(() => logs.some((line) => /of the key .* take 16 MiB/.test(line)));

    await witness.send(queue, { key: keyIn(1), n: 0 }, JSON_TYPE);

    await until(() => ledger.count === 1);
    expect(app.health()).toMatchObject({
      status: 'down',
      subscriptions: [{ reason: expect.stringContaining(`the key "${keyIn(0)}"`) }],
    });
  });

  it('in silence after a reject, which no policy of the queue would catch', async () => {
    const { instance, send } = await useFleet(apps);
    const { subscription, logs } = await instance({ work: (_, message) => message.reject() });
    await send(1, 1);

    await until(() => subscription.counts.rejected === 1);
    expect(logs).toContainEqual(expect.stringContaining('let that policy match the partitions too'));
  });
});
