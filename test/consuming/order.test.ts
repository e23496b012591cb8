import { describe, expect, it } from '@jest/globals';
import { useApps } from '../support/app.js';
import { fail, inMemory, ofType, proxyTo, QUICK } from '../support/faults.js';
import { describeRabbit, rabbitAtLeast, until } from '../support/index.js';
import { counted, describeReleases, NEVER, range, stepwise } from './setup.js';

const ONE_KEY = { orderBy: () => 'one' };
const QUORUM = { 'x-queue-type': 'quorum' };
const SINGLE = { ...QUORUM, 'x-single-active-consumer': true };
const firstTimes = (bodies) => [...new Set(bodies)];

/** A queue that the app does not list, with the numbers up to `count` in it. */
async function filled(peer, args, count) {
  const witness = await peer();
  const queue = await witness.declareQueue('ledger', { arguments: args });
  for (const n of range(count)) witness.channel.sendToQueue(queue, Buffer.from(String(n)));
  await witness.channel.waitForConfirms();
  return queue;
}

describeReleases('An ordered route keeps its order', ({ boot, peer, url }) => {
  it.each([SINGLE, QUORUM])("through a breaker's probes, on %j", async (args) => {
    const queue = await filled(peer, args, 20);
    const { broker } = await boot();
    const started = [];
    const handler = async (n) => {
      started.push(n);
      if (n === 0) await counted(broker.subscription(queue), { pending: 20 });
      if (n < 3 || n === 9) fail();
    };
    const route = { ...ONE_KEY, retry: false, circuitBreaker: { failures: 1, cooldown: 50 } };
    await broker.subscribe(queue, handler, route);
    await until(() => firstTimes(started).length === 20);
    expect(firstTimes(started)).toEqual(range(20));
  });

  it('through deploys with a lower prefetch', async () => {
    const queue = await filled(peer, SINGLE, 40);
    const started = [];
    for (const prefetch of [30, 5, 3]) {
      const { app, broker } = await boot();
      const work = stepwise();
      const subscription = await broker.subscribe(queue, work.handler, { ...ONE_KEY, prefetch });
      await until(() => work.started.length > 0 && subscription.counts.pending >= Math.min(prefetch, 3));
      const closed = app.close();
      await until(() => subscription.state === 'stopped');
      work.open();
      await closed;
      started.push(...work.started);
    }
    await (await boot()).broker.subscribe(queue, (n) => void started.push(n), ONE_KEY);
    await until(() => firstTimes(started).length === 40);
    expect(started).toEqual(range(40));
  });

  it.each([SINGLE, QUORUM])(
    'through more pauses than the delivery limit and a lost link, on %j',
    async (args) => {
      const queue = await filled(peer, args, 60);
      const proxy = await proxyTo(url());
      const { broker, logs, events } = await boot({ ...QUICK, url: proxy.url });
      const work = stepwise();
      const subscription = await broker.subscribe(queue, work.handler, ONE_KEY);
      for (const _ of range(23)) {
        await until(() => work.started.length > work.handled.length);
        await subscription.pause();
        work.finish();
        await until(() => subscription.counts.acked === work.started.length);
        await subscription.resume();
      }
      await until(() => work.started.length > work.handled.length);
      const subscribed = ofType(events, 'subscribed').length;
      proxy.cut();
      await until(() => ofType(events, 'subscribed').length > subscribed);
      work.open();
      await until(() => firstTimes(work.handled).length === 60);
      expect(firstTimes(work.handled)).toEqual(range(60));
      expect(logs.filter((line) => line.includes('overtake'))).toEqual([]);
    },
  );

  it.each(['classic', 'quorum'])('on a %s queue, when the broker notices a lost link late', async (type) => {
    const queue = await filled(peer, { 'x-queue-type': type }, 20);
    const proxy = await proxyTo(url());
    const { broker } = await boot({ ...QUICK, url: proxy.url });
    const work = stepwise();
    const subscription = await broker.subscribe(queue, work.handler, { ...ONE_KEY, prefetch: 5 });
    await counted(subscription, { pending: 5 });
    const halfOpen = proxy.connections;

    for (const link of halfOpen) link.cutClient();

    await until(() => JSON.stringify(broker.health()).includes('has not yet noticed'));
    work.open();
    proxy.cut((link) => halfOpen.includes(link));
    await until(() => work.handled.length === 20);
    expect(work.handled).toEqual(range(20));
  });

  it('and is never renewed on a queue that would not drop it', async () => {
    const { version } = (await peer()).connection.connection.serverProperties;
    const unlimited = version.startsWith('3.') ? SINGLE : { ...SINGLE, 'x-delivery-limit': -1 };
    const queue = await filled(peer, unlimited, 6);
    const proxy = await proxyTo(url());
    const { broker } = await boot({ ...QUICK, url: proxy.url, shutdownTimeout: 100 });
    const started = [];
    const route = { ...ONE_KEY, rateLimit: { limit: 1, interval: NEVER } };
    const subscription = await broker.subscribe(queue, (n) => void started.push(n), route);
    await counted(subscription, { acked: 1, pending: 5 });
    for (const _ of range(12)) {
      const { received } = subscription.counts;
      proxy.cut();
      await until(() => subscription.counts.received >= received + 5);
    }
    expect(subscription.counts).toMatchObject({ requeued: 0, parked: 0 });
  });
});

function keepsOrderThroughTimeout({ boot, peer, gate }) {
  it('with an instance that stands by', async () => {
    const queue = await filled(peer, { ...SINGLE, 'x-consumer-timeout': 1500 }, 1);
    const witness = await peer();
    const stuck = gate();
    const started = [];
    const handler = (n) => started.push(n) === 1 && stuck.promise;
    for (const _ of range(2))
      await (await boot(QUICK)).broker.subscribe(queue, handler, { ...ONE_KEY, prefetch: 5 });
    // The others arrive later, so that only the first is overdue at the timeout.
    const later = performance.now() + 700;
    await until(() => performance.now() > later);
    for (const n of range(9, 1)) await witness.send(queue, n);

    await until(() => firstTimes(started).length === 10);
    expect(firstTimes(started)).toEqual(range(10));
  });
}

if (rabbitAtLeast('4.3')) {
  describeRabbit('An ordered route keeps its order through a consumer timeout, on RabbitMQ', () =>
    keepsOrderThroughTimeout(useApps()),
  );
}

describe('An ordered route keeps its order through a consumer timeout, in memory', () => {
  let listening;
  keepsOrderThroughTimeout(useApps(async () => (await (listening ??= inMemory())).url));
});
