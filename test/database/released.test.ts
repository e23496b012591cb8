// Today's code and version 0.2.0 on the same tables.
import { readFileSync } from 'node:fs';
import { beforeAll, expect, it } from '@jest/globals';
import { deferred, until } from '../support/index.js';
import { loadReleased } from '../support/released.js';
import { bodiesOf, describeDatabases, heldUntil, range, settled, useDatabase } from './setup.js';

describeDatabases('beside the released version', (dialect, serverUrl) => {
  const db = useDatabase(serverUrl);
  let library, adapters;
  beforeAll(async () => {
    library = await loadReleased();
    adapters = await loadReleased('database');
  });

  async function bootReleased(settings = {}) {
    const { root } = await db.connect();
    const adapter = dialect === 'postgres' ? adapters.pgDatabase : adapters.mysql2Database;
    return db.bootWith({ database: adapter(root, { pollInterval: 50, ...settings }) }, {}, library);
  }
  const store = (broker, route, body, options = {}) =>
    db.client.transaction((outbox) => broker.publish(route, body, { ...options, outbox }));
  const complaints = ({ logs }) => logs.filter((line) => !line.startsWith('log'));

  it('each starts after the other, and sends the rows of the other', async () => {
    const peer = await db.peer();
    const queue = await peer.declareQueue();
    const old = await bootReleased({ relay: false });
    await store(old.broker, queue, 1, { outboxKey: 'k' });
    const current = await db.boot();
    await db.drained();
    await current.app.close();

    const writer = await db.boot({}, { relay: false });
    await store(writer.broker, queue, 2, { outboxKey: 'k' });
    const later = await bootReleased();
    await db.drained();
    expect(bodiesOf(await peer.drain(queue))).toEqual([1, 2]);
    expect([old, current, writer, later].flatMap(complaints)).toEqual([]);
  });

  it.each([true, { key: ({ body }) => body }])(
    'each skips the ids of the other, with inbox: %j',
    async (inbox) => {
      const queue = (await db.peer()).queueName();
      const [old, current] = [await bootReleased(), await db.boot()];
      for (const [index, { broker }] of [old, current, old].entries()) {
        const subscription = await broker.subscribe(queue, (n, { tx }) => db.write(tx, n), { inbox });
        for (const n of range(index + 1)) await broker.publish(queue, n, { messageId: String(n) });
        await settled(subscription, { acked: index + 1 });
        await subscription.stop();
      }
      expect(await db.work()).toEqual(['0', '1', '2']);
    },
  );

  it('each waits for the key that the other holds', async () => {
    const peer = await db.peer();
    const queue = await peer.declareQueue();
    const [old, current] = [await bootReleased(), await db.boot()];
    for (const [first, second] of [
      [old, current],
      [current, old],
    ]) {
      const [stored, commit] = [deferred(), db.gate()];
      const holding = db.client.transaction(async (outbox) => {
        await first.broker.publish(queue, 1, { outbox, outboxKey: 'k' });
        stored.resolve();
        await commit.promise;
      });
      await stored.promise;
      const waiting = store(second.broker, queue, 2, { outboxKey: 'k' });
      await db.blocked();
      commit.resolve();
      await Promise.all([holding, waiting]);
      expect(bodiesOf(await peer.take(queue, 2))).toEqual([1, 2]);
    }
  });

  it('works on the old tables with migrate: false, and says once which SQL adds the new ones', async () => {
    const run = async (script) => {
      for (const statement of script.split(';').filter((text) => text.trim()))
        await db.witness.query(statement);
    };
    await run(readFileSync(new URL(`./format-1/${dialect}.sql`, import.meta.url), 'utf8'));
    const queue = (await db.peer()).queueName();
    const app = await db.boot({}, { migrate: false });
    const subscription = await app.broker.subscribe(queue, (n, { tx }) => db.write(tx, n), { inbox: true });
    await store(app.broker, queue, 1, { outboxKey: 'k', messageId: 'a' });
    await store(app.broker, queue, 1, { ...heldUntil(Promise.resolve()), outboxKey: 'k', messageId: 'a' });
    await settled(subscription, { acked: 2, duplicates: 1 });
    await until(async () => (await db.count('amqp_outbox')) === 0);
    expect(complaints(app)).toEqual([expect.stringContaining('CREATE TABLE')]);

    await run(/which is: (.*)/.exec(complaints(app)[0])![1]);
    expect(complaints(await db.boot({}, { migrate: false }))).toEqual([]);
    expect(complaints(await bootReleased({ migrate: false }))).toEqual([]);
  });
});
