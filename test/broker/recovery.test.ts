import { describe, expect, it } from '@jest/globals';
import { fate, inMemory, ofType, proxyTo, QUICK, scripted } from '../support/faults.js';
import { counted, range } from '../support/stage.js';
import { describeBrokers, useApps } from '../support/app.js';
import { until } from '../support/index.js';

describeBrokers('A running app', ({ boot, peer, url }) => {
  it.each([
    ['a confirmed publish', (broker, options) => broker.publish('key', 1, options)],
    ['an unconfirmed one', (broker, options) => broker.publish('key', 1, { ...options, confirm: false })],
    ['a transaction', (broker, options) => broker.transaction(() => broker.publish('key', 1, options))],
  ])('restores a deleted exchange with all its bindings when %s shows that', async (_, publish) => {
    const witness = await peer();
    const [queue, exchange] = [witness.queueName(), witness.exchangeName()];
    const { broker } = await boot();
    const durable = await broker.subscribe(queue, () => {}, { exchange });
    const temporary = await broker.subscribe(witness.queueName(), () => {}, { exchange, temporary: true });
    await witness.channel.deleteExchange(exchange);

    await fate(publish(broker, { exchange }));

    await until(async () => {
      await witness.withChannel((channel) => {
        channel.publish(exchange, 'key', Buffer.from('1'));
        return channel.waitForConfirms();
      });
      return durable.counts.acked > 0 && temporary.counts.acked > 0;
    });
    expect(await fate(broker.publish('key', 1, { exchange }))).toBe('ok');
  });

  it('restores a deleted binding when a publish comes back, unless it is not to declare', async () => {
    const witness = await peer();
    const [queue, exchange] = [witness.queueName(), witness.exchangeName()];
    const topology = { queues: [{ name: queue, exchange, routingKey: 'key' }] };
    const { broker } = await boot({ topology });
    const { broker: checker } = await boot({ topology: { ...topology, mode: 'check' } });
    await witness.channel.unbindQueue(queue, exchange, 'key');

    for (const _ of range(5))
      expect(await fate(checker.publish('key', 1, { exchange }))).toBe('UNROUTABLE refused');
    expect(await fate(broker.publish('key', 1, { exchange }))).toBe('UNROUTABLE refused');
    await until(async () => (await fate(checker.publish('key', 1, { exchange }))) === 'ok');
  });

  it('replaces links that have gone deaf, also the one that only listens', async () => {
    const [witness, proxy] = [await peer(), await proxyTo(url())];
    const queue = witness.queueName();
    const { broker, events } = await boot({ ...QUICK, url: proxy.url, connection: { answerTimeout: 2000 } });
    const subscription = await broker.subscribe(queue, () => {});

    proxy.stall();
    const published = broker.publish(queue, 1);
    await until(() => new Set(ofType(events, 'disconnected').map(({ connection }) => connection)).size === 2);
    proxy.resume();

    await published;
    await until(() => subscription.counts.acked > 0);
    expect(ofType(events, 'disconnected')[0].error.message).toContain('answerTimeout');
  });
});

describe('A declaration that the broker refuses by closing the connection', () => {
  const { boot } = useApps();
  const queues = [...range(8).map((n) => ({ name: `transient-${n}`, durable: false })), { name: 'jobs' }];

  it('keeps nothing else offline after an upgrade, and is made when the broker allows it again', async () => {
    const [old, upgraded] = [await inMemory({ version: '3.10' }), await inMemory({ version: '4.3' })];
    let { url } = old;
    const { broker, logs, events } = await boot({ ...QUICK, url: () => url, topology: { queues } });
    const subscription = await broker.subscribe('jobs', () => {});

    url = upgraded.url;
    old.memory.restart();
    await until(() => ofType(events, 'recovered').length === 2);
    await broker.publish('jobs', 1);

    await counted(subscription, { acked: 1 });
    expect(
      logs.filter((line) => /Cannot set up queue "transient-\d"/.test(line)).length,
    ).toBeGreaterThanOrEqual(8);
    expect(ofType(events, 'disconnected')).toHaveLength(2);
    url = old.url;
    await until(() => old.memory.queues().length === queues.length);
  });

  it('keeps nothing else offline in an app that starts in the background', async () => {
    const { url } = await inMemory();
    const { broker } = await boot({ ...QUICK, url, startup: 'background', topology: { queues } });
    const subscription = await broker.subscribe('jobs', () => {});
    await broker.publish('jobs', 1);
    await counted(subscription, { acked: 1 });
    expect(broker.health().connections.map(({ state }) => state)).toEqual(['connected', 'connected']);
  });
});

describe('A connection that a stopping node closes with an internal error', () => {
  const { boot } = useApps();
  const CRASH = { replyCode: 541, replyText: 'INTERNAL_ERROR' };

  /** Has the server close the connection at the next `times` declarations of a queue that `matches`. */
  function crashAt(server, matches, times = 1) {
    let left = times;
    server.script['queue.declare'] = (call) =>
      matches(call.fields) && left-- > 0 ? call.link.send(0, 'connection.close', CRASH) : call.proceed();
  }

  it.each([
    [1, 'ok', 1],
    [Infinity, 'PUBLISH_REFUSED not-sent', 0],
  ])('fails a delayed publish only if that repeats (%d times)', async (times, expected, sent) => {
    const server = await scripted();
    const { broker } = await boot({ ...QUICK, url: server.url });
    crashAt(server, ({ queue }) => queue.startsWith('nest-delay'), times);

    expect(await fate(broker.publish('jobs', 1, { delay: 16 }))).toBe(expected);
    expect(server.received('basic.publish')).toHaveLength(sent);
  });

  it('costs an exclusive queue one connection, and not its place in the topology', async () => {
    const server = await scripted();
    const topology = { queues: [{ name: 'own', exclusive: true }] };
    const { broker, events } = await boot({ ...QUICK, url: server.url, topology });
    await broker.subscribe('jobs', () => {});
    crashAt(server, ({ queue }) => queue === 'own', 4);

    server.received('basic.consume')[0].link.cut();

    const [, { link }] = await server.waitFor('basic.consume', 2);
    await until(() =>
      server.received('queue.declare').some((call) => call.link === link && call.fields.exclusive),
    );
    expect(server.received('basic.consume')).toHaveLength(2);
    expect(ofType(events, 'topologyFailed')).toHaveLength(4);
  });
});
