import { setImmediate as nextTurn } from 'node:timers/promises';
import { describe, expect, it } from '@jest/globals';
import { map } from 'rxjs';
import { describeBrokers, useApps } from '../support/app.js';
import { deferred, until } from '../support/index.js';
import { fail, inMemory, ofType, proxyTo, QUICK, range, scripted } from '../support/faults.js';

describeBrokers('A consumer', ({ boot, peer, url }) => {
  async function consuming(options = {}, route = {}) {
    const [witness, proxy] = [await peer(), await proxyTo(url())];
    const app = await boot({ ...QUICK, url: proxy.url, ...options });
    const seen: unknown[] = [];
    const subscription = await app.broker.subscribe(
      witness.queueName(),
      (body) => void seen.push(body),
      route,
    );
    const subscribed = (times) => until(() => ofType(app.events, 'subscribed').length >= times);
    return { ...app, witness, proxy, seen, subscription, subscribed, queue: subscription.queue };
  }

  it('comes back after a lost link, and says what happens', async () => {
    const { proxy, witness, queue, seen, events, subscription, subscribed } = await consuming();
    events.length = 0;
    proxy.refuse();
    proxy.cut((_, index) => index === 1);
    await until(() => ofType(events, 'connectFailed').length > 0);
    expect(subscription.state).toBe('reconnecting');
    await witness.send(queue, 1);
    proxy.accept();
    await subscribed(1);

    await until(() => seen.length === 1);
    const story = [...new Set(events.filter((event) => event.connection).map(({ type }) => type))];
    expect(story).toEqual(['disconnected', 'recovering', 'connectFailed', 'connected', 'recovered']);
    expect(events[0]).toMatchObject({ connection: 'consumer-1', error: { code: 'CONNECTION_LOST' } });
    expect(ofType(events, 'cancelled')).toMatchObject([{ queue, error: { code: 'CONNECTION_LOST' } }]);
    expect(subscription.state).toBe('consuming');
  });

  it('declares and binds its queue again when that is deleted', async () => {
    const exchange = (await peer()).exchangeName();
    const { broker, witness, queue, seen, logs, subscribed } = await consuming(
      {},
      { exchange, routingKey: 'a.*' },
    );

    for (const round of [1, 2]) {
      await witness.channel.deleteQueue(queue);
      await subscribed(round + 1);
      await broker.publish('a.b', round, { exchange });
      await until(() => seen.length === round);
    }

    expect(seen).toEqual([1, 2]);
    expect(logs).toContainEqual(expect.stringMatching(/^warn: Lost the consumer.*queue is deleted/));
  });

  it('gets a new server-named queue with its bindings, and deletes it when stopped', async () => {
    const exchange = (await peer()).exchangeName();
    const { broker, witness, proxy, queue, seen, subscription, subscribed } = await consuming(
      {},
      { exchange, temporary: true },
    );
    proxy.cut();
    await subscribed(2);
    await broker.publish('key', 1, { exchange });
    await until(() => seen.length === 1);
    expect(subscription.queue).toMatch(/^amq\.gen-/);
    expect(subscription.queue).not.toBe(queue);

    await subscription.stop();
    await expect(witness.depth(subscription.queue)).rejects.toThrow(/NOT.FOUND/);
  });

  it('voids the delivery of a lost link, whose late answer settles nothing', async () => {
    const [witness, proxy] = [await peer(), await proxyTo(url())];
    const queue = witness.queueName();
    const { broker, app } = await boot({ ...QUICK, url: proxy.url, shutdownTimeout: 300 });
    const calls: any[] = [];
    const subscription = await broker.subscribe(queue, (_, message) => {
      calls.push({ message, ...deferred() });
      return calls.at(-1).promise;
    });
    await witness.send(queue, 1);
    for (const count of [1, 2]) {
      await until(() => calls.length === count);
      proxy.cut();
    }
    await until(() => calls.length === 3);
    expect(calls.map(({ message }) => message.signal.aborted)).toEqual([true, true, false]);

    // All three have the same delivery tag.
    calls[0].resolve();
    calls[1].reject(new Error('too late'));
    await subscription.pause();
    expect(subscription.counts).toMatchObject({ received: 3, acked: 0, retried: 0, pending: 1 });
    await app.close();
    expect(await witness.take(queue)).toHaveLength(1);
  });

  it('stays paused through a reconnect', async () => {
    const { proxy, witness, queue, seen, events, subscription } = await consuming();
    await subscription.pause();
    await witness.send(queue, 1);
    proxy.cut();
    await until(() => ofType(events, 'recovered').length === 2);

    expect([subscription.state, await witness.consumerCount(queue), seen]).toEqual(['paused', 0, []]);
    await subscription.resume();
    await until(() => seen.length === 1);
  });

  it('gives back a message that never reached its handler, even if a plug acks it', async () => {
    const witness = await peer();
    const [queue, gate] = [witness.queueName(), deferred()];
    const { broker } = await boot();
    const slowPlug = async (message, next) => {
      await gate.promise;
      await next(message);
      message.ack();
    };
    const subscription = await broker.subscribe(queue, fail, { basePipeline: [slowPlug] });
    await witness.send(queue, 1);
    await until(() => subscription.counts.received === 1);

    await subscription.pause();
    gate.resolve();

    await until(() => subscription.counts.pending === 0);
    expect(subscription.counts).toMatchObject({ acked: 0, requeued: 1 });
    expect(await witness.take(queue)).toHaveLength(1);
  });

  it('is not harmed by a logger or listeners that throw', async () => {
    const logger = { log: fail, warn: async () => fail(), error: fail };
    const { broker, proxy, witness, queue, seen, events, subscribed } = await consuming({ logger });
    broker.events$.subscribe((event) => event.type === 'disconnected' && fail());
    broker.events$.subscribe(async (event) => event.type === 'parked' && fail());
    broker.events$.pipe(map(fail)).subscribe();

    proxy.cut();
    await subscribed(2);
    await witness.send(queue, '{', { contentType: 'application/json' });
    await broker.publish(queue, 1);

    await until(() => seen.length === 1 && ofType(events, 'parked').length === 1);
  });

  it('logs a long outage once for each connection', async () => {
    const { proxy, events, logs, subscribed } = await consuming({ backoff: [1] });
    logs.length = 0;
    proxy.refuse();
    proxy.cut();
    await until(() => ofType(events, 'connectFailed').length > 60);

    expect(logs.map((line) => line.split(':')[0]).sort()).toEqual(['error', 'error', 'warn', 'warn']);
    expect(logs.join()).not.toContain('guest');
    proxy.accept();
    await subscribed(2);
  });
});

