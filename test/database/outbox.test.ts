import { expect, it } from '@jest/globals';
import { Field, type Message } from 'nestjs-amqp-broker';
import { z } from 'zod';
import { MemoryBroker } from '../../lib/memory/memory-broker.js';
import { deferred, rabbitUrl, startProxy, until } from '../support/index.js';
import { bodiesOf as bodies, describeDatabases, range, useDatabase } from './setup.js';

describeDatabases('the outbox', (_dialect, serverUrl) => {
  const db = useDatabase(serverUrl);
  const store = (broker, route, body, options = {}) =>
    db.client.transaction((tx) => broker.publish(route, body, { ...options, outbox: tx }));

  /** A transaction that has published, and commits when it is told to. */
  function openTransaction(broker, route, body, options = {}) {
    const [stored, commit] = [deferred(), deferred()];
    const ended = db.client.transaction(async (tx) => {
      await broker.publish(route, body, { ...options, outbox: tx });
      stored.resolve();
      await commit.promise;
    });
    return {
      stored: stored.promise,
      commit() {
        commit.resolve();
        return ended;
      },
    };
  }

  it('sends the same bytes, properties and header types as a direct publish', async () => {
    const queue = await (await db.peer()).declareQueue();
    const { broker } = await db.boot({ outgoing: { [queue]: { contentEncoding: 'gzip', type: 'order' } } });
    const headers = {
      small: new Field('uint8', 1),
      big: 2n ** 60n,
      nested: { at: new Date(1000), list: [1.5] },
    };
    const options = { headers, messageId: 'id', timestamp: 5, correlationId: 'cause', expiration: 600_000 };
    await broker.publish(queue, { id: 1 }, options);
    await store(broker, queue, { id: 1 }, options);

    const [direct, relayed] = await (await db.peer()).take(queue, 2);
    expect(relayed.content).toEqual(direct.content);
    expect(relayed.properties).toEqual(direct.properties);
  });

  it.each([
    ['fails its schema', { schema: z.string() }, 'INVALID_MESSAGE'],
    ['has too long a routing key', { to: 'k'.repeat(256) }, 'PUBLISH_INVALID'],
    ['has headers that fit no frame', { headers: { big: 'x'.repeat(200_000) } }, 'PUBLISH_INVALID'],
    ['has both a delay and an expiration', { delay: 100, expiration: 100 }, 'PUBLISH_INVALID'],
    ['has a key that is none', { outboxKey: async () => 'k' }, 'INVALID_CONFIG'],
    ['is aborted', { signal: AbortSignal.abort() }, 'PUBLISH_ABORTED'],
  ])('fails a message that %s before the commit', async (_, options, code) => {
    const { broker } = await db.boot({}, { relay: false });
    await expect(store(broker, 'q', 1, options)).rejects.toMatchObject({ code });
    expect(await db.count('amqp_outbox')).toBe(0);
  });

  it('takes the transaction of current() on a route with outbox: true, and only there', async () => {
    const peer = await db.peer();
    const [stored, direct] = [await peer.declareQueue(), await peer.declareQueue()];
    let current;
    const { broker } = await db.boot(
      { outgoing: { [stored]: { outbox: true } } },
      { relay: false, current: () => current },
    );
    await expect(broker.publish(stored, 1)).rejects.toMatchObject({ code: 'NO_TRANSACTION' });
    await db.client.transaction(async (tx) => {
      current = tx;
      await broker.publish(stored, 2);
      await broker.queue(stored).push(3, { outbox: true });
      await broker.publish(direct, 4);
      await broker.publish(stored, 5, { outbox: false });
    });
    expect(await db.count('amqp_outbox')).toBe(2);
    expect(bodies(await peer.drain(direct))).toEqual([4]);
    expect(bodies(await peer.drain(stored))).toEqual([5]);
  });

  it('refuses to be part of a request or of broker.transaction()', async () => {
    const { broker } = await db.boot();
    await db.client.transaction(async (outbox) => {
      await expect(broker.request('q', 1, { outbox } as object)).rejects.toThrow(
        'request cannot go through the outbox',
      );
      await expect(broker.transaction(() => broker.publish('q', 1, { outbox }))).rejects.toThrow(
        'cannot belong both',
      );
    });
    expect(await db.count('amqp_outbox')).toBe(0);
  });

  it.each([
    ['ends', ['ROLLBACK']],
    ['gives way to another', ['ROLLBACK', 'BEGIN']],
  ])('stores nothing if the transaction %s just before the insert', async (_, statements) => {
    const { broker } = await db.boot({}, { relay: false });
    await db.client.transaction(async (tx) => {
      const overtaken = Object.create(tx);
      overtaken.query = async (query, values) => {
        if (/INSERT INTO \S*amqp_outbox. /.test(query.sql ?? query.text ?? query))
          for (const statement of statements) await tx.query(statement);
        return tx.query(query, values);
      };
      const publishing = broker.publish('q', 1, { outbox: overtaken });
      await expect(publishing).rejects.toMatchObject({ code: 'NO_TRANSACTION' });
    });
    expect(await db.count('amqp_outbox')).toBe(0);
  });

  it('sends a row that commits after later ones, and is not held up by it', async () => {
    const peer = await db.peer();
    const queue = await peer.declareQueue();
    const { broker } = await db.boot();
    const slow = openTransaction(broker, queue, 0);
    await slow.stored;
    await db.client.transaction((outbox) =>
      Promise.all(range(20).map((n) => broker.publish(queue, n + 1, { outbox }))),
    );
    await db.drained();
    expect(await peer.drain(queue)).toHaveLength(20);
    await slow.commit();
    expect(bodies(await peer.take(queue))).toEqual([0]);
  });

  it('has a second transaction with the same key wait for the first', async () => {
    const peer = await db.peer();
    const queue = await peer.declareQueue();
    const { broker } = await db.boot();
    const first = openTransaction(broker, queue, 1, { outboxKey: 7 });
    await first.stored;
    const second = store(broker, queue, 2, { outboxKey: '7' });
    await db.blocked();
    await store(broker, queue, 0, { outboxKey: 8 });
    await peer.take(queue);
    await first.commit();
    await second;
    expect(bodies(await peer.take(queue, 2))).toEqual([1, 2]);
  });

  it('keeps each key in order, and sends each row once, with three relays', async () => {
    const peer = await db.peer();
    const queue = await peer.declareQueue();
    const outgoing = { [queue]: { outboxKey: ({ body }: Message<any>) => body.key } };
    const apps = await Promise.all(
      range(3).map(async () => db.boot({ outgoing }, {}, {}, await db.connect())),
    );
    const write = async (key) => {
      for (const n of range(30)) await store(apps[n % 3]!.broker, queue, { key, n });
    };
    await Promise.all(range(5).map(write));
    await db.drained();

    const sent = bodies(await peer.drain(queue));
    for (const key of range(5))
      expect(sent.filter((one) => one.key === key).map(({ n }) => n)).toEqual(range(30));
  });

  it('holds up only the key of a refused message, and tries it again with growing waits', async () => {
    const peer = await db.peer();
    const [missing, queue] = [peer.queueName(), await peer.declareQueue()];
    const { broker, logs } = await db.boot();
    await db.client.transaction(async (outbox) => {
      await broker.publish(missing, 1, { outbox, outboxKey: 'a' });
      await broker.publish(queue, 2, { outbox, outboxKey: 'a' });
      await broker.publish(queue, 3, { outbox, outboxKey: 'b' });
      await broker.publish(queue, 4, { outbox });
    });
    const refused = await until(async () =>
      (await broker.outbox!.list()).find(({ attempts }) => attempts >= 2),
    );
    await store(broker, queue, 5, { outboxKey: 'a' });
    await store(broker, queue, 6);
    expect(bodies(await peer.take(queue, 3))).toEqual([3, 4, 6]);
    expect(refused.retryAt - refused.createdAt).toBeGreaterThanOrEqual(3000);
    expect(logs.join('\n')).toMatch(/error: Row \d+ of the outbox was refused.*no such queue/);
    await until(() => broker.health().outbox!.rows === 3);
    expect(broker.health()).toMatchObject({
      status: 'up',
      outbox: { refused: 1, oldestAge: expect.any(Number) },
    });
    expect(broker.health().outbox!.oldestAge).toBeGreaterThanOrEqual(1000);
    expect(await broker.outbox!.list({ after: refused.id, limit: 1 })).toMatchObject([
      { attempts: 0, retryAt: undefined },
    ]);

    await broker.outbox!.delete([refused.id]);
    expect(bodies(await peer.take(queue, 2))).toEqual([2, 5]);
  });

  it('keeps a key in order when a full queue nacks some of it', async () => {
    const peer = await db.peer();
    const queue = await peer.declareQueue('full', {
      arguments: { 'x-max-length': 3, 'x-overflow': 'reject-publish' },
    });
    const { broker } = await db.boot();
    await db.client.transaction((outbox) =>
      Promise.all(range(12).map((n) => broker.publish(queue, n, { outbox, outboxKey: 'k' }))),
    );
    await until(async () => (await broker.outbox!.count()).refused === 1);
    const received: number[] = [];
    await until(async () => {
      received.push(...bodies(await peer.drain(queue)));
      await broker.outbox!.retry();
      return received.length >= 12;
    });
    expect(received).toEqual(range(12));
  });

  it('records a damaged row as refused, and goes on', async () => {
    const queue = await (await db.peer()).declareQueue();
    const { broker } = await db.boot();
    await db.witness.query("INSERT INTO amqp_outbox (created_at, size, head, body) VALUES (1, 3, 'bad', '')");
    await store(broker, queue, 1);
    await (await db.peer()).take(queue);
    const [row] = await until(
      async () => (await broker.outbox!.count()).refused === 1 && broker.outbox!.list({ refused: true }),
    );
    expect(row).toMatchObject({ route: '', error: expect.stringContaining('past the end') });
  });

  it('costs a message nothing while the broker is away, also one with a delay', async () => {
    const peer = await db.peer();
    const queue = await peer.declareQueue();
    const proxy = await startProxy(rabbitUrl());
    const { app, broker } = await db.boot({ url: proxy.url, backoff: [20] });
    proxy.stall('toServer');
    await store(broker, queue, 1);
    await until(() => broker.runtime.pool.unanswered > 0, 'a row on its way');
    proxy.refuse();
    proxy.cut();
    await store(broker, queue, 2, { delay: 1 });
    await until(() => broker.health().outbox!.oldestAge > 300);
    expect(await broker.outbox!.list()).toMatchObject([{ attempts: 0 }, { attempts: 0 }]);

    proxy.resume();
    proxy.accept();
    await db.drained();
    expect(new Set(bodies(await peer.drain(queue)))).toEqual(new Set([1, 2]));
    await app.close();
    await proxy.close();
  });

  it('costs a message nothing while the broker is blocked, and holds no lock meanwhile', async () => {
    const memory = new MemoryBroker();
    const { app, broker } = await db.boot({
      url: await memory.listen(),
      topology: { queues: [{ name: 'q' }] },
    });
    memory.block();
    await store(broker, 'q', 1);
    await until(
      () => broker.health().connections[0]!.state === 'blocked' && broker.health().outbox!.oldestAge > 300,
    );
    expect(await broker.outbox!.retry()).toBe(0);
    expect(await broker.outbox!.list()).toMatchObject([{ attempts: 0 }]);
    memory.unblock();
    await db.drained();
    expect(memory.peek('q').length).toBeGreaterThanOrEqual(1);
    await app.close();
    await memory.close();
  });

  it('has the broker hold a message for what is left of its delay', async () => {
    const memory = new MemoryBroker();
    memory.freeze();
    const options = { url: await memory.listen(), topology: { queues: [{ name: 'q' }] } };
    const writer = await db.boot(options, { relay: false });
    await store(writer.broker, 'q', 1, { delay: 3_600_000 });
    await db.witness.query('UPDATE amqp_outbox SET created_at = created_at - 3000000');
    const relay = await db.boot(options);
    await db.drained();
    await memory.advance(400_000);
    expect(memory.peek('q')).toHaveLength(0);
    await memory.advance(201_000);
    expect(memory.peek('q')).toHaveLength(1);
    await Promise.all([writer.app.close(), relay.app.close()]);
    await memory.close();
  });

  it('leaves the rows to others with relay: false, who take over from a relay whose connection ends', async () => {
    const peer = await db.peer();
    const queue = await peer.declareQueue();
    const { broker } = await db.boot({}, { relay: false });
    await store(broker, queue, 1);
    await until(() => broker.health().outbox!.oldestAge > 200);

    const proxy = await startProxy(rabbitUrl());
    const stuck = await db.boot({ url: proxy.url, shutdownTimeout: 100 }, {}, {}, await db.connect());
    await db.drained();
    proxy.stall('toServer');
    await store(broker, queue, 2);
    await until(() => stuck.broker.runtime.pool.unanswered > 0, 'a round that holds the lock');
    await db.boot({}, {}, {}, await db.connect());
    await db.killSessions();
    expect(bodies(await peer.take(queue, 2))).toEqual([1, 2]);
    await stuck.app.close();
    await proxy.close();
  });

  it('sends a row once, and is down, while it cannot be deleted', async () => {
    const peer = await db.peer();
    const queue = await peer.declareQueue();
    const writer = await db.boot({}, { relay: false });
    await store(writer.broker, queue, 1);
    await db.witness.query('CREATE TABLE pin (id bigint, FOREIGN KEY (id) REFERENCES amqp_outbox (id))');
    await db.witness.query('INSERT INTO pin SELECT id FROM amqp_outbox');
    const { broker } = await db.boot();
    await until(() => broker.health().status === 'down');
    expect(broker.health().outbox!.reason).toMatch(/foreign key/);
    await db.witness.query('DELETE FROM pin');
    await db.drained();
    await until(() => broker.health().status === 'up');
    expect(await peer.depth(queue)).toBe(1);
  });

  it('keeps a key in order when its messages have the same delay, and have waited for different times', async () => {
    const peer = await db.peer();
    const queue = await peer.declareQueue();
    const writer = await db.boot({}, { relay: false });
    for (const n of range(20)) await store(writer.broker, queue, n, { outboxKey: 'k', delay: 300 });
    await db.witness.query('UPDATE amqp_outbox SET created_at = created_at + 600000 - id % 2 * 1200000');
    await db.boot();
    expect(bodies(await peer.take(queue, 20))).toEqual(range(20));
  });

  it('counts the wait against an expiration, and says that it drops what has expired', async () => {
    const peer = await db.peer();
    const queue = await peer.declareQueue();
    const writer = await db.boot({}, { relay: false });
    for (const expiration of [1000, 3_600_000]) await store(writer.broker, queue, expiration, { expiration });
    await db.witness.query('UPDATE amqp_outbox SET created_at = created_at - 600000');
    const { logs } = await db.boot();
    await db.drained();
    const messages = await peer.drain(queue);
    expect(bodies(messages)).toEqual([3_600_000]);
    expect(Number(messages[0].properties.expiration)).toBeLessThanOrEqual(3_000_000);
    expect(logs.join('\n')).toContain('expired in the outbox');
  });

  it('holds no lock while a confirm is late, counts that row as not refused, and sends it once', async () => {
    const peer = await db.peer();
    const queue = await peer.declareQueue();
    const proxy = await startProxy(rabbitUrl());
    const { app, broker } = await db.boot({ url: proxy.url });
    proxy.stall('toClient');
    await store(broker, queue, 1, { outboxKey: 'k' });
    await store(broker, queue, 2, { outboxKey: 'k' });
    await until(() => db.count('amqp_outbox WHERE retry_at > 0'), 'the round to end');
    expect(await broker.outbox!.retry()).toBe(0);
    expect(await broker.outbox!.count()).toMatchObject({ rows: 2, refused: 0 });
    proxy.resume();
    await db.drained();
    expect(bodies(await peer.drain(queue))).toEqual([1, 2]);
    await app.close();
    await proxy.close();
  });

  it('sends other keys while the first message to an exchange has no confirm', async () => {
    const peer = await db.peer();
    const queue = await peer.declareQueue();
    await peer.channel.bindQueue(queue, 'amq.direct', queue);
    const proxy = await startProxy(rabbitUrl());
    const { app, broker } = await db.boot({ url: proxy.url });
    await store(broker, queue, 'opens the channel');
    await db.drained();
    await peer.drain(queue);

    proxy.stall('toClient');
    await store(broker, queue, 'first', { exchange: 'amq.direct', outboxKey: 'a' });
    await peer.take(queue);
    await store(broker, queue, 'second', { outboxKey: 'b' });
    expect(bodies(await peer.take(queue))).toEqual(['second']);
    expect((await broker.outbox.count()).refused).toBe(0);
    proxy.resume();
    await db.drained();
    expect(await peer.depth(queue)).toBe(0);
    await app.close();
    await proxy.close();
  });

  it('sends more than one round at a shutdown, and says what is left', async () => {
    const peer = await db.peer();
    const queue = await peer.declareQueue();
    const writer = await db.boot({}, { relay: false });
    const { app, logs } = await db.boot({}, { pollInterval: 600_000 });
    await db.client.transaction(async (outbox) => {
      await writer.broker.publish(queue, 1, { outbox });
      const columns = 'created_at, size, head, body';
      for (const _ of range(13))
        await outbox.query(`INSERT INTO amqp_outbox (${columns}) SELECT ${columns} FROM amqp_outbox`);
      await writer.broker.publish(peer.queueName('missing'), 1, { outbox });
    });
    await app.close();
    expect(await peer.depth(queue)).toBe(8192);
    expect(logs.join('\n')).toContain('stops with 1 message(s) left in the outbox');
  });

  it('starts on a long backlog without counting it, and counts it later', async () => {
    const writer = await db.boot({}, { relay: false });
    await store(writer.broker, 'q', 1);
    const columns = 'created_at, size, head, body';
    for (const _ of range(14))
      await db.witness.query(`INSERT INTO amqp_outbox (${columns}) SELECT ${columns} FROM amqp_outbox`);
    const { broker } = await db.boot({}, { relay: false, pollInterval: 600_000 });
    expect(broker.health().outbox).toMatchObject({ state: 'up', rows: 10_000 });
    await until(() => writer.broker.health().outbox!.rows === 2 ** 14);
  });

  it('sends a backlog that is longer and larger than a round', async () => {
    const peer = await db.peer();
    const queue = await peer.declareQueue();
    const writer = await db.boot({}, { relay: false });
    await store(writer.broker, queue, Buffer.alloc(1000));
    const columns = 'created_at, size, head, body';
    for (const _ of range(12))
      await db.witness.query(`INSERT INTO amqp_outbox (${columns}) SELECT ${columns} FROM amqp_outbox`);
    await store(writer.broker, queue, Buffer.alloc(3_000_000));
    await db.boot({ limits: { unconfirmedBytes: 6_000_000 } });
    await db.drained();
    expect(await peer.depth(queue)).toBe(4097);
  });
});
