import { describe, expect, it } from '@jest/globals';
import { Injectable } from '@nestjs/common';
import { Field, Publish, Subscribe, Tx } from 'nestjs-amqp-broker';
import { drizzleDatabase } from 'nestjs-amqp-broker/database';
import { deferred, until } from '../support/index.js';
import { CLIENTS, POSTGRES_CLIENTS } from './clients.js';
import {
  ALL_SERVERS,
  describeDatabases,
  heldUntil,
  QUICK_RETRY,
  range,
  settled,
  useDatabase,
} from './setup.js';

describeDatabases('every adapter', contract, ALL_SERVERS);

function contract(dialect, serverUrl, kind) {
  const clients = { ...CLIENTS, ...(dialect === 'postgres' && POSTGRES_CLIENTS) };
  describe.each(Object.entries(clients))('%s', (name, open) => {
    const db = useDatabase(serverUrl, open, { reuse: true });
    const outcomeOf = (publishing) =>
      publishing.then(
        () => 'stored',
        () => 'refused',
      );
    const stored = async (broker) =>
      (await broker.outbox.list()).map(({ bodyStart }) => JSON.parse(bodyStart));
    const fail = () => Promise.reject(new Error('undone'));

    it('sends what commits, byte for byte, and nothing that rolls back', async () => {
      const peer = await db.peer();
      const queue = await peer.declareQueue();
      const { broker } = await db.boot();
      const body = Buffer.from(range(256));
      const headers = {
        text: 'nul \0 and 🐇',
        port: new Field('uint16', 5672),
        bytes: Buffer.from([0, 255]),
      };

      const undone = db.client.transaction(async (tx) => {
        await broker.publish(queue, 'undone', { outbox: tx });
        throw new Error('changed my mind');
      });
      await expect(undone).rejects.toThrow('changed my mind');
      await db.client.transaction(async (tx) => {
        await db.write(tx, 'order');
        await broker.publish(queue, body, {
          outbox: tx,
          outboxKey: 7n,
          headers,
          messageId: 'one',
          priority: 3,
        });
      });
      await db.drained();

      const [message, ...others] = await peer.drain(queue);
      expect(others).toEqual([]);
      expect(message.content).toEqual(body);
      expect(message.properties).toMatchObject({
        messageId: 'one',
        priority: 3,
        headers: { ...headers, port: 5672 },
      });
      expect(await db.work()).toEqual(['order']);
    });

    it('refuses what is not an open transaction', async () => {
      const { broker } = await db.writer();
      let ended;
      await db.client.transaction(async (tx) => (ended = tx) && undefined);

      for (const outbox of [db.client.root, {}, true])
        await expect(broker.publish('q', 1, { outbox })).rejects.toMatchObject({ code: 'NO_TRANSACTION' });
      await expect(broker.publish('q', 1, { outbox: ended })).rejects.toMatchObject({
        code: expect.stringMatching(/NO_TRANSACTION|DATABASE_FAILED/),
      });
      expect(await db.count('amqp_outbox')).toBe(0);
    });

    it('stores nothing of a publish that the rollback overtakes', async () => {
      const { broker } = await db.writer();
      for (const outboxKey of [undefined, 'key']) {
        for (const statements of range(5)) {
          let publishing;
          const undone = db.client.transaction(async (tx) => {
            publishing = broker.publish('q', 1, { outbox: tx, outboxKey }).catch(() => {});
            for (const _ of range(statements)) await db.write(tx, 'undone');
            throw new Error('too soon');
          });
          await expect(undone).rejects.toThrow('too soon');
          await publishing;
        }
      }
      expect(await db.count('amqp_outbox')).toBe(0);
    });

    it('puts no row into the next transaction of a busy pool', async () => {
      const client = await db.connect(db.url, { poolSize: 1 });
      const { broker } = await db.boot({}, { relay: false }, {}, client);
      for (const end of ['a statement fails', 'the code throws', 'the commit comes first']) {
        const nextHasBegun = deferred();
        const outcomes: Promise<string>[] = [];
        const first = client.transaction(async (outbox) => {
          const failing = end === 'a statement fails' && client.run(outbox, 'SELECT * FROM missing');
          const publish = (options) =>
            outcomes.push(outcomeOf(broker.publish('q', end, { ...options, outbox })));
          if (end !== 'the commit comes first')
            for (const outboxKey of [undefined, 1, 2]) publish({ outboxKey });
          publish(heldUntil(nextHasBegun.promise));
          await (end === 'the code throws' ? fail() : failing);
        });
        const next = client.transaction(async (tx) => {
          nextHasBegun.resolve();
          for (const _ of range(3)) await db.write(tx, 'next');
          await Promise.all(outcomes);
        });
        await Promise.allSettled([first, next]);
        expect(await outcomes.at(-1)).toBe('refused');
      }
      expect(await stored(broker)).toEqual([]);
      expect(await db.count('work')).toBe(9);
    });

    it('keeps the rows of a savepoint apart from those of its transaction', async () => {
      const { broker } = await db.writer();
      const rolledBack = deferred();
      const held = heldUntil(rolledBack.promise);
      await db.client.transaction(async (tx) => {
        const outer = broker.publish('outer', 'outer', { ...held, outbox: tx });
        // Prisma sends a savepoint sooner than a statement, and the publish would be refused.
        if (name === 'Prisma') for (const _ of range(4)) await db.write(tx, 'outer');
        const inner: Promise<string>[] = [];
        const undone = db.client.nested(tx, async (outbox) => {
          inner.push(outcomeOf(broker.publish('early', 'undone', { outbox, outboxKey: 'k' })));
          inner.push(outcomeOf(broker.publish('late', 'undone', { ...held, outbox })));
          await fail();
        });
        await expect(undone).rejects.toThrow('undone');
        rolledBack.resolve();
        await outer;
        expect((await Promise.all(inner))[1]).toBe('refused');
        await db.client.nested(tx, (outbox) => broker.publish('q', 'released', { outbox, outboxKey: 'k' }));
      });
      expect(await stored(broker)).toEqual(['outer', 'released']);
    });

    // Of an app's own adapter it is known neither that it keeps the order of statements, nor where its savepoints are.
    if (name !== 'an adapter of its own')
      it('loses no row in silence to a savepoint that begins after its call', async () => {
        const { broker } = await db.writer();
        let outcome;
        await db.client.transaction(async (outbox) => {
          const publishing = outcomeOf(broker.publish('q', 'outer', { outbox, outboxKey: 'k' }));
          const undone = db.client.nested(outbox, async (inner) => {
            for (const _ of range(8)) await db.write(inner, 'undone');
            await fail();
          });
          await expect(undone).rejects.toThrow('undone');
          outcome = await publishing;
        });
        expect(await stored(broker)).toEqual(outcome === 'refused' && name === 'Prisma' ? [] : ['outer']);
      });

    // Prisma cannot send SAVEPOINT to MySQL.
    if (name !== 'Prisma' || kind !== 'mysql-8.4')
      it('stores a late row again if a savepoint that began after its call has taken it, and only then', async () => {
        const { broker, app, logs } = await db.boot({}, { relay: false });
        const publishAround = async (outbox, body, end) => {
          const begun = deferred();
          const publishing = broker.publish('q', body, {
            ...heldUntil(begun.promise),
            outbox,
            outboxKey: 'k',
          });
          // Prisma sends a savepoint sooner than a statement.
          for (const _ of range(3)) await db.write(outbox, 'outer');
          // No client counts a savepoint that is made with plain SQL.
          await db.client.run(outbox, 'SAVEPOINT later');
          begun.resolve();
          await publishing;
          await db.client.run(outbox, `${end} SAVEPOINT later`);
        };

        const undone = db.client.transaction((tx) => publishAround(tx, 'undone', 'ROLLBACK TO').then(fail));
        await expect(undone).rejects.toThrow('undone');
        await db.client.transaction(async (tx) => {
          await db.client.run(tx, 'SAVEPOINT own');
          await publishAround(tx, 'undone with its own savepoint', 'ROLLBACK TO');
          await db.client.run(tx, 'ROLLBACK TO SAVEPOINT own');
          await publishAround(tx, 'released', 'RELEASE');
          await publishAround(tx, 'taken', 'ROLLBACK TO');
          await broker.runtime.database.writer.doubtful.look();
        });
        await until(async () => (await stored(broker)).includes('taken'));
        await app.close();
        expect(await stored(broker)).toEqual(['released', 'taken']);
        expect(logs.join('\n')).toContain('It has been stored again');
        expect(logs.join('\n')).not.toMatch(/without knowing|cannot be checked/);
      });

    it('stores publishes that run together in the order of their calls', async () => {
      const { broker } = await db.writer();
      const options = (n) => (n === 3 ? heldUntil(Promise.resolve()) : {});
      await db.client.transaction((outbox) =>
        Promise.all(range(8).map((n) => broker.publish('q', n, { ...options(n), outbox, outboxKey: n % 2 }))),
      );
      expect(await stored(broker)).toEqual(range(8));
    });

    it('shows no body in the error of an insert', async () => {
      const { broker } = await db.writer();
      await db.witness.query('ALTER TABLE amqp_outbox RENAME TO hidden');
      const storing = db.client.transaction((outbox) => broker.publish('q', 'secret', { outbox }));
      const error: any = await storing.catch((thrown) => thrown);
      await db.witness.query('ALTER TABLE hidden RENAME TO amqp_outbox');
      expect(error.message).toMatch(/amqp_outbox.* exist/);
      expect(error.message).not.toMatch(new RegExp(`secret|${Buffer.from('secret').toString('hex')}`, 'i'));
    });

    it('stores nothing after a rollback that the client knows nothing of', async () => {
      const { broker } = await db.writer();
      await db.client.transaction(async (tx) => {
        await db.client.run(tx, 'ROLLBACK');
        for (const options of [{}, { outboxKey: 'k' }, heldUntil(Promise.resolve())]) {
          const publishing = broker.publish('q', 1, { ...options, outbox: tx });
          await expect(publishing).rejects.toMatchObject({ code: 'NO_TRANSACTION' });
        }
      });
      expect(await db.count('amqp_outbox')).toBe(0);
    });

    it('lists, retries and deletes what the broker refuses', async () => {
      const peer = await db.peer();
      const [late, never] = [peer.queueName('late'), peer.queueName('never')];
      const { broker } = await db.boot();
      await db.client.transaction(async (tx) => {
        await broker.publish(late, { n: 1 }, { outbox: tx, messageId: 'one', outboxKey: 'k' });
        await broker.publish(never, { n: 2 }, { outbox: tx });
      });
      await until(async () => (await broker.outbox!.count()).refused === 2);

      const [first, second] = await broker.outbox!.list({ refused: true });
      expect(first).toMatchObject({ route: late, key: 'k', size: 7, properties: { messageId: 'one' } });
      expect(first!.bodyStart.toString()).toBe('{"n":1}');
      expect(first!.error).toMatch(/no such queue/);
      expect(Math.abs(first!.createdAt.getTime() - Date.now())).toBeLessThan(120_000);
      expect(await broker.outbox!.delete([second!.id, 999])).toBe(1);

      await db.witness.query('UPDATE amqp_outbox SET retry_at = retry_at + 3600000');
      await peer.channel.assertQueue(late);
      await broker.outbox!.retry();
      await db.drained();
      expect(await peer.depth(late)).toBe(1);
    });

    it("commits a message's id, writes and result together, and once", async () => {
      const peer = await db.peer();
      const [orders, invoices] = [peer.queueName('orders'), await peer.declareQueue()];
      @Injectable()
      class Billing {
        @Subscribe(orders, { inbox: true, retry: QUICK_RETRY })
        @Publish(invoices)
        async bill(name: string, message, @Tx() tx) {
          await db.write(tx, name);
          if (message.attempt === 1) throw new Error('first attempt');
          if (message.attempt === 2) message.retry();
          return name;
        }
      }
      const { broker } = await db.boot({}, {}, { providers: [Billing] });

      await broker.publish(orders, 'a', { messageId: 'a' });
      await settled(broker.subscription(orders), { acked: 1, retried: 2 });
      await broker.publish(orders, 'a', { messageId: 'a' });
      await settled(broker.subscription(orders), { acked: 2, retried: 2, duplicates: 1 });
      await db.drained();

      expect(await db.work()).toEqual(['a']);
      expect(await peer.depth(invoices)).toBe(1);
    });

    it('parks a message whose handler has committed early, and runs its replay', async () => {
      const { broker, logs } = await db.boot();
      const queue = (await db.peer()).queueName('q');
      let runs = 0;
      const handler = async (_, { tx }) => {
        await db.write(tx, `run ${++runs}`);
        if (runs > 1) return;
        await db.client.run(tx, 'COMMIT');
        await fail();
      };
      const subscription = await broker.subscribe(queue, handler, { inbox: true, retry: QUICK_RETRY });
      await broker.publish(queue, 1, { messageId: 'a' });
      await settled(subscription, { parked: 1, acked: 0, retried: 0 });
      expect(logs.join('\n')).toContain("committed the inbox's transaction early");

      await broker.publish(queue, 1, { messageId: 'a' });
      await settled(subscription, { acked: 1, duplicates: 0 });
      expect(await db.work()).toEqual(['run 1', 'run 2']);
    });

    it('acks no work that a swallowed SQL error has undone', async () => {
      const { broker } = await db.boot();
      const queue = (await db.peer()).queueName('q');
      const handler = async (_, { tx, attempt }) => {
        await db.write(tx, `attempt ${attempt}`);
        if (attempt === 1) await db.client.run(tx, 'SELECT * FROM missing').catch(() => {});
      };
      const subscription = await broker.subscribe(queue, handler, { inbox: true, retry: QUICK_RETRY });
      await broker.publish(queue, 1);
      await settled(subscription, { acked: 1 });
      // On MySQL the transaction outlives a failed statement.
      expect(await db.work()).toEqual([dialect === 'postgres' ? 'attempt 2' : 'attempt 1']);
    });

    it('ends a blocked statement at the timeout, and commits nothing of the handler that runs on', async () => {
      const { broker } = await db.boot();
      const queue = (await db.peer()).queueName('q');
      const [resume, ended] = [deferred(), deferred()];
      let hung = false;
      const handler = async (_, { tx }) => {
        if (hung) return db.write(tx, 'in time');
        hung = true;
        await db.write(tx, 'before');
        await db.client
          .run(tx, dialect === 'postgres' ? 'SELECT pg_sleep(600)' : 'DO SLEEP(600)')
          .catch(() => {});
        await resume.promise;
        const late = [db.write(tx, 'after'), broker.publish(queue, 2, { outbox: true })];
        ended.resolve(await Promise.allSettled(late));
      };
      const retry = { ...QUICK_RETRY, attempts: 100 };
      const subscription = await broker.subscribe(queue, handler, { inbox: true, timeout: 300, retry });
      await broker.publish(queue, 1);
      await settled(subscription, { acked: 1 });

      resume.resolve();
      expect(await ended.promise).toMatchObject([{ status: 'rejected' }, { status: 'rejected' }]);
      expect(await db.work()).toEqual(['in time']);
    });

    it('does not deadlock when every handler also queries the pool', async () => {
      const { broker } = await db.boot();
      const queue = (await db.peer()).queueName('q');
      await broker.publish((await (await db.peer()).channel.assertQueue(queue)).queue, 0);
      await Promise.all(range(49).map((n) => broker.publish(queue, n + 1)));
      const handler = async (n, { tx }) => {
        await db.client.run(db.client.root, 'DELETE FROM amqp_outbox WHERE 1 = 0');
        await db.write(tx, n);
      };
      await settled(await broker.subscribe(queue, handler, { inbox: true }), { acked: 50, retried: 0 });
      expect(await db.count('work')).toBe(50);
    });

    it('forgets an id after its retention', async () => {
      const { broker } = await db.boot({}, { retention: 1 });
      const queue = (await db.peer()).queueName('q');
      const subscription = await broker.subscribe(queue, () => {}, { inbox: true });
      await Promise.all(range(3).map((n) => broker.publish(queue, n)));
      await settled(subscription, { acked: 3 });
      await until(async () => (await db.count('amqp_inbox')) === 0);
    });

    it('retries a message whose connection breaks before the commit', async () => {
      const { broker } = await db.boot();
      const queue = (await db.peer()).queueName('q');
      let killed = false;
      const handler = async (_, { tx }) => {
        await db.write(tx, killed ? 'second' : 'first');
        if (killed) return;
        killed = true;
        await db.killSessions();
      };
      const retry = { ...QUICK_RETRY, attempts: 20 };
      const subscription = await broker.subscribe(queue, handler, { inbox: true, retry });
      await broker.publish(queue, 1);
      await settled(subscription, { acked: 1 });
      expect(await db.work()).toEqual(['second']);
    });

    if (name === 'Drizzle' && dialect === 'postgres')
      it.each([false, true])(
        'gives back a connection whose BEGIN has failed, with replicas: %s',
        async (replicas) => {
          const client = await db.connect(db.url, { poolSize: 2 });
          const { withReplicas } = await import('drizzle-orm/pg-core');
          const root = replicas ? withReplicas(client.root, [client.root]) : client.root;
          const { broker } = await db.bootWith({ database: drizzleDatabase(root, { relay: false }) });
          const queue = (await db.peer()).queueName('q');
          const subscription = await broker.subscribe(queue, () => {}, { inbox: true, retry: QUICK_RETRY });
          let toBreak = 3;
          client.root.$client.on('acquire', (connection) => toBreak-- > 0 && connection.end());
          await broker.publish(queue, 1);
          await settled(subscription, { acked: 1 });
          expect(toBreak).toBeLessThan(0);
        },
      );
  });
}
