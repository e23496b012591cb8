import { afterAll, beforeAll, expect, it } from '@jest/globals';
import { useApps } from '../support/app.js';
import { connectPeer, deferred, describePrivateRabbit, startRabbit, until } from '../support/index.js';
import { bodies, fail, fate, ofType, QUICK, range } from '../support/faults.js';

describePrivateRabbit('An app on a node of its own', () => {
  let node;
  const { boot, peer } = useApps(() => node.url);
  const asUser = (password = 's3cret') => node.url.replace('guest:guest', `app:${password}`);
  const permit = (configure, write, read) => node.ctl('set_permissions', 'app', configure, write, read);

  beforeAll(async () => {
    node = await startRabbit({ config: { max_message_size: 100_000 } });
    await node.ctl('add_user', 'app', 's3cret');
  });
  afterAll(() => node?.close());

  it('has only the message refused that is too large for the broker', async () => {
    const witness = await peer();
    const queue = await witness.declareQueue();
    const { broker } = await boot();
    const padded = (n) => ({ n, padding: 'x'.repeat(n % 10 === 5 ? 100_001 : n * 1000) });

    const fates = await Promise.all(range(30).map((n) => fate(broker.publish(queue, padded(n)))));

    expect(fates).toEqual(range(30).map((n) => (n % 10 === 5 ? 'PUBLISH_REFUSED refused' : 'ok')));
    expect(bodies(await witness.drain(queue)).map(({ n }) => n)).toEqual(
      range(30).filter((n) => n % 10 !== 5),
    );
  });

  it('fails to start at once with a wrong password, and does not repeat it', async () => {
    const error = await boot({ url: asUser('wr0ng'), startupTimeout: 600_000 }).catch((thrown) => thrown);
    expect(error.code).toBe('LOGIN_REFUSED');
    expect(error.stack).not.toContain('wr0ng');
  });

  it('holds a failing message while it may not declare or write, and needs only the documented permissions', async () => {
    const witness = await peer();
    await witness.channel.assertQueue('jobs');
    await permit('^$', '^$', '^jobs$');
    const { broker, logs } = await boot({ url: asUser(), backoff: [50] });
    let runs = 0;
    const subscription = await broker.subscribe('jobs', () => (runs++, fail()), {
      retry: { attempts: 2, delay: 10 },
    });

    // A copy keeps no user id: the broker would refuse one that is not the login.
    for (const n of range(3)) await witness.send('jobs', n, { userId: 'guest' });
    await until(() => logs.some((line) => /cannot be parked.*ACCESS_REFUSED/.test(line)));
    await until(() => logs.filter((line) => line.includes('cannot be retried')).length === 3);
    await permit('^$', '^amq\\.default$', '^jobs$');
    expect(subscription.counts).toMatchObject({ pending: 3, parked: 0 });
    await witness.channel.assertQueue('jobs.error');
    expect(bodies(await witness.take('jobs.error', 3)).sort()).toEqual(range(3));

    await witness.send('jobs', 3);
    await until(() => subscription.counts.parked === 4);
    expect([runs, subscription.counts.retried]).toEqual([4, 0]);

    await permit('^jobs\\.(error|retry\\.\\d+)$', '^amq\\.default$', '^jobs(\\.retry\\.\\d+)?$');
    await witness.channel.deleteQueue('jobs.error');
    await witness.send('jobs', 4, { userId: 'guest' });
    const [parked] = await witness.take('jobs.error');
    expect(parked.properties.headers).toMatchObject({ 'retry-attempt': 2, 'original-user-id': 'guest' });
  });

  it('goes on acking during an alarm, and can shut down in one', async () => {
    const witness = await peer();
    const [queue, out, gate] = [await witness.declareQueue(), await witness.declareQueue(), deferred()];
    for (const n of range(200)) witness.channel.sendToQueue(queue, Buffer.from(`${n}`));
    await witness.channel.waitForConfirms();
    const [{ broker, events }, leaving] = [await boot(), await boot({ shutdownTimeout: 200 })];
    const handler = (n) => gate.promise.then(() => n === 0 && fail());
    const subscription = await broker.subscribe(queue, handler, { prefetch: 5, retry: false });

    await node.alarm(true);
    const held = fate(broker.publish(out, 'held'));
    try {
      const abandoned = fate(leaving.broker.publish(out, 'abandoned'));
      await until(() => [events, leaving.events].every((seen) => ofType(seen, 'blocked').length === 1));
      gate.resolve();
      await until(() => subscription.counts.acked === 199);
      expect(subscription.counts).toMatchObject({ pending: 1, parked: 0 });
      await leaving.app.close();
      expect(await abandoned).toBe('CLOSED unknown');
    } finally {
      await node.alarm(false);
    }

    expect(await held).toBe('ok');
    expect(bodies(await witness.take(`${queue}.error`))).toEqual([0]);
    expect(ofType(events, 'unblocked')).toHaveLength(1);
  });

  it('is held up by no retry queue whose leader does not answer', async () => {
    const witness = await peer();
    const queue = await witness.declareQueue('leaderless', { arguments: { 'x-queue-type': 'quorum' } });
    const { broker, logs } = await boot({ connection: { answerTimeout: 4000 } });
    const [hung, sound] = [10, 20].map((delay) => `${queue}.retry.${delay}`);
    witness.trackQueues(hung, sound);
    await witness.channel.assertQueue(hung, { arguments: { 'x-queue-type': 'quorum' } });
    const leader = (action) => node.ctl('eval', `sys:${action}('%2F_${hung}').`);
    const handler = (delay, message) => message.attempt === 1 && message.retry(delay);
    const subscription = await broker.subscribe(queue, handler);

    await leader('suspend');
    try {
      for (const delay of [10, 20]) await broker.publish(queue, delay);
      await until(() => subscription.counts.acked === 1 && subscription.counts.parked === 1);
    } finally {
      await leader('resume');
    }

    expect(bodies(await witness.take(`${queue}.error`))).toEqual([10]);
    expect(subscription.counts.retried).toBe(1);
    expect(logs).toContainEqual(expect.stringMatching(/cannot be retried.*may have no leader/));
  });

  it('carries on after a restart of the broker, with what was running, waiting for a retry or unsent', async () => {
    const queues = ['classic', 'quorum'].map((type) => ({ name: type, type }));
    const { broker, events } = await boot({ backoff: [...QUICK.backoff, 200], topology: { queues } });
    const [handled, restarted] = [new Set(), deferred()];
    const handler = async (body, { queue, attempt, signal }) => {
      if (body === 'retried' && attempt === 1) fail();
      await restarted.promise;
      if (!signal.aborted) handled.add(`${queue.slice(0, 7)} ${body}`);
    };
    for (const { name } of queues) {
      await broker.subscribe(name, handler, { retry: { delay: 2000 } });
      for (const body of ['running', 'retried']) await broker.publish(name, body);
    }
    await broker.subscribe('mine', handler, { temporary: true, exchange: 'news' });
    await until(() => ofType(events, 'retried').length === 2);

    await node.stop();
    await until(() => ofType(events, 'disconnected').length === 2);
    const unsent = broker.publish('classic', 'unsent', { timeout: 100_000 });
    restarted.resolve();
    await node.start();
    await unsent;
    await until(() => broker.subscription('mine').state === 'consuming');
    await broker.publish('any', 'news', { exchange: 'news' });

    await until(
      () => handled.size === 6,
      () => `six, not only ${[...handled]}`,
      { timeout: 60_000 },
    );
    expect(ofType(events, 'disconnected')[0].error.message).toContain('320');
    const witness = await connectPeer(node.url);
    expect([await witness.consumerCount('classic'), await witness.consumerCount('quorum')]).toEqual([1, 1]);
    await witness.close();
  });
});
