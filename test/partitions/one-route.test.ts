import { afterEach, describe, expect, it } from '@jest/globals';
import { Injectable } from '@nestjs/common';
import { Test } from '@nestjs/testing';
import { AmqpModule, Broker, PermanentError, Subscribe } from 'nestjs-amqp-broker';
import { AmqpTestKit } from 'nestjs-amqp-broker/testing';
import { useDashboards } from '../dashboard/setup.js';
import { describeDatabases, useDatabase } from '../database/setup.js';
import { inMemory } from '../support/faults.js';
import { deferred, until } from '../support/index.js';
import { range, useFleet } from './setup.js';

const ROUTE = { orderBy: ({ body }) => body.key, partitions: 4 };

function booksThat(handle, options = {}) {
  @Injectable()
  class Books {
    @Subscribe('entries', { ...ROUTE, ...options })
    book(body) {
      return handle(body);
    }
  }
  return Books;
}

describe('The test kit, on a route with partitions,', () => {
  let app;
  afterEach(() => app.close());

  async function start(handle) {
    const amqp = new AmqpTestKit();
    const imports = [AmqpModule.forRoot({ logger: false })];
    app = await amqp.attach(Test.createTestingModule({ imports, providers: [booksThat(handle)] })).compile();
    await app.init();
    return amqp;
  }

  it('delivers a message, and tells its outcome', async () => {
    const amqp = await start(({ key }) => key === 'bad' && Promise.reject(new PermanentError('Bad')));

    expect(await amqp.deliver('entries', { key: 'good' })).toMatchObject({ status: 'ack' });
    expect(await amqp.deliver('entries', { key: 'bad' })).toMatchObject({ status: 'park' });
    expect(amqp.parked('entries').map(({ body }) => body)).toEqual([{ key: 'bad' }]);
  });

  it('is idle only when the router, the partitions and the retries in place are done', async () => {
    const seen = [];
    const amqp = await start(({ n }) => seen.push(n) === 1 && Promise.reject(new Error('Once')));
    await Promise.all(range(5).map((n) => app.get(Broker).publish('entries', { key: 'a', n })));

    await amqp.idle();

    expect(seen).toEqual([0, 0, 1, 2, 3, 4]);
  });
});

describe('The page', () => {
  const { serve } = useDashboards(async () => (await inMemory()).url);

  it('counts what waits in the partitions as ready in their route', async () => {
    const gate = deferred();
    const { broker, api } = await serve({
      module: { providers: [booksThat(() => gate.promise, { prefetch: 1 })] },
    });
    try {
      for (const key of range(40)) await broker.publish('entries', { key });
      const rows = async () => (await api.get('overview')).last.queues;

      await until(async () => (await rows())[0].ready === 36);
      expect(await rows()).toHaveLength(1);
    } finally {
      gate.resolve();
    }
  });
});

describeDatabases(
  'The inbox on a route with partitions',
  (_, serverUrl) => {
    const db = useDatabase(serverUrl);

    it('rolls back a run that is retried in place, and skips a duplicate in another instance', async () => {
      const route = { inbox: true, retry: { delay: 5 } };
      const { instance, witness, queue, finished } = await useFleet(db, { route });
      const work = async ({ n }, { tx, attempt }) => {
        await db.write(tx, n);
        if (n === 0 && attempt === 1) throw new Error('Once');
      };
      const send = async (numbers) => {
        for (const n of numbers)
          await witness.send(queue, { key: 0, n }, { messageId: `id-${n}`, contentType: 'application/json' });
      };
      const first = await instance({ work });
      await send([0, 1]);
      await until(() => first.subscription.counts.acked === 2);
      await first.app.close();

      const { subscription } = await instance({ work });
      await send([1, 2]);

      await finished(3);
      await until(() => subscription.counts.acked === 2);
      expect([await db.work(), subscription.counts.duplicates]).toEqual([['0', '1', '2'], 1]);
    });
  },
  ['postgres'],
);
