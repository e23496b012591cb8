import { expect, it } from '@jest/globals';
import { deferred, until } from '../support/index.js';
import { typeorm } from './clients.js';
import { describeDatabases, heldUntil, QUICK_RETRY, settled, useDatabase } from './setup.js';

describeDatabases('TypeORM', (_dialect, serverUrl) => {
  const db = useDatabase(serverUrl, typeorm, { reuse: true });

  it('has a QueryRunner stand for the transaction that it is in at the call', async () => {
    const { broker } = await db.boot({}, { relay: false });
    const outbox = db.client.root.createQueryRunner();
    await expect(broker.publish('q', 1, { outbox })).rejects.toMatchObject({ code: 'NO_TRANSACTION' });
    await outbox.startTransaction();
    await broker.publish('q', 2, { outbox });
    const next = deferred();
    const late = broker.publish('q', 3, { ...heldUntil(next.promise), outbox });
    await outbox.commitTransaction();
    await outbox.startTransaction();
    next.resolve();
    await expect(late).rejects.toMatchObject({ code: 'NO_TRANSACTION' });
    await outbox.commitTransaction();
    await outbox.release();
    expect(await db.count('amqp_outbox')).toBe(1);
  });

  it('keeps a slow publish out of a savepoint that has begun since its call', async () => {
    const { broker } = await db.boot({}, { relay: false });
    await db.client.transaction(async (outbox) => {
      const inSavepoint = deferred();
      const publishing = broker.publish('q', 1, { ...heldUntil(inSavepoint.promise), outbox });
      const undone = outbox.transaction(async (inner) => {
        inSavepoint.resolve();
        for (const name of 'abcdefgh') await db.write(inner, name);
        throw new Error('undone');
      });
      await Promise.all([publishing, expect(undone).rejects.toThrow('undone')]);
    });
    expect(await db.count('amqp_outbox')).toBe(1);
  });

  it.each(['returns', 'throws'])(
    'retries a handler that leaves a nested transaction open and %s',
    async (end) => {
      const { broker } = await db.boot();
      const queue = (await db.peer()).queueName();
      const handler = async (_, { tx, attempt }) => {
        await db.write(tx, `attempt ${attempt}`);
        if (attempt > 1) return;
        await tx.queryRunner.startTransaction();
        if (end === 'throws') throw new Error('no');
      };
      const subscription = await broker.subscribe(queue, handler, { inbox: true, retry: QUICK_RETRY });
      await broker.publish(queue, 1);
      await settled(subscription, { acked: 1, retried: 1, duplicates: 0 });
      expect(await db.work()).toEqual(['attempt 2']);
    },
  );

  it('parks a message whose handler commits through the QueryRunner, and returns', async () => {
    const { broker, logs } = await db.boot();
    const queue = (await db.peer()).queueName();
    const subscription = await broker.subscribe(
      queue,
      (_, { tx }: any) => tx.queryRunner.commitTransaction(),
      { inbox: true },
    );
    await broker.publish(queue, 1);
    await settled(subscription, { parked: 1, acked: 0 });
    await until(() => logs.join('\n').includes('transaction early'));
  });

  it('warns of typeorm-transactional without its settings', async () => {
    const client = await db.connect();
    client.root['@transactional/data-source'] = 'default';
    const { broker, logs } = await db.boot({}, {}, {}, client);
    await broker.subscribe((await db.peer()).queueName(), () => {}, { inbox: true });
    expect(logs.join('\n')).toMatch(/warn: .*typeorm-transactional.*runInTransaction/);
  });
});
