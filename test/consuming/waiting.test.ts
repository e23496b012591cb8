import { describe, expect, it } from '@jest/globals';
import { inMemory, proxyTo, QUICK } from '../support/faults.js';
import { useApps } from '../support/app.js';
import { until } from '../support/index.js';
import { counted, describeReleases, range, sorted, stepwise } from './setup.js';

/** More than RabbitMQ 4's default delivery limit. */
const ROUNDS = 23;
const COUNT = 60;

describeReleases('A message that only waits', ({ boot, peer, url }) => {
  async function filled(listed, options = {}) {
    const witness = await peer();
    const queue = witness.queueName();
    witness.trackQueues(`${queue}.retry.1`);
    const start = () => boot({ ...QUICK, topology: { queues: [{ name: queue, ...listed }] }, ...options });
    const app = await start();
    await Promise.all(range(COUNT).map((n) => app.broker.publish(queue, n)));
    const allHandled = async (handled) => {
      const missing = () => range(COUNT).filter((n) => !handled.includes(n));
      await until(
        () => missing().length === 0,
        () => `${missing()} to be handled`,
      );
      expect(await witness.depth(`${queue}.error`).catch(() => 0)).toBe(0);
    };
    return { ...app, queue, start, allHandled };
  }

  describe.each([
    [{ type: 'quorum' }, { concurrency: 2 }],
    [{ type: 'quorum', deliveryLimit: 3 }, { concurrency: 2 }],
    [{ type: 'quorum', deliveryLimit: 1 }, { concurrency: 2 }],
    [{ type: 'quorum' }, { concurrency: 1 }],
    [{ type: 'quorum', deliveryLimit: 1, singleActiveConsumer: true }, { concurrency: 1 }],
  ])('on %j with %j', (listed, route) => {
    it('outlasts any number of pauses', async () => {
      const { broker, queue, allHandled, logs } = await filled(listed);
      const work = stepwise();
      const subscription = await broker.subscribe(queue, work.handler, route);
      for (const _ of range(ROUNDS)) {
        await until(() => work.started.length > work.handled.length);
        await subscription.pause();
        work.finish();
        await until(() => work.started.length === work.handled.length);
        await subscription.resume();
      }
      work.open();
      await allHandled(work.handled);
      expect(logs.filter((line) => line.startsWith('error'))).toEqual([]);
      expect(sorted(work.handled)).toEqual(range(COUNT));
    });

    it('outlasts any number of deploys', async () => {
      const { queue, start, allHandled } = await filled(listed, { shutdownTimeout: 2000 });
      const work = stepwise();
      for (const _ of range(ROUNDS)) {
        if (work.handled.length === COUNT) break;
        const { app, broker } = await start();
        await broker.subscribe(queue, work.handler, route);
        await until(() => work.started.length > work.handled.length);
        let closed = false;
        void app.close().then(() => (closed = true));
        await until(() => broker.subscription(queue).state === 'stopped');
        await until(() => (work.finish(), closed), 'the shutdown', { interval: 1 });
      }
      work.open();
      await (await start()).broker.subscribe(queue, work.handler, route);
      await allHandled(work.handled);
      expect(sorted(work.handled)).toEqual(range(COUNT));
    });
  });

  it('is not renewed before its consumer is cancelled, which would get the copy', async () => {
    const methods = [];
    const connection = { onFrame: (_, { name }) => methods.push(name) };
    const { broker, queue } = await filled({ type: 'quorum', deliveryLimit: 1 }, { connection });
    const work = stepwise();
    const subscription = await broker.subscribe(queue, work.handler, { concurrency: 2 });
    // The first round opens the channel for copies.
    for (const _ of range(2)) {
      await subscription.resume();
      await until(() => subscription.counts.pending > 10);
      methods.length = 0;
      await subscription.pause();
      work.finish();
      await until(() => subscription.counts.pending === 0);
    }

    expect(methods.find((name) => ['basic.publish', 'basic.cancel-ok'].includes(name))).toBe(
      'basic.cancel-ok',
    );
  });

  it('outlasts any number of lost links', async () => {
    const proxy = await proxyTo(url());
    const { broker, queue, allHandled } = await filled({ type: 'quorum' }, { url: proxy.url });
    const work = stepwise();
    const subscription = await broker.subscribe(queue, work.handler, { concurrency: 1, prefetch: COUNT });
    for (const _ of range(ROUNDS)) {
      // The one that a cut has interrupted finishes, so only waiting messages come back again and again.
      const { acked } = subscription.counts;
      await until(() => (work.finish(), subscription.counts.acked > acked), 'an ack', { interval: 5 });
      const { received } = subscription.counts;
      await until(() => subscription.counts.pending > 0);
      await broker.publish(queue, 0);
      proxy.cut();
      await until(() => subscription.counts.received > received + 1);
    }
    work.open();
    await allHandled(work.handled);
  });

  it('outlasts any number of breaker trips', async () => {
    const { broker, queue, allHandled } = await filled({ type: 'quorum' });
    const handled = [];
    let calls = 0;
    const everyOther = async (n) => {
      if (calls++ % 2 === 0 && calls < 4 * ROUNDS) throw new Error('Down');
      handled.push(n);
    };
    const circuitBreaker = { failures: 1, cooldown: 1 };
    await broker.subscribe(queue, everyOther, {
      circuitBreaker,
      concurrency: 2,
      retry: { delay: 1, factor: 1, attempts: 100 },
    });
    await allHandled(handled);
  });

  it.each(['listed', 'only on the broker', 'not to be declared'])(
    'outlasts a pause and a trip on an auto-delete queue that is %s',
    async (how) => {
      const witness = await peer();
      const queue = await witness.declareQueue('feed', { autoDelete: true });
      witness.trackQueues(`${queue}.retry.1`);
      const topology = {
        listed: { queues: [{ name: queue, autoDelete: true }] },
        'not to be declared': { mode: 'check' },
      }[how];
      const { broker } = await boot({ topology });
      await Promise.all(range(COUNT).map((n) => broker.publish(queue, n)));
      const work = stepwise();
      const failOnce = (n, message) =>
        n === 5 && message.attempt === 1 ? message.retry() : work.handler(n, message);
      const route = {
        concurrency: 1,
        prefetch: 5,
        circuitBreaker: { failures: 1, cooldown: 1 },
        retry: { delay: 1 },
      };
      const subscription = await broker.subscribe(queue, failOnce, route);
      await until(() => work.started.length === 1);

      await subscription.pause();
      work.open();
      await counted(subscription, { acked: 1 });
      expect(work.handled).toEqual([0]);
      await subscription.resume();

      await until(() => work.handled.length === COUNT);
    },
  );
});

