import { expect, it } from '@jest/globals';
import { AmqpDashboardModule } from 'nestjs-amqp-broker/dashboard';
import { contentsOf, fill, parkedHeaders, range, withErrorQueue } from '../queues/setup.js';
import { deferred, describeRabbit, until } from '../support/index.js';
import { useDashboards } from './setup.js';

describeRabbit.anyRelease("The dashboard's API, with several instances,", () => {
  const { serve, peer } = useDashboards();

  async function start({ count = 2, handler = () => {}, route = {}, amqp = {}, edit = false } = {}) {
    const witness = await peer();
    const queue = await withErrorQueue(witness);
    const instances = [];
    while (instances.length < count) {
      const served = await serve({
        amqp,
        page: AmqpDashboardModule.register({ authorize: () => true, edit }),
      });
      const subscription = await served.broker.subscribe(queue, handler, route);
      instances.push({
        ...served,
        subscription,
        row: async () => (await served.api.get('overview')).last.queues[0],
      });
    }
    if (amqp.announce !== false)
      await until(() => instances.every(({ broker }) => broker.instances().length === count));
    const park = (bodies) =>
      fill(witness, `${queue}.error`, bodies, (id) => ({
        messageId: `m${id}`,
        headers: parkedHeaders(queue),
      }));
    return {
      witness,
      queue,
      instances,
      park,
      states: () => instances.map(({ subscription }) => subscription.state).join(),
    };
  }

  it('pauses all from one, and resumes all from another, also one that has paused itself', async () => {
    const { queue, instances, states } = await start({ count: 3 });
    await instances[2].subscription.pause();

    await instances[0].api.post('pause', { queue });
    await until(() => states() === 'paused,paused,paused');
    await instances[1].api.post('resume', { queue });

    await until(() => states() === 'consuming,consuming,consuming');
  });

  it('refuses a resume that cannot reach the paused instance', async () => {
    const { queue, instances, states } = await start({ amqp: { announce: false } });
    await instances[0].api.post('pause', { queue });

    const { status, last } = await instances[1].api.post('resume', { queue });

    expect([status, last.failure]).toEqual([409, expect.stringContaining('cannot reach the others')]);
    expect(states()).toBe('paused,consuming');
    expect((await instances[1].api.get('overview')).last).toMatchObject({ announced: false });
  });

  it('tells running from prefetched, names the limit, and sums the rates', async () => {
    const gate = deferred();
    const { witness, queue, instances } = await start({
      handler: () => gate.promise,
      route: { concurrency: 1, prefetch: 10 },
    });
    const held = { running: 1, prefetched: 9, limit: 'concurrency' };
    const flow = async () => (await instances[0].row()).flow;
    try {
      await fill(witness, queue, range(25));
      await until(async () => (await flow()).instances.every(({ prefetched }) => prefetched === 9));
      expect(await instances[0].row()).toMatchObject({ local: held, flow: { instances: [held, held] } });
      // The first sample of another instance only sets its starting point.
      await until(async () => (await instances[0].row()).ready === 5);
    } finally {
      gate.resolve();
    }

    await until(async () => {
      await fill(witness, queue, range(10));
      const { instances: rows, rates, callTime } = await flow();
      const sum = rows[0].handled + rows[1].handled;
      return (
        rows.every(({ handled }) => handled > 1) && Math.abs(rates.handled.at(-1) - sum) < 0.2 && callTime > 0
      );
    });
  });

  it.each([
    ['rate', { rateLimit: { limit: 1, interval: 600_000 } }, () => {}],
    [
      'key',
      { orderBy: () => 'one' },
      (_, { signal }) => new Promise((end) => signal.addEventListener('abort', end)),
    ],
    [
      'breaker',
      { retry: false, circuitBreaker: { failures: 1, cooldown: 600_000 } },
      () => Promise.reject(new Error('Down')),
    ],
  ])('names the limit %s', async (limit, route, handler) => {
    const { witness, queue, instances } = await start({
      count: 1,
      route,
      handler,
      amqp: { shutdownTimeout: 100 },
    });

    await fill(witness, queue, range(3));

    await until(async () => (await instances[0].row()).local.limit === limit);
  });

  it("does not count the parked messages during another instance's look", async () => {
    const { queue, instances, park } = await start();
    await park(range(30));
    await until(async () => (await instances[1].row()).parked === 30);
    const look = instances[0].broker.queue(queue).errors[Symbol.asyncIterator]();
    const counts = new Set();

    for (let read = 0; read < 30; read++) await look.next();
    await until(async () => counts.add((await instances[1].row()).parked).has(null));
    await look.return();
    await until(async () => (await instances[1].row()).parked === 30);

    expect([...counts].filter((count) => count !== 30)).toEqual([null]);
  });

  it('cancels a replay from another instance, and ends it with its real number', async () => {
    const { queue, instances, park } = await start();
    await park(range(2));
    const { fingerprints } = await instances[0].api.snapshot(queue);
    const look = instances[0].broker.queue(queue).errors[Symbol.asyncIterator]();
    await look.next();
    const replay = instances[0].api.remove('replay', queue, fingerprints, queue);
    await until(() => instances[0].logs.some((line) => line.includes('asks to replay')));

    await instances[1].api.post('cancel', { job: queue });

    expect(await replay).toMatchObject({ removed: 0, end: { cancelled: true } });
    await look.return();
  });

  it('counts the retries that another instance has asked for, and delayed messages', async () => {
    const { witness, queue, instances } = await start({
      handler: (_, message) => void message.retry(600_000),
    });
    witness.trackQueues(`${queue}.retry.600000`);
    await instances[0].subscription.pause();

    await instances[1].broker.publish(queue, 1);
    await instances[1].broker.publish(queue, 2, { delay: 600_000 });

    await until(async () => (await instances[0].row()).waiting === 1);
    expect((await instances[1].api.get('overview')).last.delayed).toBeGreaterThanOrEqual(1);
  });

  it('replays an edited body, marks it, and logs which message that was', async () => {
    const { witness, queue, instances, park } = await start({ count: 1, edit: true });
    const [{ api, logs, subscription }] = instances;
    await subscription.pause();
    await park([1, 2]);
    const [first] = (await api.snapshot(queue)).fingerprints;
    const replay = async (body) =>
      (await api.post('replay', { queue, job: 'a', fingerprints: [first], body })).last;

    expect((await replay('{"broken')).end.problem).toContain('The new body cannot be read');
    expect(await replay('{"mended":true}')).toMatchObject({ removed: 1 });

    const replayed = await witness.drain(queue);
    expect(contentsOf(replayed)).toEqual([{ mended: true }]);
    expect(replayed[0].properties).toMatchObject({
      messageId: 'm1',
      headers: { 'edited-by': 'someone at "127.0.0.1"', 'edited-at': expect.any(String) },
    });
    expect(logs.at(-1)).toMatch(
      /with an edited body\. 0 not found\. Chosen: 1 of "Error: It failed"\. Ids: "m1"\.$/,
    );
    expect(await witness.depth(`${queue}.error`)).toBe(1);
  });

  it('takes no edited body without the option', async () => {
    const { queue, instances } = await start({ count: 1 });

    const { status } = await instances[0].api.post('replay', {
      queue,
      job: 'a',
      fingerprints: ['a'],
      body: '{}',
    });

    expect(status).toBe(403);
  });
});
