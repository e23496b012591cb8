import { expect, it } from '@jest/globals';
import { Injectable } from '@nestjs/common';
import { ackOnError, parse, PermanentError, Publish, Subscribe, Tx } from 'nestjs-amqp-broker';
import { deferred, rabbitUrl, startProxy, until } from '../support/index.js';
import { describeDatabases, heldUntil, QUICK_RETRY, range, settled, useDatabase } from './setup.js';

describeDatabases('the inbox', (dialect, serverUrl) => {
  const db = useDatabase(serverUrl);

  /** A subscription with an inbox. `send` uses each name as body and as id. */
  async function subscribe(handler, options = {}, settings = {}, brokerOptions = {}) {
    const peer = await db.peer();
    const queue = peer.queueName();
    const app = await db.boot(brokerOptions, settings);
    const subscription = await app.broker.subscribe(queue, handler, {
      inbox: true,
      retry: QUICK_RETRY,
      ...options,
    });
    const send = (...names) =>
      Promise.all(names.map((name) => app.broker.publish(queue, name, { messageId: name })));
    return { ...app, peer, queue, subscription, send };
  }
  const write = (name, { tx }) => db.write(tx, name);

  it.each([
    ['parks', (message) => message.park('no'), { parked: 1 }],
    ['rejects', (message) => message.reject(), { rejected: 1 }],
    ['throws for good', () => Promise.reject(new PermanentError('no')), { parked: 1 }],
  ])('commits nothing when the handler %s', async (_, end, counts) => {
    const { broker, subscription, send } = await subscribe(async (name, message) => {
      await write(name, message);
      await broker.publish('nowhere', 1, { outbox: true });
      await end(message);
    });
    await send('a');
    await settled(subscription, counts);
    expect(await Promise.all(['work', 'amqp_inbox', 'amqp_outbox'].map(db.count))).toEqual([0, 0, 0]);
  });

  it.each([
    ['inside', { pipeThrough: [ackOnError()] }],
    ['outside', { basePipeline: [ackOnError()] }],
  ])('drops the work of a message that ackOnError drops from %s the transaction', async (_, options) => {
    const handler = async (_body, message) => {
      await write('half', message);
      throw new Error('no');
    };
    const { subscription, send } = await subscribe(handler, options);
    await send('a');
    await settled(subscription, { acked: 1, retried: 0 });
    expect(await db.work()).toEqual([]);
  });

  it('does not ack before the commit, and retries a commit that fails even under ackOnError', async () => {
    let calls = 0;
    const commit = deferred();
    const transaction = (work) =>
      db.client.transaction(async (tx) => {
        await work(tx);
        if (++calls === 1) throw new Error('the commit failed');
        await commit.promise;
      });
    const { subscription, send } = await subscribe(
      write,
      { basePipeline: [ackOnError(), parse()] },
      { transaction },
    );
    await send('a');
    await until(() => calls === 2);
    expect(subscription.counts).toMatchObject({ acked: 0, retried: 1, pending: 1 });
    commit.resolve();
    await settled(subscription, { acked: 1 });
    expect(await db.work()).toEqual(['a']);
  });

  it('says so when a plug further out fails a message that has committed', async () => {
    const late = async (message, next) => {
      await next();
      if (message.attempt === 1) throw new Error('too late');
    };
    const { subscription, send, logs } = await subscribe(write, {}, {}, { plugs: { incoming: [late] } });
    await send('a');
    await settled(subscription, { acked: 1, retried: 1 });
    expect(await db.work()).toEqual(['a']);
    expect(logs.join('\n')).toContain('Its handler will not run again');
  });

  it('parks a message with no id, unless the route gives a key', async () => {
    const plain = await subscribe(write);
    await plain.peer.send(plain.queue, 'a');
    await settled(plain.subscription, { parked: 1, retried: 0 });
    expect(plain.logs.join('\n')).toContain('It has no messageId');

    const keyed = await subscribe((_, message) => write('keyed', message), {
      inbox: { key: ({ body }) => body.id },
    });
    for (const id of [2n ** 60n, 2n ** 60n, 2n ** 60n + 1n, {}])
      await keyed.broker.publish(keyed.queue, { id });
    await settled(keyed.subscription, { acked: 3, parked: 1 });
    expect(await db.work()).toEqual(['keyed', 'keyed']);
  });

  it('handles a message once on each queue that gets it', async () => {
    for (const _ of range(2)) {
      const { subscription, send } = await subscribe(write);
      await send('a', 'a');
      await settled(subscription, { acked: 2 });
    }
    expect(await db.work()).toEqual(['a', 'a']);
  });

  it.each([
    ['commits', ['first']],
    ['rolls back', ['second']],
  ])('has a second instance wait with the same message until the first %s', async (end, work) => {
    const [entered, proceed] = [deferred(), deferred()];
    const handler = async (_, message) => {
      await write('first', message);
      entered.resolve();
      await proceed.promise;
      if (end === 'rolls back') message.reject();
    };
    const first = await subscribe(handler, { prefetch: 1 });
    await first.send('a');
    await entered.promise;
    const { broker } = await db.boot({}, {}, {}, await db.connect());
    const second = await broker.subscribe(first.queue, (_, message) => write('second', message), {
      inbox: true,
    });
    await first.send('a');
    await db.blocked();
    proceed.resolve();
    await settled(second, { acked: 1 });
    expect(await db.work()).toEqual(work);
  });

  it('gives up the wait for a twin that goes on running, at no cost, and health names a long wait', async () => {
    const [entered, proceed] = [deferred(), db.gate()];
    const slow = async (name, message) => {
      await write(name, message);
      entered.resolve();
      await proceed.promise;
    };
    const first = await subscribe(slow, { prefetch: 1 });
    await first.send('a');
    await entered.promise;
    const { broker } = await db.boot({}, {}, {}, await db.connect());
    const options = { inbox: true, concurrency: 1, retry: { attempts: 1, delay: 10 } };
    const second = await broker.subscribe(first.queue, write, options);
    await first.send('a', 'b');
    await until(async () => (await db.work()).includes('b'));
    // One server is enough for what takes 10 s.
    if (dialect === 'postgres') {
      await until(() => /for other transactions with the same id/.test(broker.health().outbox!.reason!));
      expect(first.broker.health().outbox).toMatchObject({
        state: 'up',
        reason: expect.stringContaining(first.queue),
      });
      const heartbeat =
        "state = 'idle in transaction' AND query = 'SELECT 1' AND datname = current_database()";
      await until(() => db.count(`pg_stat_activity WHERE ${heartbeat}`), 'a sign of life from the first');
    }
    proceed.resolve();
    await settled(second, { acked: 2, duplicates: 1, parked: 0 });
    expect(await db.work()).toEqual(['a', 'b']);
  });

  it('has a message from a stream wait for the database, and does not park it', async () => {
    let calls = 0;
    const transaction = (work) =>
      ++calls === 1 ? Promise.reject(new Error('away')) : db.client.transaction(work);
    const { broker } = await db.boot({}, { transaction });
    const subscription = await broker.subscribe((await db.peer()).queueName(), write, {
      inbox: true,
      offset: 'first',
    });
    await broker.publish(subscription.queue, 'a');
    await settled(subscription, { acked: 1, parked: 0 });
    expect(await db.work()).toEqual(['a']);
  });

  it('keeps a place for another route while all handlers of one block', async () => {
    const proceed = db.gate();
    const { broker, peer, send, subscription } = await subscribe(() => proceed.promise);
    const other = await broker.subscribe(peer.queueName(), write, { inbox: true });
    await send(...range(8).map(String));
    await until(() => subscription.counts.pending === 8);
    await broker.publish(other.queue, 'other');
    await settled(other, { acked: 1 });
  });

  it('runs each handler of a queue once for a key of their own', async () => {
    const queue = (await db.peer()).queueName();
    const inbox = { key: ({ body }) => body };
    @Injectable()
    class Billing {
      @Subscribe(queue, { type: 'charge', inbox })
      charge(_order, message) {
        return write('charge', message);
      }

      @Subscribe(queue, { type: 'refund', inbox })
      refund(_order, message) {
        return write('refund', message);
      }
    }
    const { broker } = await db.boot({}, {}, { providers: [Billing] });
    await broker.publish(queue, 7, { type: 'charge' });
    await settled(broker.subscription(queue), { acked: 1 });
    await db.witness.query('UPDATE amqp_inbox SET expires_at = expires_at - 3600000');
    for (const type of ['refund', 'charge', 'refund']) await broker.publish(queue, 7, { type });
    await settled(broker.subscription(queue), { acked: 4, duplicates: 2 });
    expect(await db.work()).toEqual(['charge', 'refund']);
    // The refund's id is found only through the charge's, which must not be pruned long before it.
    const [{ gap }] = await db.witness.query(
      'SELECT MAX(expires_at) - MIN(expires_at) AS gap FROM amqp_inbox',
    );
    expect(Number(gap)).toBeLessThan(600_000);
  });

  it('warns of a duplicate only if it has another body', async () => {
    const { broker, queue, subscription, send, logs } = await subscribe(write, { concurrency: 1 });
    await send('a', 'a');
    await broker.publish(queue, 'b', { messageId: 'a' });
    await settled(subscription, { acked: 3, duplicates: 2 });
    expect(logs.filter((line) => line.startsWith('warn'))).toEqual([
      expect.stringContaining('its body differs'),
    ]);
  });

  it('parks, and does not skip, a message whose handler had committed early when its process died', async () => {
    const { subscription, send, logs } = await subscribe(write);
    await send('a');
    await settled(subscription, { acked: 1 });
    await db.witness.query('UPDATE amqp_inbox SET claim = -claim');
    await send('a');
    await settled(subscription, { acked: 1, parked: 1 });
    expect(logs.join('\n')).toContain('transaction early');
  });

  it("takes the transaction of current() for outbox: true, and else the inbox's", async () => {
    let current;
    const handler = async () => {
      const undone = db.client.transaction(async (tx) => {
        current = tx;
        await broker.publish('q', 'undone', { outbox: true });
        throw new Error('declined');
      });
      await undone.catch(() => {});
      current = db.client.root;
      await broker.publish('q', 'kept', { outbox: true });
    };
    const { broker, subscription, send } = await subscribe(
      handler,
      {},
      { relay: false, current: () => current },
    );
    await send('a');
    await settled(subscription, { acked: 1, retried: 0 });
    expect((await broker.outbox!.list()).map(({ bodyStart }) => JSON.parse(bodyStart))).toEqual(['kept']);
  });

  it('warns once of a publish that bypasses the outbox, unless it says so', async () => {
    const peer = await db.peer();
    const [plain, meant] = [await peer.declareQueue(), await peer.declareQueue()];
    const handler = () =>
      Promise.all([broker.publish(plain, 1), broker.publish(meant, 1, { outbox: false })]);
    const { broker, subscription, send, logs } = await subscribe(handler);
    await send('a', 'b');
    await settled(subscription, { acked: 2 });
    expect(logs.filter((line) => line.startsWith('warn'))).toEqual([
      expect.stringContaining(`on route "${plain}" without the outbox`),
    ]);
  });

  it('rolls back a delivery that the broker has taken back', async () => {
    const proxy = await startProxy(rabbitUrl());
    const handler = async (_, message) => {
      await write(message.redelivered ? 'again' : 'void', message);
      if (message.redelivered) return;
      proxy.cut();
      await until(() => message.signal.aborted);
    };
    const { app, peer, queue, subscription } = await subscribe(handler, {}, {}, { url: proxy.url });
    await peer.send(queue, 'a', { messageId: 'a' });
    await settled(subscription, { acked: 1 });
    expect(await db.work()).toEqual(['again']);
    await app.close();
    await proxy.close();
  });

  it('commits nothing of a handler that keeps writing through its timeout', async () => {
    const ended = deferred();
    let first = true;
    const handler = async (_, message) => {
      if (!first) return write('in time', message);
      first = false;
      try {
        for (;;) await write('late', message);
      } finally {
        ended.resolve();
      }
    };
    const { subscription, send } = await subscribe(handler, {
      timeout: 200,
      retry: { ...QUICK_RETRY, attempts: 100 },
    });
    await send('a');
    await ended.promise;
    await settled(subscription, { acked: 1 });
    expect(await db.work()).toEqual(['in time']);
  });

  it('takes no ack from a handler that has timed out', async () => {
    const acked = deferred();
    const slow = async (_message, next) => {
      await next();
      await acked.promise;
    };
    let first = true;
    const handler = async (name, message) => {
      if (!first) return write(name, message);
      first = false;
      await until(() => message.status === 'retry');
      message.ack();
      acked.resolve();
    };
    const options = { timeout: 200, retry: { ...QUICK_RETRY, attempts: 100 } };
    const { subscription, send } = await subscribe(handler, options, {}, { plugs: { incoming: [slow] } });
    await send('a');
    await settled(subscription, { acked: 1 });
    expect(await db.work()).toEqual(['a']);
  });

  it('parks a message whose transaction was rolled back under its handler', async () => {
    const { subscription, send, logs } = await subscribe((_, { tx }) => db.client.run(tx, 'ROLLBACK'));
    await send('a');
    await settled(subscription, { parked: 1, acked: 0 });
    expect(logs.join('\n')).toContain('rolled back while the handler ran');
  });

  it('waits for a publish that the handler has not awaited, and refuses one that comes later', async () => {
    const out = await (await db.peer()).declareQueue();
    const [proceed, late] = [deferred(), deferred()];
    const { broker, peer, subscription, send } = await subscribe(() => {
      void broker.publish(out, 1, {
        ...heldUntil(db.count('work').then(() => db.count('work'))),
        outbox: true,
      });
      void proceed.promise
        .then(() => broker.publish(out, 2, { outbox: true }))
        .then(late.resolve, late.resolve);
    });
    await send('a');
    await settled(subscription, { acked: 1 });
    proceed.resolve();
    expect(await late.promise).toMatchObject({ code: 'NO_TRANSACTION' });
    await db.drained();
    expect(await peer.depth(out)).toBe(1);
  });

  it('starts the next message of a key only after the commit', async () => {
    const seen: number[] = [];
    const handler = async (name, message) => {
      seen.push(await db.count('work'));
      await write(name, message);
    };
    const { subscription, send } = await subscribe(handler, { orderBy: () => 'one' });
    await send(...range(10).map(String));
    await settled(subscription, { acked: 10 });
    expect(seen).toEqual(range(10));
  });

  it('gives back the messages that wait for a transaction when it stops', async () => {
    const proceed = deferred();
    const handler = (name, message) => proceed.promise.then(() => write(name, message));
    const { peer, queue, subscription, send } = await subscribe(handler, {}, { inboxConcurrency: 2 });
    await send('a', 'b', 'c', 'd', 'e');
    await until(() => subscription.counts.pending === 5);
    const stopped = subscription.stop();
    await until(() => subscription.counts.requeued === 3);
    proceed.resolve();
    await stopped;
    expect(await db.work()).toEqual(['a', 'b']);
    expect(await peer.take(queue, 3)).toHaveLength(3);
  });

  const BATCH = { batch: { size: 4, wait: 200 } };

  it('runs a batch in one transaction, without its duplicates, and stores its result there', async () => {
    const peer = await db.peer();
    const [queue, out] = [await peer.declareQueue(), await peer.declareQueue()];
    for (const name of ['a', 'b', 'a', 'c', 'b', 'd', 'c', 'e'])
      await peer.send(queue, name, { messageId: name, contentType: 'text/plain' });
    @Injectable()
    class Batches {
      @Subscribe(queue, { inbox: true, concurrency: 1, batch: { size: 4, wait: 60_000 } })
      @Publish(out)
      async handle(names: string[], messages, @Tx() tx) {
        expect(messages.map((message) => message.tx === tx)).not.toContain(false);
        for (const name of names) await db.write(tx, name);
        return names;
      }
    }
    const { broker } = await db.boot({}, {}, { providers: [Batches] });
    await settled(broker.subscription(queue), { acked: 8, retried: 0 });
    expect(await db.work()).toEqual(['a', 'b', 'c', 'd', 'e']);
    const results = (await peer.take(out, 2)).map(({ content }) => JSON.parse(content));
    expect(results).toEqual([
      ['a', 'b', 'c'],
      ['d', 'e'],
    ]);
  });

  it('runs the rest of a batch again, at no cost, when the handler fails some of it', async () => {
    const handler = async (names, messages) => {
      for (const message of messages) await write(message.body, message);
      messages.find(({ body, attempt }) => body === 'b' && attempt === 1)?.retry();
      messages[names.indexOf('c')]?.park('no');
    };
    const { subscription, send } = await subscribe(handler, BATCH);
    await send('a', 'b', 'c', 'd');
    await settled(subscription, { acked: 3, retried: 1, parked: 1 });
    expect(await db.work()).toEqual(['a', 'b', 'd']);
  });

  it('takes back the acks of a batch whose handler then throws', async () => {
    const handler = async (_names, messages) => {
      for (const message of messages) await write(message.body, message);
      messages[0].ack();
      if (messages.some(({ attempt }) => attempt === 1)) throw new Error('no');
    };
    const { subscription, send } = await subscribe(handler, BATCH);
    await send('a', 'b', 'c', 'd');
    await settled(subscription, { acked: 4, parked: 0 });
    expect(await db.work()).toEqual(['a', 'b', 'c', 'd']);
  });

  it('prunes expired ids, however many, and keeps the others', async () => {
    const first = await subscribe(write);
    await first.send('a');
    await settled(first.subscription, { acked: 1 });
    const id = (n) => (dialect === 'postgres' ? `sha256('${n}')` : `UNHEX(SHA2('${n}', 256))`);
    await db.witness.query(`INSERT INTO amqp_inbox VALUES ${range(1200).map((n) => `(${id(n)}, 0, 1)`)}`);

    const brief = await subscribe(write, {}, { retention: 1 });
    await brief.send('b');
    await settled(brief.subscription, { acked: 1 });
    await until(async () => (await db.count('amqp_inbox')) === 1);
    await first.send('a');
    await settled(first.subscription, { acked: 2 });
    expect(await db.work()).toEqual(['a', 'b']);
  });
});
