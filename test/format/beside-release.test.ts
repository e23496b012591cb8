import { expect, it } from '@jest/globals';
import { describeBrokers } from '../support/app.js';
import { fail, proxyTo, QUICK } from '../support/faults.js';
import { uniqueName, until } from '../support/index.js';
import { loadReleased } from '../support/released.js';
import { counted, NEVER } from '../support/stage.js';

describeBrokers.anyRelease('Beside an instance of the last release', ({ boot, peer, url }) => {
  /** Two instances that take turns on one queue, under names of their own. */
  async function pair(listed = {}) {
    const witness = await peer();
    const prefix = uniqueName('env');
    const named = (name) => `${prefix}.${name}`;
    witness.trackQueues(...['jobs', 'jobs.retry.20', 'nest-delay.16'].map(named));
    witness.trackExchanges(named('shop'), named('nest-delay.16'));
    witness.trackDelays(named, 16, `queue.${named('jobs')}`, `exchange.${named('shop')}`);
    const proxy = await proxyTo(url());
    const queues = [{ name: 'jobs', exchange: 'shop', routingKey: 'order.*', ...listed }];
    const options = { ...QUICK, url: proxy.url, naming: named, topology: { queues } };
    const brokers = {
      old: (await boot(options, {}, await loadReleased())).broker,
      new: (await boot(options)).broker,
    };
    const route = {
      exchange: 'shop',
      routingKey: 'order.*',
      strictRouting: true,
      retry: { delay: 20, factor: 1, attempts: 4 },
    };
    /** Has one instance run the next message, and resolves with that message once it is settled. */
    async function runOnce(which, handler = () => {}) {
      let message;
      const subscription = await brokers[which].subscribe(
        'jobs',
        async (_, given) => {
          message = given;
          await brokers[which].subscription('jobs').pause();
          handler();
        },
        route,
      );
      await until(
        () => message && subscription.counts.pending === 0,
        () => JSON.stringify(subscription.counts),
      );
      await subscription.stop();
      return message;
    }
    const send = (which, options) =>
      brokers[which].publish('order.paid', 1, { exchange: 'shop', ...options });
    return { brokers, named, proxy, runOnce, send };
  }

  it.each([
    ['classic', 'old new old new'],
    ['classic', 'new old old new'],
    ['quorum', 'old new new old'],
    ['quorum', 'new new old old'],
  ])(
    'a message in a %s queue keeps its key and attempts through the runs %s, and a replay',
    async (type, turns) => {
      const { brokers, runOnce, send } = await pair({ type });
      const instances = turns.split(' ');
      await send('new');
      const seen = [];
      for (const which of instances) seen.push(await runOnce(which, fail));
      expect(await brokers[instances[0]].queue('jobs').errors.replay()).toBe(1);
      seen.push(await runOnce(instances[0] === 'old' ? 'new' : 'old'));

      expect(seen.map(({ attempt }) => attempt)).toEqual([1, 2, 3, 4, 1]);
      expect(seen.map(({ routingKey }) => routingKey)).toEqual(Array(5).fill('order.paid'));
    },
  );

  it.each([
    ['old', 'new'],
    ['new', 'old'],
  ])('what the %s one has renewed reaches the %s one under its key', async (first, second) => {
    const { brokers, proxy, runOnce, send } = await pair({ type: 'quorum', deliveryLimit: 2 });
    const subscription = await brokers[first].subscribe('jobs', () => {}, {
      rateLimit: { limit: 1, interval: NEVER },
    });
    await send(first);
    await send(first);
    await counted(subscription, { acked: 1, pending: 1 });
    await brokers[first].queue('jobs').size();
    proxy.cut();
    await counted(subscription, { requeued: 1, pending: 1 });
    await subscription.stop();

    expect(await runOnce(second)).toMatchObject({
      routingKey: 'order.paid',
      attempt: 1,
      headers: { 'retry-renewed': true },
    });
  });

  it('what either has delayed reaches the other, with its exchange and key', async () => {
    const { named, runOnce, send } = await pair();
    const origin = { exchange: named('shop'), routingKey: 'order.paid' };
    for (const [from, to] of [
      ['old', 'new'],
      ['new', 'old'],
      ['old', 'old'],
    ]) {
      await send(from, { delay: 16 });
      expect(await runOnce(to)).toMatchObject(origin);
    }
  });
});
