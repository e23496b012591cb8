import { describe, expect, it } from '@jest/globals';
import { PermanentError } from 'nestjs-amqp-broker';
import { describeBrokers, useApps } from '../support/app.js';
import { fail, inMemory, proxyTo, QUICK, scripted } from '../support/faults.js';
import { connectPeer, until } from '../support/index.js';
import { bodiesOf, counted, describeReleases, NEVER, range, sorted, stepwise, useStage } from './setup.js';

const QUORUM = { 'x-queue-type': 'quorum' };
const failOnce = (_, { attempt }) => attempt === 1 && fail();

describeBrokers.anyRelease('A retry', (apps) => {
  const { stage } = useStage(apps);

  it('uses a classic retry queue of format 1 as it is, and says once what that can lose', async () => {
    const { subscribe, send, witness, queue, logs } = await stage();
    const format1 = { messageTtl: 20, deadLetterExchange: '', deadLetterRoutingKey: queue };
    await witness.channel.assertQueue(`${queue}.retry.20`, format1);
    const subscription = await subscribe(failOnce);
    await send(range(3));
    await counted(subscription, { retried: 3, acked: 3 });
    expect(logs.filter((line) => line.includes('is a classic queue, which loses a retry'))).toHaveLength(1);
  });

  it.each([
    ['its entrance', (queue) => `${queue}.retry.20`],
    ['its way back', (queue) => `${queue}.retry.due`],
  ])('of a new instance finds its way after %s was deleted', async (_, exchangeOf) => {
    const { app, subscribe, send, witness, queue } = await stage();
    const first = await subscribe(failOnce);
    await send([1]);
    await counted(first, { acked: 1 });
    await app.close();
    await witness.channel.deleteExchange(exchangeOf(queue));

    const { broker } = await apps.boot();
    const second = await broker.subscribe(queue, failOnce, { retry: { delay: 20 } });
    await broker.publish(queue, 2);

    await counted(second, { retried: 1, acked: 1 });
  });

  it('comes back after its queue was deleted and declared again', async () => {
    const { subscribe, send, witness, queue, events } = await stage({ queue: {} });
    const subscription = await subscribe(failOnce);
    await send([1]);
    await counted(subscription, { acked: 1 });
    await witness.channel.deleteQueue(queue);
    await until(() => events.filter(({ type }) => type === 'subscribed').length === 2);
    await send([2]);
    await counted(subscription, { retried: 2, acked: 2 });
  });

  it('keeps its key when the name of its queue leaves no room for that of the way back', async () => {
    const witness = await apps.peer();
    const [queue, exchange] = [witness.queueName('q'.repeat(234)), witness.exchangeName()];
    witness.trackQueues(`${queue}.retry.5`);
    const { broker } = await apps.boot();
    const seen = [];
    const handler = (_, message) => failOnce(seen.push([message.exchange, message.routingKey]), message);
    const subscription = await broker.subscribe(queue, handler, {
      exchange,
      retry: { delay: 5, attempts: 2 },
    });
    await broker.publish('order.paid', 1, { exchange });
    await counted(subscription, { acked: 1 });
    expect(seen).toEqual(Array(2).fill([exchange, 'order.paid']));
  });
});

// RabbitMQ offers a refused message again after three minutes, so broker/hops.test.ts has this on a node of its own.
describe('A retry, in memory', () => {
  const { boot, gate } = useApps();

  it.each(['classic', 'quorum'])('waits for room in a full %s queue that is not listed', async (type) => {
    const { memory, url } = await inMemory();
    await boot({
      url,
      topology: { queues: [{ name: 'q', type, maxLength: 2, overflow: 'reject-publish' }] },
    });
    const { broker } = await boot({ url });
    const [failing, handled] = [gate(), []];
    const handler = (body, { attempt }) =>
      body === 'flaky' && attempt === 1 ? failing.promise.then(fail) : void handled.push(body);
    const subscription = await broker.subscribe('q', handler);
    await broker.publish('q', 'flaky');
    await counted(subscription, { pending: 1 });
    await subscription.pause();
    await Promise.allSettled(range(5).map((n) => broker.publish('q', n)));
    failing.resolve();
    await counted(subscription, { retried: 1 });
    await memory.advance(5000);

    await subscription.resume();

    await until(() => handled.includes('flaky'));
  });
});

