import { setTimeout as sleep } from 'node:timers/promises';
import { describe, expect, it } from '@jest/globals';
import { Injectable } from '@nestjs/common';
import { PermanentError, Subscribe } from 'nestjs-amqp-broker';
import { partitionOf } from '../../lib/partitions/assignment.js';
import { describeBrokers } from '../support/app.js';
import { proxyTo } from '../support/faults.js';
import { until } from '../support/index.js';
import { range, untilAborted, useFleet } from './setup.js';

describeBrokers('A route with partitions', (apps) => {
  describe.each(['quorum', 'classic'])('on a %s queue', (type) => {
    it('keeps each key in order while instances come and go and handlers fail', async () => {
      const { instance, send, shared, ledger } = await useFleet(apps, {
        type,
        route: { retry: { delay: 5, factor: 1 }, prefetch: 10 },
      });
      const work = async ({ n }, { attempt }) => {
        await sleep(2);
        if (n % 7 === 3 && attempt === 1) throw new Error('Once');
      };
      const first = await instance({ work });
      await send(12, 10);
      const second = await instance({ work });
      await shared(first, second);
      await send(12, 10);
      await until(() => ledger.by.has(1));
      const third = await instance({ work });
      await send(12, 10);
      await first.app.close();
      await shared(second, third);
      await send(12, 10);

      await until(() => ledger.count === 480);
      expect(ledger.violations).toEqual([]);
      expect([...ledger.by.keys()].sort()).toEqual([0, 1, 2]);
      expect(second.broker.health().status).toBe('up');
      expect(second.events.findLast(({ type }) => type === 'partitionsChanged').partitions).toEqual(
        second.subscription.partitions,
      );
    });

    it('parks in one error queue, frees the key, and replays through the router', async () => {
      const { instance, send, ledger, queue } = await useFleet(apps, {
        type,
        route: { retry: { delay: 1, attempts: 2 } },
      });
      const seen = [];
      let broken = true;
      const work = ({ key, n }, message) => {
        seen.push(
          `${key}/${n} #${message.attempt} ${message.queue} ${message.routingKey} ${message.priority}`,
        );
        if (broken && key === 0 && n === 0) throw new Error('Broken');
      };
      const { broker, subscription } = await instance({ work });
      await send(1, 2, { priority: 7 });
      await until(() => subscription.counts.acked === 1);
      broken = false;

      expect(await broker.queue(queue).errors.replay()).toBe(1);

      await until(() => ledger.count === 2);
      expect(seen).toEqual(
        ['0/0 #1', '0/0 #2', '0/1 #1', '0/0 #1'].map((run) => `${run} ${queue} ${queue} 7`),
      );
      expect(subscription.counts).toMatchObject({ received: 3, retried: 1, parked: 1 });
    });
  });

  it('gives a single active consumer to a queue that topology lists without one', async () => {
    const { witness, queue, send } = await useFleet(apps);
    const handled = [];
    @Injectable()
    class Books {
      @Subscribe(queue, { orderBy: ({ body }) => body.key, partitions: 2 })
      book({ n }) {
        handled.push(n);
      }
    }
    await apps.boot({ topology: { queues: [{ name: queue, type: 'quorum' }] } }, { providers: [Books] });
    await send(1, 3);

    await until(() => handled.length === 3);
    await expect(witness.channel.get(queue)).rejects.toThrow('single active consumer');
  });

  it('takes over the partitions of an instance that is killed', async () => {
    const { instance, send, shared, ledger } = await useFleet(apps);
    const proxy = await proxyTo(await apps.url());
    const doomed = await instance({ work: untilAborted, options: { url: proxy.url, shutdownTimeout: 1 } });
    const survivor = await instance();
    await shared(doomed, survivor);
    await send(16, 5);
    await until(() => doomed.subscription.counts.pending > 0);

    proxy.refuse();
    proxy.cut();

    await until(() => ledger.count === 80);
    expect(ledger.violations).toEqual([]);
    expect(survivor.subscription.partitions).toEqual(range(4));
    expect(survivor.broker.instances()).toHaveLength(1);
  });

  it('leaves its partitions to the others while it is paused by itself', async () => {
    const { instance, send, shared, ledger } = await useFleet(apps);
    const [one, other] = [await instance(), await instance()];
    await shared(one, other);

    await one.subscription.pause();
    await send(16, 2);

    await until(() => ledger.count === 32);
    expect([one.subscription.partitions, [...ledger.by.keys()]]).toEqual([[], [1]]);
    await one.subscription.resume();
    await shared(one, other);
  });

  it('has one concurrency for all partitions, and starves none', async () => {
    const { instance, send } = await useFleet(apps, { route: { concurrency: 1 } });
    const gate = apps.gate();
    const started = [];
    const work = ({ n }) => (started.push(partitionOf(String(n), 4)) === 1 ? gate.promise : sleep(1));
    const { subscription } = await instance({ work, orderBy: ({ body }) => body.n });
    await send(1, 120);
    await until(() => subscription.counts.pending === 120);
    expect(started).toHaveLength(1);

    gate.resolve();

    await until(() => started.length >= 12);
    expect(new Set(started.slice(0, 12)).size).toBe(4);
  });

  it('fills a batch from several partitions, with one message of each key', async () => {
    const { witness, queue, send } = await useFleet(apps);
    const { broker } = await apps.boot();
    const batches = [];
    const route = { orderBy: ({ body }) => body.key, partitions: 4, batch: { size: 8, wait: 600_000 } };
    await broker.subscribe(queue, (bodies) => void batches.push(bodies), route);
    await send(8, 3);

    await until(() => batches.length === 3);
    expect(batches.map((batch) => batch.map(({ n }) => n))).toEqual(range(3).map((n) => Array(8).fill(n)));
    expect(await witness.depth(queue)).toBe(0);
  });

  it('parks what cannot be read, and passes a rejected message to the dead-letter exchange of the route', async () => {
    const dead = await (await apps.peer()).declareQueue('dead');
    const listed = { deadLetterExchange: '', deadLetterRoutingKey: dead };
    const { instance, send, witness, queue } = await useFleet(apps, { listed });
    const { subscription } = await instance({ work: (_, message) => message.reject() });
    witness.channel.sendToQueue(queue, Buffer.from('{'), { contentType: 'application/json' });
    await send(1, 1);

    await until(() => subscription.counts.parked + subscription.counts.rejected === 2);
    expect((await witness.take(dead, 1)).map(({ content }) => String(content))).toEqual(['{"key":0,"n":0}']);
    expect((await witness.take(`${queue}.error`, 1))[0].properties.headers['error-name']).toBe('DecodeError');
  });

  it('declares a partition again that was deleted, and loses nothing that came after', async () => {
    const { instance, send, ledger, witness, queue } = await useFleet(apps, { partitions: 2 });
    await instance();
    await witness.channel.deleteQueue(`${queue}.partition.1`);
    await send(8, 5);

    await until(() => ledger.count === 40);
    expect(ledger.violations).toEqual([]);
  });

  it('parks a message that kills its process, and no neighbour', async () => {
    const { instance, send, ledger, witness, queue } = await useFleet(apps, {
      partitions: 2,
      route: { maxDeliveries: 4 },
    });
    const isPoison = ({ key, n }) => key === 0 && n === 1;
    const parked = () => witness.depth(`${queue}.error`).catch(() => 0);
    ledger.finish({ key: 0, n: 1 });
    await (await instance()).app.close();
    await send(4, 6);
    for (let crashed = true; crashed;) {
      const proxy = await proxyTo(await apps.url());
      crashed = false;
      const work = (body) => {
        if (isPoison(body) && !crashed) {
          crashed = true;
          proxy.refuse();
          proxy.cut();
        }
        if (crashed) throw new PermanentError('The process has died.');
      };
      const life = instance({
        work,
        options: { url: proxy.url, shutdownTimeout: 1, startupTimeout: 2000 },
      }).catch(() => {});
      await until(async () => crashed || (ledger.count === 24 && (await parked()) > 0));
      await (await life)?.app.close();
    }

    expect((await witness.drain(`${queue}.error`)).map(({ content }) => String(content))).toEqual([
      '{"key":0,"n":1}',
    ]);
    expect(ledger.violations).toEqual([]);
  });

  describe('stops the start', () => {
    it('on a queue that exists without a single active consumer', async () => {
      const { instance, witness, queue } = await useFleet(apps);
      await witness.channel.assertQueue(queue, { arguments: { 'x-queue-type': 'quorum' } });
      const { broker } = await apps.boot();
      await expect(broker.subscribe(queue, () => {}, { orderBy: () => 1, partitions: 2 })).rejects.toThrow(
        /exists without a single active consumer.*move its messages/,
      );
      await expect(instance()).rejects.toThrow('exists without a single active consumer');
    });

    it('with another number of partitions, until the old ones are empty and unused', async () => {
      const { instance, send, ledger, witness, queue } = await useFleet(apps);
      const gate = apps.gate();
      const old = await instance({ work: () => gate.promise });
      await send(8, 2);
      await until(() => old.subscription.counts.pending === 16);
      await expect(instance({ partitions: 2 })).rejects.toThrow(/has 4 partitions.*asks for 2.*\.router/);
      gate.resolve();
      await until(() => old.subscription.counts.acked === 16);
      await old.app.close();
      await send(8, 2);

      const { subscription } = await until(() => instance({ partitions: 2 }));

      await until(() => ledger.count === 32);
      expect([subscription.partitions, ledger.violations]).toEqual([[0, 1], []]);
      await expect((await apps.peer()).depth(`${queue}.partition.2`)).rejects.toThrow('NOT_FOUND');
      expect(await witness.depth(queue)).toBe(0);
    });

    it.each([
      [{ orderBy: undefined }, 'it needs orderBy'],
      [{ exclusive: true }, 'a lasting classic or quorum queue'],
      [{ partitions: 0 }, 'partitions'],
      [{ retry: { delay: 600_000 } }, 'half of the consumer timeout'],
    ])('with %j', async (route, why) => {
      const { instance } = await useFleet(apps);
      await expect(instance(route)).rejects.toThrow(why);
    });
  });
});
