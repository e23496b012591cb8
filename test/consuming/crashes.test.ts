import { expect, it } from '@jest/globals';
import { proxyTo, QUICK } from '../support/faults.js';
import { deferred, until } from '../support/index.js';
import { bodiesOf, describeReleases, range, sorted } from './setup.js';

describeReleases('After crashes', ({ boot, peer, url }) => {
  /** Starts a new app, which knows nothing of the last, whenever a handler meets poison. */
  async function survive({ listed, route, poison, count }) {
    const witness = await peer();
    const queue = witness.queueName();
    const topology = { queues: [{ name: queue, type: 'quorum', ...listed }] };
    const handled = new Set();
    const { broker: sender } = await boot({ topology });
    await Promise.all(range(count).map((n) => sender.publish(queue, n)));
    const parked = () => witness.depth(`${queue}.error`).catch(() => 0);
    const isOver = async () => handled.size + (await parked()) >= count;
    let crashes = 0;
    for (;;) {
      const proxy = await proxyTo(url());
      const { app, broker } = await boot({ ...QUICK, url: proxy.url, topology, shutdownTimeout: 1 });
      let dead = false;
      const handler = (body) => {
        const bodies = [body].flat();
        if (!dead && bodies.some((n) => poison.includes(n))) {
          dead = true;
          proxy.refuse();
          proxy.cut();
        }
        if (dead) return new Promise(() => {});
        for (const n of bodies) handled.add(n);
      };
      broker.subscribe(queue, handler, route).catch(() => {});
      await until(async () => dead || (await isOver()));
      if (!dead) break;
      crashes++;
      await app.close();
    }
    return { crashes, handled, parked: bodiesOf(await witness.drain(`${queue}.error`)) };
  }

  it.each([
    ['three culprits, which together crash more often than the limit allows', {}, {}, [4, 5, 17]],
    ['a culprit under a low limit', { deliveryLimit: 4 }, {}, [9]],
    ['a culprit in a batch', {}, { batch: { size: 10, wait: 50 } }, [13]],
    ['a culprit on a serial route', {}, { concurrency: 1 }, [2]],
  ])('only the guilty are parked, and the rest handled: %s', async (_, listed, route, poison) => {
    const { handled, parked } = await survive({ listed, route, poison, count: 30 });
    expect(sorted(new Set(parked))).toEqual(poison);
    expect(handled.size).toBe(30 - poison.length);
  });

  it('a suspect that is slow holds up neither its neighbours nor a batch', async () => {
    const witness = await peer();
    const queue = await witness.declareQueue('rows', { arguments: { 'x-queue-type': 'quorum' } });
    await witness.send(queue, '"suspect"');
    for (const _ of range(3)) witness.channel.reject(await until(() => witness.channel.get(queue)), true);
    await until(() => witness.depth(queue));
    const { broker } = await boot();
    await Promise.all(range(4).map((n) => broker.publish(queue, n)));
    const batches = [];
    const gate = deferred();
    const handler = (bodies) => {
      batches.push(bodies);
      if (bodies.includes('suspect')) return gate.promise;
    };
    await broker.subscribe(queue, handler, { batch: { size: 4, wait: 600_000 } });

    await until(() => batches.length === 2).finally(gate.resolve);
    expect(batches).toEqual([['suspect'], range(4)]);
  });
});
