import { afterAll, beforeAll, expect, it } from '@jest/globals';
import { isMissingQueue, isQueueQuota, isUnavailableQueue } from '../../lib/rabbitmq/replies.js';
import { fill, parkedHeaders } from '../queues/setup.js';
import { useApps } from '../support/app.js';
import { fail, QUICK } from '../support/faults.js';
import { describePrivateRabbit, startCluster, startRabbit, until } from '../support/index.js';
import { bodiesOf, counted, range, sorted } from '../support/stage.js';

const QUORUM = { arguments: { 'x-queue-type': 'quorum' } };
/** By default a dead letter that has met a full queue or an election is offered again after three minutes. */
const OFFERS_AGAIN_SOON = { advanced: { dead_letter_worker_publisher_confirm_timeout: 2000 } };
const POLICIES = {
  capped: { 'max-length': 5, overflow: 'reject-publish' },
  short: { 'max-length': 5 },
  brief: { expires: 1500 },
  fleeting: { expires: 22_000 },
  buried: { 'delivery-limit': 1, 'dead-letter-exchange': 'amq.topic' },
};

const failOnce = (_, { attempt }) => attempt === 1 && fail();
const timePasses = (end) => until(() => Date.now() > end, 'the time to pass', { timeout: 60_000 });
const replyOf = ({ code, message }) => ({
  replyCode: code,
  replyText: /with message "(.*)"/s.exec(message)[1],
});