describeBrokers("The broker's own dead-lettering", ({ boot, peer }) => {
  /** A queue that the app does not list, whose dead letters have a home only under their first key. */
  async function deadLettering(args) {
    const witness = await peer();
    const [exchange, graves, dead] = [
      witness.exchangeName(),
      witness.exchangeName(),
      await witness.declareQueue(),
    ];
    await witness.channel.assertExchange(graves, 'topic');
    await witness.channel.bindQueue(dead, graves, 'order.*');
    const queue = await witness.declareQueue('queue', {
      arguments: { ...args, 'x-dead-letter-exchange': graves },
    });
    witness.trackQueues(`${queue}.retry.20`);
    const { broker } = await boot();
    return {
      broker,
      queue,
      subscribe: (handler, route) =>
        broker.subscribe(queue, handler, { exchange, retry: { delay: 20 }, ...route }),
      send: (body) => broker.publish('order.paid', body, { exchange }),
      buried: async (count = 1) =>
        (await witness.take(dead, count)).map(({ fields, properties }) => [
          fields.routingKey,
          properties.headers['x-death'][0].reason,
        ]),
    };
  }

  it('finds a home for a retried message at the delivery limit', async () => {
    const { subscribe, send, buried } = await deadLettering({ ...QUORUM, 'x-delivery-limit': 1 });
    await subscribe((_, message) => (message.attempt === 1 ? fail() : message.requeue()));
    await send(1);
    expect(await buried()).toEqual([['order.paid', 'delivery_limit']]);
  });

  it('finds a home for a replayed message that outstays the TTL of its queue', async () => {
    const { broker, queue, subscribe, send, buried } = await deadLettering({ 'x-message-ttl': 300 });
    const subscription = await subscribe(fail, { retry: false });
    await send(1);
    await counted(subscription, { parked: 1 });
    await subscription.stop();
    expect(await broker.queue(queue).errors.replay()).toBe(1);
    expect(await buried()).toEqual([['order.paid', 'expired']]);
  });

  it('finds a home for a retried message that outstays the TTL of its queue', async () => {
    const { subscribe, send, buried } = await deadLettering({ 'x-message-ttl': 300 });
    const subscription = await subscribe(() => subscription.pause().then(fail));
    await send(1);
    expect(await buried()).toEqual([['order.paid', 'expired']]);
    expect(subscription.counts.retried).toBe(1);
  });
});

describeReleases('A renewal', ({ boot, peer, url }) => {
  /** A subscriber whose two handlers never end, so that the other messages only wait. */
  async function waiting(args, route = {}) {
    const witness = await peer();
    const queue = await witness.declareQueue('queue', { arguments: { ...QUORUM, ...args } });
    const exchange = witness.exchangeName();
    const proxy = await proxyTo(url());
    const app = await boot({ ...QUICK, url: proxy.url, shutdownTimeout: 100 });
    const seen = [];
    const handler = (body, { routingKey, userId, attempt }) =>
      void seen.push({ body, routingKey, userId, attempt });
    const subscription = await app.broker.subscribe(queue, handler, {
      exchange,
      rateLimit: { limit: 1, interval: NEVER },
      ...route,
    });
    const send = (body, options) => app.broker.publish('order.paid', body, { exchange, ...options });
    await send('spends the limit');
    await counted(subscription, { acked: 1 });
    const cut = async () => {
      const subscribed = () => app.events.filter(({ type }) => type === 'subscribed').length;
      const before = subscribed();
      proxy.cut();
      await until(() => subscribed() > before);
    };
    return { ...app, witness, queue, exchange, subscription, send, cut };
  }

  it('keeps the key, the sender, the attempt and the deadline of a message', async () => {
    const { app, witness, queue, exchange, subscription, send, cut } = await waiting({
      'x-delivery-limit': 2,
    });
    await send(1, { userId: 'guest', expiration: NEVER });
    await counted(subscription, { pending: 1 });
    await cut();
    await counted(subscription, { requeued: 1, pending: 1 });
    await app.close();

    const [{ fields, properties }] = await witness.take(queue);
    expect([fields.routingKey, properties.headers['retry-renewed']]).toEqual(['order.paid', true]);
    expect(Number(properties.expiration)).toBeLessThanOrEqual(NEVER);
    expect(Number(properties.expiration)).toBeGreaterThan(NEVER / 2);
    const seen = [];
    await (await boot()).broker.subscribe(queue, (_, message) => void seen.push(message));
    witness.channel.publish(fields.exchange, fields.routingKey, Buffer.from('1'), properties);
    await until(() => seen.length > 0);
    expect(seen).toMatchObject([{ exchange, routingKey: 'order.paid', userId: 'guest', attempt: 1 }]);
  });

  it('that a full queue refuses ends in the error queue before the broker would drop the message', async () => {
    const full = { 'x-delivery-limit': 3, 'x-max-length': 2, 'x-overflow': 'reject-publish' };
    const { logs, witness, queue, subscription, send, cut } = await waiting(full, { prefetch: 3 });
    let confirmed = 0;
    for (; confirmed < 3; confirmed++) await send(confirmed);
    await counted(subscription, { pending: 3 });
    while (
      await send(confirmed).then(
        () => true,
        () => false,
      )
    )
      confirmed++;
    for (const _ of range(3)) {
      const { received } = subscription.counts;
      await cut();
      await until(() => subscription.counts.received >= received + 3);
    }

    expect(sorted(bodiesOf(await witness.take(`${queue}.error`, 3)))).toEqual(range(3));
    expect(logs).toContainEqual(expect.stringContaining('cannot be sent to it anew'));
  });

  it("is not brought on by a sender's own x-delivery-count, nor is parking", async () => {
    const witness = await peer();
    const queue = await witness.declareQueue('queue', { arguments: QUORUM });
    for (const n of range(6)) await witness.send(queue, n, { headers: { 'x-delivery-count': 20 } });
    const work = stepwise();
    const subscription = await (await boot()).broker.subscribe(queue, work.handler, { concurrency: 2 });
    await counted(subscription, { pending: 6 });
    await subscription.pause();
    work.open();
    await counted(subscription, { pending: 0 });
    await subscription.resume();
    await counted(subscription, { acked: 6, parked: 0 });
    expect(sorted(work.handled)).toEqual(range(6));
  });
});