describe.each(['4.0', '4.3'])('A consumer timeout, in memory as %s', (version) => {
  const { boot } = useApps();

  it('voids what runs, parks what always hangs, and costs those that wait nothing', async () => {
    const { url, memory } = await inMemory({ version, consumerTimeout: 150 });
    const { broker } = await boot({ ...QUICK, url, topology: { queues: [{ name: 'q', type: 'quorum' }] } });
    const handled = new Set();
    const signals = [];
    await Promise.all(range(10).map((n) => broker.publish('q', n)));
    const handler = async (n, { signal }) => {
      if (n >= 3) return void handled.add(n);
      signals.push(signal);
      await new Promise((resolve) => signal.addEventListener('abort', resolve));
      throw new Error('Too late');
    };
    await broker.subscribe('q', handler, { concurrency: 1 });

    await until(() => handled.size === 7 && memory.peek('q.error').length === 3);
    expect(sorted(memory.peek('q.error').map(({ body }) => Number(body)))).toEqual([0, 1, 2]);
    expect(signals.every(({ aborted }) => aborted)).toBe(true);
    expect(
      memory
        .queues()
        .map(({ name }) => name)
        .sort(),
    ).toEqual(['q', 'q.error']);
  });
});

describe('One consumer timeout of many messages that look alike', () => {
  const { boot } = useApps();

  it('counts once for each', async () => {
    const { url, memory } = await inMemory({ consumerTimeout: 1000 });
    const { broker } = await boot({ ...QUICK, url, topology: { queues: [{ name: 'q', type: 'quorum' }] } });
    await Promise.all(range(12).map(() => broker.publish('q', {}, { messageId: 'twin' })));
    const hangOnce = (_, { redelivered, signal }) =>
      redelivered || new Promise((resolve) => signal.addEventListener('abort', resolve));
    await counted(await broker.subscribe('q', hangOnce), { acked: 12, parked: 0 });
    expect(memory.queues().map(({ name }) => name)).toEqual(['q']);
  });
});
