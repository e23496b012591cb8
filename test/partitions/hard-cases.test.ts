import { setTimeout as sleep } from 'node:timers/promises';
import { beforeEach, describe, expect, it } from '@jest/globals';
import { Injectable } from '@nestjs/common';
import { decode, deduplicate, parse, Subscribe } from 'nestjs-amqp-broker';
import { describeBrokers, useApps } from '../support/app.js';
import { inMemory, ofType } from '../support/faults.js';
import { until } from '../support/index.js';
import { range, schemaOf, untilAborted, useFleet } from './setup.js';

describeBrokers('Partitions keep their order', (apps) => {
  it('when more instances than partitions start at the same moment', async () => {
    const { instance, send, shared, finished } = await useFleet(apps, { partitions: 3 });
    const all = await Promise.all(range(5).map(() => instance()));
    await shared(...all);
    await send(9, 5);

    await finished(45);
    expect(all.map(({ broker }) => broker.health().status)).toEqual(Array(5).fill('up'));
  });

  it.each([{}, { everywhere: true }])('when a handler calls pause(%j)', async (options) => {
    const { instance, send, finished } = await useFleet(apps);
    const paused = apps.gate();
    const work = ({ key, n }) => key === 0 && n === 2 && subscription.pause(options).then(paused.resolve);
    const { subscription } = await instance({ work });
    await send(8, 10);
    await paused.promise;
    expect(subscription.state).toBe('paused');

    await subscription.resume(options);

    await finished(80);
  });

  it('through more pauses than a message may come back, with a backlog before the router', async () => {
    const { instance, send, finished } = await useFleet(apps, { partitions: 2 });
    const gate = apps.gate();
    const { subscription } = await instance({
      schema: schemaOf((value) => gate.promise.then(() => ({ value }))),
    });
    await send(3, 10);
    for (const _ of range(25)) {
      await subscription.pause();
      await subscription.resume();
      // This wait lets deliveries arrive. No check depends on it.
      await sleep(10);
    }

    gate.resolve();

    await finished(30);
  });

  it('through deploys that lower the prefetch', async () => {
    const { instance, send, finished, ledger } = await useFleet(apps, { partitions: 2 });
    let running;
    for (const prefetch of [40, 4, 2, 10]) {
      await running?.app.close();
      running = await instance({ prefetch, work: () => sleep(5) });
      const before = ledger.count;
      await send(2, 30);
      await until(() => ledger.count > before);
    }

    await finished(240);
  });

  /** An instance whose whole prefetch has been delivered before, and waits behind one handler. */
  async function fullOfRedelivered() {
    const fleet = await useFleet(apps, { partitions: 2 });
    const gate = apps.gate();
    const settings = { prefetch: 3, work: () => gate.promise, options: { shutdownTimeout: 50 } };
    const first = await fleet.instance(settings);
    await fleet.send(1, 6);
    await until(() => first.subscription.counts.pending === 3);
    await first.app.close();
    const second = await fleet.instance(settings);
    await until(() => second.subscription.counts.pending === 3);
    return { ...second, gate };
  }

  it('and say so when a paused instance has to keep one for that', async () => {
    const { subscription, logs } = await fullOfRedelivered();
    await subscription.pause();
    await until(() => logs.some((line) => /is paused .* but keeps the partition/.test(line)));
    expect(subscription.counts.pending).toBe(3);
  });

  it('or warn when redelivered messages are taken back once more', async () => {
    const { subscription, logs } = await fullOfRedelivered();
    expect(logs.join('\n')).not.toContain('once more');
    await subscription.feed.sessions.find(({ unsettled }) => unsettled.size > 0).channel.close();
    expect(logs.join('\n')).toMatch(/gone back to the partition .* once more/);
  });

  it('or warn when a clean stop has to give redelivered messages back once more', async () => {
    const { app, logs } = await fullOfRedelivered();
    await app.close();
    expect(logs.join('\n')).toMatch(/gone back to the partition .* once more/);
  });

  it('with a priority on a later message', async () => {
    const { instance, send, finished, witness, queue } = await useFleet(apps, { partitions: 1 });
    const gate = apps.gate();
    await instance({ prefetch: 1, work: () => gate.promise });
    await send(1, 4);
    await until(async () => (await witness.depth(`${queue}.partition.0`)) === 3);
    await send(1, 1, { priority: 9 });
    await until(async () => (await witness.depth(`${queue}.partition.0`)) === 4);

    gate.resolve();

    await finished(5);
  });

  it('with a schema that is asynchronous, and fails for a moment', async () => {
    let calls = 0;
    const schema = schemaOf(async (value) => {
      const call = ++calls;
      await sleep(call % 4);
      if (call % 37 === 5) throw new Error('The registry is away');
      return { value };
    });
    const { instance, send, shared, finished } = await useFleet(apps, {
      route: { schema, retry: { delay: 5, factor: 1 } },
    });
    await shared(await instance(), await instance());
    await send(6, 10);

    await finished(60);
  });

  it('with deduplicate() before the key is read', async () => {
    const basePipeline = [deduplicate(), decode(), parse()];
    const { instance, witness, queue, finished } = await useFleet(apps, { route: { basePipeline } });
    const { subscription } = await instance();
    for (const n of [0, 1, 1, 2])
      await witness.send(queue, { key: 0, n }, { messageId: `id-${n}`, contentType: 'application/json' });

    await finished(3);
    await until(() => subscription.counts.duplicates === 1);
  });

  it('while the breaker opens, probes and closes', async () => {
    const route = {
      circuitBreaker: { failures: 2, cooldown: 20 },
      retry: { delay: 5, factor: 1, attempts: 100 },
    };
    const { instance, send, finished } = await useFleet(apps, { route });
    let broken = true;
    const { events, broker } = await instance({ work: () => broken && Promise.reject(new Error('Down')) });
    await send(8, 10);
    await until(() => ofType(events, 'circuitOpened').length >= 3);

    broken = false;

    await finished(80);
    await until(() => broker.health().status === 'up');
    expect(ofType(events, 'circuitClosed')).toHaveLength(1);
  });

  it('across several handlers of one queue, under naming', async () => {
    const { witness, queue, ledger, finished } = await useFleet(apps);
    const exchange = witness.exchangeName();
    const route = { exchange: 'bank', partitions: 4, orderBy: ({ body }) => body.key };
    const handle = ledger.handler(0, ({ n }) => sleep(n % 3));
    const seen = new Set();
    @Injectable()
    class Books {
      @Subscribe('entries', { ...route, routingKey: 'credit' })
      credit(body) {
        seen.add(`credit ${body.n % 2}`);
        return handle(body);
      }
      @Subscribe('entries', { ...route, routingKey: 'debit' })
      debit(body) {
        seen.add(`debit ${body.n % 2}`);
        return handle(body);
      }
    }
    witness.trackExchanges(`${queue}.nest-instances`);
    const naming = (name) => ({ entries: queue, bank: exchange })[name] ?? `${queue}.${name}`;
    const start = () => apps.boot({ naming }, { providers: [Books] });
    const [{ broker }] = [await start(), await start()];
    await until(() => broker.subscription('entries').partitions.length === 2);
    for (const n of range(10))
      for (const key of range(6))
        witness.channel.publish(
          exchange,
          n % 2 ? 'debit' : 'credit',
          Buffer.from(JSON.stringify({ key, n })),
          {
            contentType: 'application/json',
          },
        );

    await finished(60);
    expect([...seen].sort()).toEqual(['credit 0', 'debit 1']);
    await witness.channel.checkExchange(`${queue}.nest-instances`);
  });

  it('after a partition was deleted while no instance ran', async () => {
    const { instance, send, finished, witness, queue } = await useFleet(apps);
    await (await instance()).app.close();
    await witness.send(`${queue}.partition.0`, { key: 'left', n: 0 }, { contentType: 'application/json' });
    await witness.channel.deleteQueue(`${queue}.partition.1`);

    await instance();
    await send(8, 2);

    await finished(17);
  });

  it('by refusing another number while an instance with the old number is only paused', async () => {
    const { instance } = await useFleet(apps);
    const old = await instance();
    await old.subscription.pause();

    await expect(instance({ partitions: 2 })).rejects.toThrow(/has 4 partitions.*asks for 2/);
  });
});