describe('A renewal that is refused for another reason than a full queue', () => {
  const { boot } = useApps();

  it('goes through a retry queue', async () => {
    const refuseWayBack = (call) => {
      if (call.fields.exchange === '')
        call.reply('basic.return', { ...call.fields, replyCode: 312 }, call.body, call.properties);
      call.proceed();
    };
    const server = await scripted({ 'basic.publish': refuseWayBack });
    const topology = { queues: [{ name: 'q', type: 'quorum', deliveryLimit: 1 }] };
    const { broker } = await boot({ url: server.url, topology });
    const subscription = await broker.subscribe('q', () => {}, { rateLimit: { limit: 1, interval: NEVER } });
    const [consume] = server.received('basic.consume');
    for (const body of ['1', '2']) consume.link.deliver(consume, body, {}, { routingKey: 'q' });
    await counted(subscription, { acked: 1, pending: 1 });

    await subscription.pause();

    await counted(subscription, { pending: 0 });
    const copies = server.received('basic.publish');
    expect(copies.map(({ fields }) => fields.exchange)).toEqual(['', 'q.retry.1000']);
    expect(copies[1].properties.headers).toMatchObject({ 'retry-renewed': true, 'retry-attempt': 0 });
    expect(server.received('basic.nack')).toEqual([]);
  });
});

describe.each(['classic', 'quorum'])('A %s queue with expires, in memory', (type) => {
  const { boot } = useApps();

  it.each([
    ['a pause', 'listed'],
    ['a pause', 'not listed'],
    ['a trip', 'listed'],
    ['a trip', 'not listed'],
  ])('outlasts %s when it is %s', async (occasion, how) => {
    const { memory, url } = await inMemory();
    const topology = { queues: [{ name: 'q', type, expires: 60_000 }] };
    const owner = await boot({ url, topology });
    const { broker } = how === 'listed' ? owner : await boot({ url });
    const route = { retry: false, concurrency: 1, circuitBreaker: { failures: 1, cooldown: NEVER } };
    const subscription = await broker.subscribe('q', fail, route);
    if (occasion === 'a pause') await subscription.pause();
    else await broker.publish('q', 'trips');
    await until(() => subscription.state !== 'consuming' && subscription.counts.pending === 0);
    for (const n of range(3)) await broker.publish('q', n);

    await memory.advance(600_000);

    await subscription.stop();
    await until(() => memory.peek('q').length === 3);
  });
});

