import { beforeEach, describe, expect, it } from '@jest/globals';
import { describeBrokers, useApps } from '../support/app.js';
import { inMemory, proxyTo, QUICK } from '../support/faults.js';
import { until } from '../support/index.js';
import { range, schemaOf, useFleet } from './setup.js';

const JSON_TYPE = { contentType: 'application/json' };

/** Takes all that a queue holds and gives it back, as a router does that is restarted. */
async function giveBack({ connection }, queue, count, times) {
  for (const _ of range(times)) {
    const channel = await connection.createChannel();
    let received = 0;
    await channel.consume(queue, () => received++);
    await until(() => received === count, `${count} deliveries`);
    await channel.close();
  }
}

/** Keeps the instance behind `proxy` away, and waits until the broker has dropped its four partitions' consumers. */
async function cutOff(proxy, witness, queue) {
  proxy.refuse();
  proxy.cut();
  for (const n of range(4))
    await until(async () => (await witness.consumerCount(`${queue}.partition.${n}`)) === 0);
}

describeBrokers('The router', (apps) => {
  it('loses no message and no key, however often routers have given them back', async () => {
    const { instance, send, finished, witness, queue } = await useFleet(apps);
    await (await instance()).app.close();
    await send(2, 4);
    await giveBack(witness, queue, 8, 23);

    const { subscription, broker } = await instance({
      work: ({ n }, { attempt }) => {
        if (n === 0 && attempt === 1) throw new Error('Once');
      },
      retry: { delay: 50 },
    });

    await finished(8);
    expect([subscription.counts.parked, broker.health().status]).toEqual([0, 'up']);
  });

  it('parks the message whose key crashes it, and keeps its neighbours in order', async () => {
    const { instance, send, finished, witness, queue } = await useFleet(apps, {
      route: { maxDeliveries: 4 },
    });
    await (await instance()).app.close();
    await send(1, 3);
    await witness.send(queue, { poison: true }, JSON_TYPE);
    await send(1, 3);
    const proxy = await proxyTo(await apps.url());
    let started;
    const schema = schemaOf(async (value) => {
      await until(() => started);
      if (!value.poison) return { value };
      // The process dies: it loses its links, and never gets further with this message.
      proxy.cut();
      return new Promise(() => {});
    });

    started = await instance({ schema, options: { url: proxy.url } });

    await until(() => started.subscription.counts.parked >= 1);
    await finished(6);
    const [parked] = await witness.take(`${queue}.error`, 1);
    expect(JSON.parse(parked.content.toString())).toEqual({ poison: true });
    expect(parked.properties.headers['error-message']).toContain('what stops the router');
  });

  it('holds later messages while a schema is away, for as long as retry says', async () => {
    const { instance, send, finished } = await useFleet(apps);
    let failures = 6;
    const schema = schemaOf((value) => (failures-- > 0 ? Promise.reject(new Error('Away')) : { value }));
    const { subscription } = await instance({ schema, retry: { attempts: 7, delay: 1, factor: 1 } });
    await send(3, 3);

    await finished(9);
    expect(subscription.counts).toMatchObject({ retried: 0, parked: 0 });
  });

  it('parks a message whose key it cannot find, and a replay runs it', async () => {
    const { instance, send, finished, ledger, queue } = await useFleet(apps);
    let failures = 2;
    const schema = schemaOf((value) => (failures-- > 0 ? Promise.reject(new Error('Away')) : { value }));
    const { broker, events } = await instance({ schema, retry: { attempts: 2, delay: 1 } });
    await send(1, 1);

    const { error } = await until(() => events.find(({ type }) => type === 'parked'));
    expect(error).toMatchObject({ code: 'NO_ORDER_KEY', message: expect.stringMatching(/2 time.*Away/) });
    expect(ledger.count).toBe(0);
    await broker.queue(queue).errors.replay();
    await finished(1);
  });

  it('parks what its schema has turned away, although the schema of the partition takes it', async () => {
    const { instance, send, ledger } = await useFleet(apps);
    let refusals = 1;
    const schema = schemaOf((value) => (refusals-- > 0 ? { issues: [{ message: 'Too new' }] } : { value }));
    const { events } = await instance({ schema });
    await send(1, 1);

    const { error, message } = await until(() => events.find(({ type }) => type === 'parked'));
    expect(error.code).toBe('NO_ORDER_KEY');
    expect(message.headers).not.toHaveProperty('retry-unrouted');
    expect(ledger.count).toBe(0);
  });

  it("parks an invalid body with its schema's own error", async () => {
    const { instance, send } = await useFleet(apps);
    const { events } = await instance({ schema: schemaOf(() => ({ issues: [{ message: 'Invalid' }] })) });
    await send(1, 1);

    const { error } = await until(() => events.find(({ type }) => type === 'parked'));
    expect(error.name).toBe('ValidationError');
  });

  it('parks a message at once when orderBy throws, and holds up no other', async () => {
    const { instance, send, finished, witness, queue } = await useFleet(apps, { partitions: 1 });
    const { events } = await instance({
      orderBy: ({ body }) => body.key.toFixed(),
      retry: { delay: 60_000, factor: 1 },
    });
    await witness.send(queue, {}, JSON_TYPE);
    await send(2, 2);

    await finished(4);
    const { error } = await until(() => events.find(({ type }) => type === 'parked'));
    expect(error).toMatchObject({ code: 'NO_ORDER_KEY', message: expect.stringContaining('toFixed') });
  });

  it('keeps what a plug has thrown out of the log, and does not outwait the consumer timeout', async () => {
    const { instance, send } = await useFleet(apps);
    const schema = schemaOf(() => Promise.reject({ card: '4111-secret' }));
    const { subscription, logs } = await instance({ schema, retry: { delay: 3_600_000, inPlace: false } });
    await send(1, 1);

    await until(() => subscription.counts.parked === 1);
    expect(logs.join('\n')).toMatch(/has failed 1 time/);
    expect(logs.join('\n')).not.toContain('4111-secret');
  });

  it('does not take a clean stop for a crash of the message that it was reading', async () => {
    const { instance, send, finished, witness, queue } = await useFleet(apps);
    await (await instance()).app.close();
    await send(1, 2);
    await giveBack(witness, queue, 2, 10);
    const reading = apps.gate();
    const stopped = await instance({ schema: schemaOf(() => new Promise(reading.resolve)) });
    await reading.promise;

    await stopped.app.close();

    await instance();
    await finished(2);
  });

  it('does not let a sender have a message parked', async () => {
    const { instance, send, finished } = await useFleet(apps);
    await instance();
    await send(1, 1, { headers: { 'retry-unrouted': 'Park me' } });
    await finished(1);
  });

  it('shares its quorum queue with an app that lists only the single active consumer', async () => {
    const { instance, queue, finished } = await useFleet(apps);
    const { logs } = await instance();
    const queues = [{ name: queue, type: 'quorum', singleActiveConsumer: true }];

    const { broker } = await apps.boot({ topology: { queues } });
    await broker.publish(queue, { key: 0, n: 0 });

    await finished(1);
    expect(logs.join('\n')).not.toContain('lacks arguments');
  });

  it('gives its quorum queue and the partitions the arguments for a quick and safe hand-over', async () => {
    const { instance, witness, queue } = await useFleet(apps);
    await instance();
    const args = {
      'x-queue-type': 'quorum',
      'x-single-active-consumer': true,
      'x-delivery-limit': 2147483647,
      'x-consumer-disconnected-timeout': 5000,
    };
    const partition = { arguments: { ...args, 'x-overflow': 'reject-publish' } };

    await expect(witness.channel.assertQueue(queue, { arguments: args })).resolves.toBeDefined();
    await expect(witness.channel.assertQueue(`${queue}.partition.0`, partition)).resolves.toBeDefined();
  });

  it('waits while instances run with two numbers of partitions, and both say so', async () => {
    const { instance, send, finished, witness, queue } = await useFleet(apps);
    const proxy = await proxyTo(await apps.url());
    const old = await instance({ options: { url: proxy.url } });
    await cutOff(proxy, witness, queue);
    const wrong = await instance({ partitions: 2 });

    proxy.accept();

    for (const { broker, logs } of [old, wrong]) {
      await until(() => broker.health().subscriptions[0].reason?.includes('another instance runs with'));
      expect(broker.health().status).toBe('down');
      expect(logs).toContainEqual(expect.stringContaining('stop the instances that have the wrong number'));
    }
    await until(async () => (await witness.consumerCount(queue)) === 0);
    await send(8, 3);
    await wrong.app.close();
    await finished(24);
    await until(() => old.broker.health().status === 'up');
  });
});