describePrivateRabbit.anyRelease('A hop, on a node with policies and permissions', () => {
  let node;
  const { boot, peer, gate } = useApps(() => node.url);
  beforeAll(async () => {
    node = await startRabbit(OFFERS_AGAIN_SOON);
    const setPolicy = ([name, definition]) =>
      node.ctl('set_policy', name, `^${name}-[0-9a-f]+$`, JSON.stringify(definition));
    await Promise.all([node.ctl('add_user', 'app', 's3cret'), ...Object.entries(POLICIES).map(setPolicy)]);
  });
  afterAll(() => node?.close());

  async function bootWith(permissions, options = {}) {
    await node.ctl('set_permissions', 'app', ...permissions);
    return boot({ url: node.url.replace('guest:guest', 'app:s3cret'), ...options });
  }

  it('keeps a retry that falls due while a policy has filled its classic queue', async () => {
    const queue = await (await peer()).declareQueue('capped');
    const { broker } = await boot();
    const [failing, handled] = [gate(), []];
    const handler = (body, { attempt }) =>
      body === 'flaky' && attempt === 1 ? failing.promise.then(fail) : void handled.push(body);
    const subscription = await broker.subscribe(queue, handler, { retry: { delay: 20 } });
    await broker.publish(queue, 'flaky');
    await counted(subscription, { pending: 1 });
    await subscription.pause();
    for (const n of range(5)) await broker.publish(queue, n);
    failing.resolve();
    await counted(subscription, { retried: 1 });
    await until(async () => (await (await peer()).depth(`${queue}.retry.20`)) === 0);
    await subscription.resume();
    await until(() => handled.includes('flaky'));
  });

  it('keeps the delayed messages that fall due while their queue is full', async () => {
    const witness = await peer();
    const [queue, other] = [await witness.declareQueue('capped'), await witness.declareQueue()];
    await witness.channel.bindQueue(queue, 'amq.direct', queue);
    const { broker } = await boot();
    const send = (n) => broker.publish(queue, n, { delay: 16, exchange: n % 2 ? 'amq.direct' : '' });
    await Promise.all(range(12).map(send));
    await broker.publish(other, 'behind them', { delay: 16 });
    await witness.take(other);
    const arrived = new Set();
    await broker.subscribe(queue, (n) => void arrived.add(n));
    await until(() => arrived.size === 12);
  });

  it("lets a policy's dead-letter exchange find a home for a retried message", async () => {
    const witness = await peer();
    const [queue, dead] = [await witness.declareQueue('buried', QUORUM), await witness.declareQueue()];
    await witness.channel.bindQueue(dead, 'amq.topic', 'order.*');
    const { broker } = await boot();
    const handler = (_, message) => (message.attempt === 1 ? fail() : message.requeue());
    await broker.subscribe(queue, handler, { exchange: 'shop', retry: { delay: 20 } });
    await broker.publish('order.paid', 1, { exchange: 'shop' });
    expect(await witness.take(dead)).toMatchObject([{ fields: { routingKey: 'order.paid' } }]);
  });

  async function parkedFor(policy) {
    const witness = await peer();
    const queue = await witness.declareQueue(policy);
    await witness.channel.assertQueue(`${queue}.error`);
    await fill(witness, `${queue}.error`, range(100), () => ({ headers: parkedHeaders(queue) }));
    return { witness, queue, ...(await boot()) };
  }

  it("replays no faster than a queue drains that has a policy's length limit", async () => {
    const { queue, broker } = await parkedFor('short');
    const handled = [];
    const slowly = (n) => new Promise((resolve) => setTimeout(resolve, 15, handled.push(n)));
    const subscription = await broker.subscribe(queue, slowly, { prefetch: 2, concurrency: 1 });
    expect(await broker.queue(queue).errors.replay()).toBe(100);
    await until(async () => (await broker.queue(queue).size()) + subscription.counts.pending === 0);
    expect(sorted(handled)).toEqual(range(100));
  });

  it.each([
    ['short', 'a policy limits its length', 1],
    ['capped', 'Stopped with 5 replayed', 0],
  ])('stops a replay at the limit of the policy "%s" if nothing consumes', async (policy, why, dropped) => {
    const { witness, queue, broker } = await parkedFor(policy);
    await expect(broker.queue(queue).errors.replay()).rejects.toThrow(why);
    const kept = async () => (await witness.depth(queue)) + (await witness.depth(`${queue}.error`));
    // Only a message that the broker has dropped shows a limit that drops messages.
    await until(async () => (await kept()) === 100 - dropped);
  });

  it("does not let a policy's expires delete a paused queue", async () => {
    const witness = await peer();
    const queues = [await witness.declareQueue('brief'), await witness.declareQueue('fleeting', QUORUM)];
    const { broker } = await boot();
    const subscriptions = await Promise.all(queues.map((queue) => broker.subscribe(queue, () => {})));
    for (const subscription of subscriptions) await subscription.pause();
    // A quorum queue looks at its lease every five seconds.
    const expired = Date.now() + POLICIES.fleeting.expires + 6000;
    for (const queue of queues) await fill(witness, queue, range(3));

    await timePasses(expired);

    expect(subscriptions.map(({ counts }) => counts.acked)).toEqual([0, 0]);
    for (const subscription of subscriptions) await subscription.resume();
    for (const subscription of subscriptions) await counted(subscription, { acked: 3 });
  });

  it('retries, parks and replays with the permissions that were enough for format 1', async () => {
    const witness = await peer();
    await witness.channel.assertQueue('jobs', QUORUM);
    await witness.channel.bindQueue('jobs', 'amq.topic', 'job.*');
    const { broker, logs } = await bootWith([
      '^jobs\\.(error|error\\.look|retry\\.\\d+)$',
      '^amq\\.default$',
      '^jobs(\\.error|\\.retry\\.\\d+)?$',
    ]);
    const seen = [];
    const handler = (_, { attempt, routingKey, userId }) =>
      fail(seen.push(`${attempt} ${routingKey} ${userId}`));
    const subscription = await broker.subscribe('jobs', handler, { retry: { attempts: 2, delay: 10 } });
    witness.channel.publish('amq.topic', 'job.new', Buffer.from('1'), { userId: 'guest' });
    await counted(subscription, { retried: 1, parked: 1 });
    await broker.queue('jobs').errors.replay();
    await counted(subscription, { retried: 2, parked: 2 });

    expect(seen).toEqual([1, 2, 1, 2].map((attempt) => `${attempt} job.new guest`));
    expect(logs.filter((line) => /ACCESS_REFUSED|classic/.test(line))).toEqual([]);
    await expect(
      witness.withChannel((channel) =>
        channel.assertQueue('jobs.retry.10', {
          arguments: {
            'x-queue-type': 'quorum',
            'x-message-ttl': 10,
            'x-dead-letter-exchange': '',
            'x-dead-letter-routing-key': 'jobs',
            'x-dead-letter-strategy': 'at-least-once',
            'x-overflow': 'reject-publish',
          },
        }),
      ),
    ).resolves.toBeDefined();
  });

  it('retries with no permission to configure, through the queues that another login has declared', async () => {
    const witness = await peer();
    await witness.channel.assertQueue('mail');
    await witness.channel.bindQueue('mail', 'amq.topic', 'mail.*');
    const route = { retry: { attempts: 2, delay: 10 } };
    const owner = await boot({ topology: { declareFailureQueues: true } });
    await (await owner.broker.subscribe('mail', fail, route)).stop();
    const { broker } = await bootWith(['^$', '^amq\\.default$', '^mail$']);
    const seen = [];
    const handler = (_, { exchange, routingKey }) => fail(seen.push(`${exchange} ${routingKey}`));
    const subscription = await broker.subscribe('mail', handler, route);
    witness.channel.publish('amq.topic', 'mail.new', Buffer.from('1'));
    await counted(subscription, { retried: 1, parked: 1 });
    expect(seen).toEqual(Array(2).fill('amq.topic mail.new'));
  });

  it('delays with permissions only on nest-delay.* and the destination', async () => {
    const witness = await peer();
    await witness.channel.assertQueue('reminders', QUORUM);
    await witness.channel.assertExchange('calendar', 'topic');
    await witness.channel.bindQueue('reminders', 'calendar', '#');
    const own = '^nest-delay\\.';
    const { broker } = await bootWith([own, `${own}|^reminders$|^calendar$`, own]);
    await broker.publish('reminders', 1, { delay: 48 });
    await broker.publish('due', 2, { exchange: 'calendar', delay: 48 });
    expect(sorted(bodiesOf(await witness.take('reminders', 2)))).toEqual([1, 2]);
  });

  it('tells the refusals of a queue quota and of a stopped queue from that of a missing one', async () => {
    const witness = await peer();
    const queue = await witness.declareQueue();
    const refusal = (work) => witness.withChannel(work).catch(replyOf);
    const pid = `amqqueue:get_pid(element(2, rabbit_amqqueue:lookup(rabbit_misc:r(<<"/">>, queue, <<"${queue}">>))))`;
    await node.ctl('eval', `gen_server:stop(${pid}, shutdown, 10000).`);
    await node.ctl('set_vhost_limits', '{"max-queues": 0}');
    const refusals = [
      await refusal((channel) => channel.assertQueue('one-more')),
      await refusal((channel) => channel.checkQueue(queue)),
      await refusal((channel) => channel.checkQueue('missing')),
    ];
    await node.ctl('clear_vhost_limits');
    const tests = [isQueueQuota, isUnavailableQueue, isMissingQueue];
    expect(refusals.map((one) => tests.filter((test) => test(one)))).toEqual(tests.map((test) => [test]));
  });

  it('delivers the delayed messages and the retries that fall due while the broker restarts', async () => {
    const queues = range(4).map((n) => ({ name: `restart-${n}`, type: 'quorum' }));
    const { app, broker } = await boot({ topology: { queues } });
    const delay = 8192;
    const subscription = await broker.subscribe('restart-0', failOnce, { retry: { delay } });
    await broker.publish('restart-0', 'retried');
    await counted(subscription, { retried: 1 });
    await Promise.all(range(12).map((n) => broker.publish(queues[1 + (n % 3)].name, n, { delay })));
    const due = Date.now() + delay;
    await app.close();

    await node.ctl('stop_app');
    await timePasses(due);
    await node.ctl('start_app');

    const witness = await peer();
    expect(bodiesOf(await witness.take('restart-0'))).toEqual(['retried']);
    for (const n of range(3))
      expect(new Set(bodiesOf(await witness.take(`restart-${1 + n}`, 4)))).toEqual(
        new Set([n, n + 3, n + 6, n + 9]),
      );
  });
});

describePrivateRabbit.anyRelease('A delayed message, in a cluster', () => {
  let cluster;
  const { boot } = useApps(() => cluster.urls[0]);
  beforeAll(async () => {
    cluster = await startCluster(3, OFFERS_AGAIN_SOON);
  }, 300_000);
  afterAll(() => cluster?.close());

  it('arrives when the node that has declared the delay queues is lost, and so does one that is sent then', async () => {
    const topology = { queues: [{ name: 'jobs', type: 'quorum', exchange: 'shop' }] };
    const send = ({ broker }, n, delay) =>
      broker.publish('jobs', n, { delay, exchange: n % 2 ? 'shop' : '' });
    const first = await boot({ topology });
    await Promise.all(range(10).map((n) => send(first, n, 4096 + 16)));
    await first.app.close();

    await cluster.nodes[0].kill();

    const second = await boot({ ...QUICK, url: cluster.urls[1], topology });
    const arrived = new Set();
    await second.broker.subscribe('jobs', (n) => void arrived.add(n));
    for (const n of [10, 11]) await send(second, n, 16);
    await until(
      () => arrived.size === 12,
      () => `twelve, and not only ${[...arrived]}`,
      { timeout: 90_000 },
    );
  }, 200_000);
});