describeBrokers('A message that passes a partition', (apps) => {
  it('keeps its userId and its expiration', async () => {
    const { instance, send } = await useFleet(apps);
    const seen = [];
    await instance({ work: (_, { userId, expiration }) => void seen.push({ userId, expiration }) });
    await send(1, 1, { userId: 'guest', expiration: '600000' });

    await until(() => seen.length === 1);
    expect(seen).toEqual([{ userId: 'guest', expiration: '600000' }]);
  });

  it('is not run once its expiration has passed', async () => {
    const { instance, send, witness, queue, ledger } = await useFleet(apps, { partitions: 1 });
    const gate = apps.gate();
    const { subscription } = await instance({ work: () => gate.promise, prefetch: 1 });
    await send(1, 1);
    await until(() => subscription.counts.pending === 1);
    await send(1, 1, { expiration: '1000' });
    await until(async () => (await witness.depth(`${queue}.partition.0`)) === 1);
    await until(async () => (await witness.depth(`${queue}.partition.0`)) === 0);

    gate.resolve();

    await until(() => subscription.counts.acked === 1);
    expect([ledger.count, subscription.counts.received]).toEqual([1, 1]);
  });
});

describe('Partitions, in memory,', () => {
  let broker;
  const apps = useApps(() => broker.url);
  beforeEach(async () => {
    broker = await inMemory();
  });

  it('say that a limit of their queue does not reach them', async () => {
    const { instance } = await useFleet(apps, { listed: { messageTtl: 60_000 } });
    expect((await instance()).logs).toContainEqual(expect.stringMatching(/^warn: .* has x-message-ttl, but/));
  });

  it('give back in order what a consumer timeout has taken from a handler', async () => {
    const { instance, send, finished } = await useFleet(apps, {
      partitions: 1,
      listed: { consumerTimeout: 600 },
    });
    let hangs = true;
    const work = (body, message) => {
      if (!hangs) return;
      hangs = false;
      return untilAborted(body, message);
    };
    await instance({ work, retry: false });
    await send(1, 5);

    await finished(5);
  });

  it('take health down while a schema keeps the router from the next key', async () => {
    const { instance, send, finished } = await useFleet(apps);
    const gate = apps.gate();
    const { broker: app, logs } = await instance({
      schema: schemaOf((value) => gate.promise.then(() => ({ value }))),
    });
    await send(1, 2);

    await until(() => app.health().status === 'down');
    expect(app.health().subscriptions[0].reason).toContain('before orderBy has not answered');
    expect(logs).toContainEqual(expect.stringContaining('no message reaches a partition'));
    gate.resolve();

    await finished(2);
    await until(() => app.health().status === 'up');
  });

  it('let an app shut down during an alarm, and lose nothing', async () => {
    const { instance, send, finished } = await useFleet(apps);
    await (await instance()).app.close();
    await send(8, 5);
    const gate = apps.gate();
    const schema = schemaOf((value) => gate.promise.then(() => ({ value })));
    const { app } = await instance({ schema, options: { shutdownTimeout: 500 } });
    broker.memory.block();
    gate.resolve();
    await sleep(50);

    await app.close();
    broker.memory.unblock();

    await instance();
    await finished(40);
  });
});