describe('The router, in memory,', () => {
  let broker;
  const apps = useApps(() => broker.url);
  beforeEach(async () => {
    broker = await inMemory();
  });

  it('says what a quorum queue that was listed without its arguments can do', async () => {
    const { instance } = await useFleet(apps, { listed: { type: 'quorum' } });
    expect((await instance()).logs).toContainEqual(
      expect.stringMatching(/^warn: .* it drops the messages .* waits a minute/),
    );
  });

  it('says that a queue with no delivery limit reorders on RabbitMQ 3', async () => {
    broker = await inMemory({ version: '3.10' });
    const { instance } = await useFleet(apps, { listed: { type: 'quorum' } });
    expect((await instance()).logs).toContainEqual(expect.stringContaining('behind later ones'));
  });

  it('names a partition that an instance with a higher number has left messages in', async () => {
    const { instance, witness, queue } = await useFleet(apps);
    const proxy = await proxyTo(broker.url);
    const old = await instance({ options: { url: proxy.url } });
    const reason = () => old.broker.health().subscriptions[0].reason;
    await cutOff(proxy, witness, queue);
    const wrong = await instance({ partitions: 8 });
    proxy.accept();
    await until(
      async () => reason()?.includes('another instance') && (await witness.consumerCount(queue)) === 0,
    );
    await wrong.subscription.pause({ everywhere: true });
    await until(async () => (await witness.consumerCount(`${queue}.partition.7`)) === 0);
    await witness.send(`${queue}.partition.7`, { key: 0, n: 0 }, JSON_TYPE);

    await wrong.app.close();
    await old.subscription.resume({ everywhere: true });

    await until(() => reason()?.includes('does not read that partition'));
    expect(old.broker.health().status).toBe('down');
    await witness.channel.purgeQueue(`${queue}.partition.7`);
    await until(() => old.broker.health().status === 'up');
  });

  it('waits for an instance with another number until that has finished its handlers', async () => {
    const { instance, send, finished, witness, queue } = await useFleet(apps);
    const proxy = await proxyTo(broker.url);
    const old = await instance({ options: { url: proxy.url } });
    const reason = () => old.broker.health().subscriptions[0].reason;
    await cutOff(proxy, witness, queue);
    const gate = apps.gate();
    const wrong = await instance({ partitions: 3, work: () => gate.promise });
    await send(8, 1);
    await until(() => wrong.subscription.counts.pending === 8);
    proxy.accept();
    await until(() => reason()?.includes('another instance'));

    const stopping = wrong.app.close();

    await until(() =>
      old.broker.instances().some(({ subscriptions }) => subscriptions[0].state === 'stopped'),
    );
    expect(reason()).toContain('another instance');
    await send(8, 1);
    gate.resolve();
    await stopping;
    await finished(16);
  });

  it('is named in health while it is paused', async () => {
    const { instance, queue } = await useFleet(apps);
    const { broker: app } = await instance();

    await app.runtime.fleet.setPaused(`${queue}.router`, true);

    expect(app.health().subscriptions[0].reason).toBe(
      `its router "${queue}.router" is paused for all instances`,
    );
  });

  it('names a partition that does not confirm, and starts again on a new channel', async () => {
    const { instance, send, ledger } = await useFleet(apps, { partitions: 1 });
    const {
      subscription,
      logs,
      broker: app,
    } = await instance({ options: { ...QUICK, connection: { answerTimeout: 5000 } } });
    const { channel } = subscription.feed.router.consumer.current;
    channel.write = () => {};
    await send(1, 3);

    await until(() => ledger.count === 3);
    expect(ledger.violations).toEqual([]);
    expect(logs).toContainEqual(expect.stringMatching(/partition\.0" does not confirm messages/));
    await until(() => app.health().status === 'up');
  });
});
