import { describe, expect, it } from '@jest/globals';
import { fate, inMemory, ofType, proxyTo, QUICK } from '../support/faults.js';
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