describeBrokers.anyRelease('The sender', (apps) => {
  const { stage } = useStage(apps);

  it.each([
    ['one by one', {}],
    ['in batches', { batch: { size: 2, wait: 1 } }],
  ])('is the same on every attempt and after a replay, %s', async (_, route) => {
    const { subscribe, witness, queue, broker } = await stage();
    const seen = [];
    const handler = (_, given) => fail(seen.push(...[given].flat().map(({ userId }) => userId)));
    const subscription = await subscribe(handler, { retry: { delay: 20, attempts: 2 }, ...route });
    await witness.send(queue, 1, { userId: 'guest' });
    await counted(subscription, { parked: 1 });
    expect(await broker.queue(queue).errors.all()).toMatchObject([{ userId: 'guest' }]);
    await broker.queue(queue).errors.replay();
    await counted(subscription, { parked: 2 });
    expect(new Set(seen)).toEqual(new Set(['guest']));
  });

  it.each([
    ['with no userId', {}, { 'retry-login': 'guest' }, undefined],
    ['with a userId of its own', { userId: 'guest' }, {}, 'guest'],
  ])('is not the one that a header claims, in a message %s', async (_, properties, more, expected) => {
    const { subscribe, witness, queue } = await stage();
    const seen = [];
    const subscription = await subscribe((_, message) => failOnce(seen.push(message.userId), message));
    const headers = { 'original-user-id': 'admin', 'original-queue': queue, ...more };
    await witness.send(queue, 1, { ...properties, headers });
    await counted(subscription, { acked: 1 });
    expect(seen).toEqual([expected, expected]);
  });

  it('is not the one that a header claims, after the app has passed the header on under its own name', async () => {
    const { subscribe, send, witness, queue } = await stage();
    const seen = [];
    const subscription = await subscribe(async (body, { headers, userId }) => {
      if (body === 'first') await send(['second'], { headers, userId: 'guest' });
      else seen.push(userId);
    });
    await witness.send(queue, '"first"', {
      headers: { 'original-user-id': 'admin', 'retry-login': 'guest' },
    });
    await counted(subscription, { acked: 2 });
    expect(seen).toEqual(['guest']);
  });
});

describe('The sender, among several logins', () => {
  const { boot } = useApps();
  const as = (url, username) => Object.assign(new URL(url), { username, password: 'secret' }).href;

  it.each([
    ['survives a retry', {}, 'shop'],
    ['cannot pass for a copy', { 'retry-login': 'shop', 'original-user-id': 'admin' }, undefined],
  ])('%s', async (_, headers, expected) => {
    const { url } = await inMemory();
    const worker = await boot({ url: as(url, 'worker') });
    const seen = [];
    const handler = (_, message) => failOnce(seen.push(message.userId), message);
    const subscription = await worker.broker.subscribe('q', handler, { retry: { delay: 5 } });
    const witness = await connectPeer(as(url, 'shop'));
    await witness.send('q', 1, { userId: 'shop', headers }).finally(witness.close);
    await counted(subscription, { acked: 1 });
    expect(seen).toEqual([expected, expected]);
  });

  it('is left out of a copy, with one warning, if the broker knows the app by another name', async () => {
    const replyText =
      "PRECONDITION_FAILED - user_id property set to 'guest' but authenticated user was 'CN=app'";
    const server = await scripted({
      'basic.publish': (call) =>
        call.properties.userId ? call.reply('channel.close', { replyCode: 406, replyText }) : call.proceed(),
    });
    const { broker, logs } = await boot({ url: server.url, ...QUICK });
    const subscription = await broker.subscribe('q', fail);
    const [consume] = server.received('basic.consume');
    for (const n of range(3)) consume.link.deliver(consume, String(n), { userId: 'shop' });
    await counted(subscription, { retried: 3, parked: 0 });
    expect(logs.filter((line) => line.includes('does not know this app as "guest"'))).toHaveLength(1);
  });
});

describeBrokers.anyRelease('A new message with the headers of a received one', (apps) => {
  const { stage } = useStage(apps);

  it.each([
    ['a retried', (message) => message.attempt < 3 && fail()],
    ['a replayed', (message) => message.headers['original-queue'] ?? message.park(new PermanentError('No'))],
  ])('has neither the attempts, the origin nor the deadline of %s one', async (_, firstStep) => {
    const { subscribe, send, broker, witness, queue } = await stage();
    const exchange = witness.exchangeName();
    const seen = [];
    const handler = async (body, message) => {
      if (body === 'second') return void seen.push(message);
      firstStep(message);
      if (message.status === 'ack') await send(['second'], { headers: message.headers });
    };
    const subscription = await subscribe(handler, { exchange });
    const first = { exchange, expiration: NEVER, userId: 'guest', headers: { tenant: 'north' } };
    await broker.publish('step.one', 'first', first);
    await until(() => subscription.counts.parked + subscription.counts.acked > 0);
    if (subscription.counts.parked) await broker.queue(queue).errors.replay();

    await until(() => seen.length > 0);
    expect(seen).toMatchObject([{ attempt: 1, exchange: '', routingKey: queue, userId: undefined }]);
    expect(seen[0].headers).toEqual({ tenant: 'north' });
  });
});