describe('Recovery', () => {
  const { boot } = useApps();

  it('leaves nothing behind over 100 reconnects, and loses no message', async () => {
    const { memory, url } = await inMemory();
    const proxy = await proxyTo(url);
    const { broker } = await boot({ url: proxy.url, backoff: [1] });
    const seen = new Set();
    const subscription: any = await broker.subscribe('q', (n) => void seen.add(n));
    await broker.subscribe('mine', () => {}, { temporary: true, exchange: 'news' });
    const holdings = async (n) => {
      await broker.publish('q', n);
      await until(() => seen.has(n) && broker.subscription('mine').state === 'consuming');
      await until(() => proxy.connectionCount === 2 && memory.queues().every(({ unacked }) => unacked === 0));
      return {
        consumers: memory.queues().map(({ consumers }) => consumers.length),
        sessions: subscription.feed.sessions.length,
        listeners: broker.runtime.pool.links.map((link: any) => link.listeners.get('change').length),
        unanswered: broker.runtime.pool.unanswered,
      };
    };
    const before = await holdings('before');

    for (const n of range(100)) {
      const publishing = broker.publish('q', n);
      proxy.cut();
      await publishing;
      await until(() => seen.has(n), undefined, { interval: 1 });
    }

    expect(proxy.accepted).toBeGreaterThanOrEqual(200);
    expect(await holdings('after')).toEqual(before);
  });

  it.each([1, 13, 24])(
    'handles or parks everything when faults and pauses overlap, with seed %i',
    async (seed) => {
      const below = (limit) => (seed = (seed * 48_271) % 2_147_483_647) % limit;
      const { memory, url } = await inMemory();
      const { app, broker, logs } = await boot({ url, backoff: [0, 1] });
      const handled = new Set();
      const handler = async (n, { attempt }) => {
        for (const _ of range(n % 4)) await nextTurn();
        if (n % 10 === 0 || (n % 3 === 0 && attempt === 1)) fail();
        handled.add(n);
      };
      const route = { prefetch: 8, concurrency: 3, retry: { attempts: 2, delay: 1 } };
      const subscription = await broker.subscribe('q', handler, route);
      const steps = [
        () => memory.dropConnections(),
        () => memory.restart(),
        () => memory.block(),
        () => memory.unblock(),
        () => subscription.pause(),
        () => subscription.resume(),
        () => subscription.resume(),
      ];

      const calls: unknown[] = [];
      for (const n of range(200)) {
        calls.push(broker.publish('q', n), steps[below(steps.length * 2)]?.());
        for (const _ of range(below(30))) await nextTurn();
      }
      memory.unblock();
      await Promise.all([...calls, subscription.resume()]);

      await until(() =>
        memory.queues().every(({ name, ready, unacked }) => name === 'q.error' || ready + unacked === 0),
      );
      const parked = new Set(memory.peek('q.error').map(({ body }) => Number(body)));
      expect(range(200).filter((n) => !(n % 10 === 0 ? parked : handled).has(n))).toEqual([]);
      await app.close();
      expect(logs.join()).not.toContain('shutdownTimeout');
      expect((subscription as any).feed.sessions.length).toBe(0);
    },
  );

  it('follows missed heartbeats', async () => {
    const proxy = await proxyTo((await inMemory()).url);
    const { broker, events } = await boot({ url: proxy.url, connection: { heartbeat: 1000 } });
    const seen: unknown[] = [];
    await broker.subscribe('q', (body) => void seen.push(body));

    for (const link of proxy.connections) link.stall('toClient');
    await until(() => ofType(events, 'heartbeatMissed').length >= 2);
    await broker.publish('q', 1);

    await until(() => seen.length > 0);
    expect(ofType(events, 'disconnected')[0].error.code).toBe('HEARTBEAT_MISSED');
  });

  it.each([
    ['3.10', 'CHANNEL_ERROR'],
    ['4.3', 'CANCELLED'],
  ])('follows the ack timeout of %s', async (version, code) => {
    const { memory, url } = await inMemory({ version, consumerTimeout: 200 });
    const { broker, events } = await boot({ url, topology: { queues: [{ name: 'q', type: 'quorum' }] } });
    const gate = deferred();
    await broker.subscribe('q', (_, { redelivered }) => (redelivered ? gate.resolve() : gate.promise));

    await broker.publish('q', 1);

    await gate.promise;
    await until(() => memory.queues()[0].unacked + memory.queues()[0].ready === 0);
    expect(ofType(events, 'cancelled')[0].error.code).toBe(code);
    await until(() => memory.queues()[0].consumers.length === 1);
  });

  const cut = ({ link }) => link.cut();
  const refuse = ({ reply }) => reply('channel.close', { replyCode: 404, replyText: 'NOT_FOUND - gone' });
  const cancel = (call) => (call.proceed(), call.reply('basic.cancel', { ...call.fields, nowait: true }));
  const cutAfter = (call) => (call.proceed(), call.link.cut());
  const closeAfter = (call) => (
    call.proceed(),
    call.link.send(0, 'connection.close', { replyCode: 320, replyText: 'CONNECTION_FORCED' })
  );
  const steps = [
    'channel.open',
    'exchange.declare',
    'queue.declare',
    'queue.bind',
    'basic.qos',
    'basic.consume',
  ];

  it.each([
    ...['connect', 'connection.open', 'channel.close', ...steps].map((step) => [step, 'a cut', cut]),
    ...['connection.open', ...steps].map((step) => [step, 'a cut just after the answer', cutAfter]),
    ...steps.map((step) => [step, 'a close together with the answer', closeAfter]),
    ...steps.slice(1).map((step) => [step, 'a refusal', refuse]),
    ['basic.consume', 'a cancel', cancel],
  ] as any[])('goes on when its %s meets %s', async (step, _, fault) => {
    const server = await scripted();
    const { broker } = await boot({ ...QUICK, url: server.url });
    const seen: unknown[] = [];
    const subscription = await broker.subscribe('q', (body) => void seen.push(body), { exchange: 'x' });
    let faults = 0;
    let spoilt;
    server.script[step] = (call) => (faults++ < 2 ? fault((spoilt = call)) : call.proceed());

    server.links[1].cut();
    await until(() => faults > 2 && subscription.state === 'consuming');

    const consume = server.received('basic.consume').at(-1);
    expect(consume).not.toBe(spoilt);
    consume.link.deliver(consume, '7');
    const [ack] = await server.waitFor('basic.ack');
    expect([seen, ack.link === consume.link, ack.channel]).toEqual([[7], true, consume.channel]);
  });

  it('forgets a channel that closes in the same read as it opens', async () => {
    const server = await scripted();
    const { broker } = await boot({ ...QUICK, url: server.url, topology: { mode: 'off' } });
    const subscription: any = await broker.subscribe('q', () => {});
    server.script['channel.open'] = (call) => (server.links.length < 5 ? closeAfter(call) : call.proceed());

    server.links[1].cut();
    await until(() => server.links.length === 5 && subscription.state === 'consuming');

    expect(subscription.feed.sessions.length).toBe(1);
  });

  it.each(['pause', 'stop'])('runs no handler after a %s that comes before consume-ok', async (action) => {
    const server = await scripted();
    const { broker } = await boot({ url: server.url });
    const seen: unknown[] = [];
    const subscription = await broker.subscribe('q', (body) => void seen.push(body));
    server.script['basic.consume'] = () => {};
    server.links[1].cut();
    const [, consume] = await server.waitFor('basic.consume', 2);
    // A pause asks for the queue's type with a consume of its own.
    delete server.script['basic.consume'];

    const done = subscription[action]();
    consume.proceed();
    consume.link.deliver(consume, '1');
    await done;

    const onChannel = () =>
      server.calls.filter((call) => call.link === consume.link && call.channel === consume.channel);
    await until(() => onChannel().at(-1).name === 'channel.close');
    expect(
      onChannel()
        .slice(-3)
        .map(({ name }) => name),
    ).toEqual(['basic.cancel', 'basic.nack', 'channel.close']);
    expect(seen).toEqual([]);
  });

  it('deletes a server-named queue that was being declared when its subscription stopped', async () => {
    const server = await scripted();
    const { broker } = await boot({ url: server.url });
    const subscription = await broker.subscribe('mine', () => {}, { temporary: true, exchange: 'news' });
    server.script['queue.declare'] = () => {};
    server.links[1].cut();
    const [, declare] = await server.waitFor('queue.declare', 2);

    const stopped = subscription.stop();
    declare.reply('queue.declare-ok', { queue: 'amq.gen-2' });
    await stopped;

    expect(server.received('queue.delete').map(({ fields }) => fields.queue)).toEqual(['amq.gen-2']);
  });

  it('spreads subscriptions over the consuming connections, which never publish', async () => {
    const server = await scripted();
    const { broker } = await boot({ url: server.url, pool: { publishers: 2, consumers: 2 } });
    for (const queue of ['a', 'b', 'c', 'd']) {
      await broker.subscribe(queue, fail);
      await broker.publish(queue, 1);
    }
    for (const consume of server.received('basic.consume')) consume.link.deliver(consume, '1');
    await server.waitFor('basic.ack', 4);

    const used = (name) =>
      [...new Set(server.received(name).map(({ link }) => server.links.indexOf(link)))].sort();
    expect([used('basic.publish'), used('basic.consume')]).toEqual([
      [0, 1],
      [2, 3],
    ]);
  });

  it('waits as backoff says, a little less at random, and the last wait for ever', async () => {
    const { memory, url } = await inMemory();
    const { events } = await boot({ url, backoff: [0, 16, 40] });
    memory.refuseConnections();
    memory.dropConnections();
    await until(() => ofType(events, 'recovering').length >= 12);

    const [first, second, ...rest] = ofType(events, 'recovering').map(({ delay }) => delay);
    expect([first, second >= 12 && second <= 16]).toEqual([0, true]);
    expect(rest.filter((delay) => delay < 30 || delay > 40)).toEqual([]);
    expect(new Set(rest).size).toBeGreaterThan(1);
  });

  it('moves to the next URL, and puts the topology there', async () => {
    const [first, second] = [await inMemory(), await inMemory()];
    const { broker } = await boot({ url: [first.url, second.url], topology: { queues: [{ name: 'q' }] } });
    await broker.publish('q', 1);
    expect(second.memory.queues()).toEqual([]);

    first.memory.refuseConnections();
    first.memory.dropConnections();
    await broker.publish('q', 2);

    expect(second.memory.peek('q')).toHaveLength(1);
  });

  it('asks a url function at each connect, and outlasts its failures and a refused login', async () => {
    const [first, second] = [await inMemory(), await inMemory({ users: { app: 'new-s3cret' } })];
    const as = (password) => second.url.replace('//', `//app:${password}@`);
    const answers = [
      () => first.url,
      () => Promise.reject(new Error(`No lease for ${as('old-s3cret')}`)),
      () => undefined,
      () => 'http://app:old-s3cret@127.0.0.1',
      () => as('old-s3cret'),
      () => as('new-s3cret'),
    ];
    const url = async () => answers.shift()!();
    const { broker, events, logs } = await boot({ ...QUICK, url, topology: { queues: [{ name: 'q' }] } });

    first.memory.dropConnections();
    await broker.publish('q', 1);

    expect(second.memory.peek('q')).toHaveLength(1);
    const failures = events.filter(({ type }) => type === 'connectFailed' || type === 'loginRefused');
    expect(failures.map(({ type, error }) => `${type} ${error.code}`)).toEqual([
      'connectFailed CONNECT_FAILED',
      'connectFailed CONNECT_FAILED',
      'connectFailed INVALID_CONFIG',
      'loginRefused LOGIN_REFUSED',
    ]);
    expect([...logs, ...failures.map(({ error }) => error.stack)].join()).not.toContain('s3cret');
  });
});
