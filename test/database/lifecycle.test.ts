import { readFileSync } from 'node:fs';
import { describe, expect, it } from '@jest/globals';
import { Injectable, Module } from '@nestjs/common';
import { Test } from '@nestjs/testing';
import { AmqpModule, Broker, Field, Publish, Subscribe, Tx } from 'nestjs-amqp-broker';
import { AmqpTestKit } from 'nestjs-amqp-broker/testing';
import { inProcess } from '../cli/process.js';
import { idOf, parentOf, useSdk } from '../observability/sdk.js';
import { spawnFixture, startProxy, until } from '../support/index.js';
import { pgBouncerInstalled, startPgBouncer } from '../support/pgbouncer.js';
import { describeDatabases, range, settled, useDatabase } from './setup.js';

const fixture = (name) => readFileSync(new URL(`./format-1/${name}`, import.meta.url), 'utf8');

describeDatabases('a database', (dialect, serverUrl) => {
  describe('and its tables', () => {
    const db = useDatabase(serverUrl);
    const runScript = async (script) => {
      for (const statement of script.split(';\n').filter(Boolean)) await db.witness.query(statement);
    };

    it('are created once when many instances start together', async () => {
      const clients = await Promise.all(range(5).map(() => db.connect()));
      const apps = await Promise.all(clients.map((client) => db.boot({}, {}, {}, client)));
      expect(apps.flatMap(({ logs }) => logs).filter((line) => !line.startsWith('log'))).toEqual([]);
      expect(await db.count('amqp_outbox_format')).toBe(1);
    });

    it('are only checked with migrate: false, and the command line prints their SQL', async () => {
      const settings = { migrate: false, outboxTable: 'Order', inboxTable: 'seen' };
      await expect(db.boot({}, settings)).rejects.toThrow(`npx nestjs-amqp-broker sql ${dialect}`);
      await runScript(
        (await inProcess('', ['sql', dialect, '--outbox-table', 'Order', '--inbox-table', 'seen'])).stdout,
      );
      const { broker } = await db.boot({}, settings);
      expect(broker.health().outbox).toEqual({ state: 'up', rows: 0, refused: 0, oldestAge: 0 });

      await db.witness.query('ALTER TABLE seen DROP COLUMN claim');
      await expect(db.boot({}, settings)).rejects.toThrow(/not in order.*claim/);
    });

    it('are refused in a newer format', async () => {
      await db.boot();
      await db.witness.query('UPDATE amqp_outbox_format SET version = 2');
      await expect(db.boot()).rejects.toThrow('database format 2');
    });

    it('may have a schema, and go on working after every table has been emptied', async () => {
      const schema = dialect === 'postgres' ? 'public' : new URL(db.url).pathname.slice(1);
      const queue = await (await db.peer()).declareQueue();
      const { broker } = await db.boot(
        {},
        { outboxTable: `${schema}.amqp_outbox`, inboxTable: `${schema}.amqp_inbox` },
      );
      await db.witness.query('DELETE FROM amqp_outbox_format');
      await db.client.transaction((outbox) => broker.publish(queue, 1, { outbox }));
      await db.drained();
      expect(await (await db.peer()).depth(queue)).toBe(1);
    });

    it('are read and written in format 1', async () => {
      const { row, inboxId } = JSON.parse(fixture('rows.json'));
      const bytes = (hex) => (dialect === 'postgres' ? `'\\x${hex}'` : `X'${hex}'`);
      const hex = (value) => value.toString('hex');
      const released = fixture(`${dialect}.sql`);
      expect((await inProcess('', ['sql', dialect])).stdout.slice(0, released.length)).toBe(released);
      await runScript(released);
      const values = `1, ${row.key_hash}, ${row.size}, ${bytes(row.head)}, ${bytes(row.body)}`;
      await db.witness.query(
        `INSERT INTO amqp_outbox (created_at, key_hash, size, head, body) VALUES (${values})`,
      );
      const options = { url: 'memory://', appName: 'shop' };
      const { broker } = await db.boot(options, { migrate: false, relay: false });

      const headers = { port: new Field('uint16', 5672), text: 'ü\0' };
      const properties = { messageId: 'order-1', timestamp: 1_700_000_000, priority: 2 };
      const publish = { ...properties, headers, to: 'orders', delay: 5, outboxKey: ['customer', 7] };
      await db.client.transaction((outbox) => broker.publish('placed', { id: 1 }, { ...publish, outbox }));
      const [, written] = await db.witness.query('SELECT * FROM amqp_outbox ORDER BY id');
      const { key_hash, size, head, body } = written;
      expect({ key_hash: Number(key_hash), size, head: hex(head), body: hex(body) }).toEqual(row);

      await db.witness.query(`DELETE FROM amqp_outbox WHERE id = ${written.id}`);
      const relay = await db.boot(
        { ...options, topology: { queues: [{ name: 'orders' }] } },
        { migrate: false },
      );
      const received: unknown[] = [];
      await settled(await relay.broker.subscribe('orders', (_, one) => received.push(one), { inbox: true }), {
        acked: 1,
      });
      expect(received).toMatchObject([
        { ...properties, body: { id: 1 }, headers: { port: 5672, text: 'ü\0' } },
      ]);
      expect((await db.witness.query('SELECT id FROM amqp_inbox')).map(({ id }) => hex(id))).toEqual([
        inboxId,
      ]);
    });
  });

  describe('in an app', () => {
    const db = useDatabase(serverUrl);
    const sdk = useSdk();

    async function behindProxy() {
      const proxy = await startProxy(db.url);
      return { proxy, client: await db.connect(proxy.url) };
    }

    it('fails the start while it is away, unless that runs in the background', async () => {
      const { proxy, client } = await behindProxy();
      proxy.refuse();
      await expect(db.boot({ startupTimeout: 3000, url: 'memory://' }, {}, {}, client)).rejects.toThrow(
        'The database was not ready within the 3000 ms',
      );
      const { broker } = await db.boot({ startup: 'background' }, {}, {}, client);
      expect(broker.health().outbox!.state).toBe('down');
      proxy.accept();
      await until(() => broker.health().status === 'up');
      await proxy.close();
    });

    it('gives a clear error and health down while it is away, and costs a message no attempt', async () => {
      const { proxy, client } = await behindProxy();
      const peer = await db.peer();
      const [queue, out] = [peer.queueName(), await peer.declareQueue()];
      const { broker, logs } = await db.boot({}, {}, {}, client);
      const handler = (_, { tx }) =>
        Promise.all([db.write(tx, 'a'), broker.publish(out, 1, { outbox: true })]);
      const retry = { attempts: 1, delay: 100 };
      const subscription = await broker.subscribe(queue, handler, { inbox: true, retry });
      proxy.refuse();
      proxy.cut();
      await broker.publish(queue, 1);
      await until(() => broker.health().status === 'down' && subscription.counts.retried > 1);
      expect(broker.health().outbox).toMatchObject({
        state: 'down',
        reason: expect.stringMatching(/^The database failed: ./),
      });
      expect(logs.join('\n')).toMatch(/runs again.*The database failed/);
      await expect(broker.outbox!.list()).rejects.toMatchObject({ code: 'DATABASE_FAILED' });

      proxy.accept();
      expect(await peer.take(out)).toHaveLength(1);
      await until(() => broker.health().status === 'up');
      expect(await db.work()).toEqual(['a']);
      await proxy.close();
    });

    it("sends what is committed, and stops, before the app's modules close their pool", async () => {
      const queue = await (await db.peer()).declareQueue();
      let rowsAtDestroy;
      let uses = 0;
      @Module({})
      class PoolModule {
        async onModuleDestroy() {
          db.client.root.on('acquire', () => uses++);
          rowsAtDestroy = await db.count('amqp_outbox');
          await db.witness.query(dialect === 'postgres' ? 'SELECT pg_sleep(0.2)' : 'SELECT SLEEP(0.2)');
        }
      }
      const { app, broker } = await db.boot({}, { pollInterval: 10 }, { imports: [PoolModule] });
      await db.client.transaction((outbox) => broker.publish(queue, 1, { outbox }));
      await app.close();
      expect({ rowsAtDestroy, uses }).toEqual({ rowsAtDestroy: 0, uses: 0 });
    });

    it('carries the trace through the outbox, and reports its rows as metrics', async () => {
      const queue = (await db.peer()).queueName();
      const writer = await db.boot({ telemetry: true }, { relay: false });
      await db.client.transaction((outbox) => writer.broker.publish(queue, 1, { outbox }));
      await until(async () => (await sdk.counts('amqp.outbox.oldest.age'))[0].count > 0);
      expect(await sdk.counts('amqp.outbox.messages')).toEqual([
        { 'db.collection.name': 'amqp_outbox', count: 1 },
      ]);
      expect(await sdk.counts('messaging.client.sent.messages')).toEqual([]);

      await writer.broker.subscribe(queue, () => {});
      await db.boot({ telemetry: true });
      const [[send], [process]] = [await sdk.spans(`send ${queue}`), await sdk.spans(`process ${queue}`)];
      expect(parentOf(process)).toBe(idOf(send));
      await until(async () => (await sdk.counts('amqp.outbox.messages'))[0].count === 0);
      expect(await sdk.counts('messaging.client.sent.messages')).toMatchObject([{ count: 1 }]);
    });

    it('counts the duplicates of the inbox as a metric', async () => {
      const queue = (await db.peer()).queueName();
      const { broker } = await db.boot({ telemetry: true });
      const subscription = await broker.subscribe(queue, () => {}, { inbox: true });
      for (const messageId of 'aaba') await broker.publish(queue, 1, { messageId });
      await settled(subscription, { acked: 4 });
      expect(await sdk.counts('amqp.duplicate.messages')).toMatchObject([{ count: 2 }]);
    });

    it("is seen through by the test kit's idle() and published()", async () => {
      @Injectable()
      class Billing {
        @Subscribe('placed', { inbox: true })
        @Publish('invoiced')
        async bill(name: string, @Tx() tx) {
          await db.write(tx, name);
          return { invoice: name };
        }
      }
      const amqp = new AmqpTestKit({ external: ['invoiced'], timeout: 60_000 });
      const imports = [
        AmqpModule.forRoot({ logger: false, database: db.client.database({ pollInterval: 600_000 }) }),
      ];
      const app = await amqp.attach(Test.createTestingModule({ imports, providers: [Billing] })).compile();
      await app.init();
      const place = (name) => (outbox) => app.get(Broker).publish('placed', name, { outbox });
      const bodies = (route) => amqp.published(route).map(({ body }) => body);

      await db.client.transaction((tx) => place('undone')(tx).then(() => Promise.reject())).catch(() => {});
      await db.client.transaction(place('a'));
      await amqp.idle();
      expect([bodies('placed'), bodies('invoiced')]).toEqual([['a'], [{ invoice: 'a' }]]);
      await amqp.deliver('placed', 'b');
      expect(bodies('invoiced')).toEqual([{ invoice: 'a' }, { invoice: 'b' }]);
      await app.close();
    });

    if (dialect !== 'postgres') return;

    (pgBouncerInstalled() ? it : it.skip)("works behind PgBouncer's transaction pooling", async () => {
      const pooler = await startPgBouncer(db.url);
      const queue = (await db.peer()).queueName();
      const clients = await Promise.all(range(2).map(() => db.connect(pooler.url)));
      const apps = await Promise.all(clients.map((client) => db.boot({}, {}, {}, client)));
      const subscription = await apps[0]!.broker.subscribe(queue, (n, { tx }) => db.write(tx, n), {
        inbox: true,
      });
      const place = (n) =>
        clients[n % 2]!.transaction((outbox) =>
          apps[n % 2]!.broker.publish(queue, n, { outbox, outboxKey: n % 3 }),
        );
      await Promise.all(range(40).map(place));
      await db.drained();
      await settled(subscription, { received: 40, acked: 40 });
      expect(await db.count('work')).toBe(40);
      await Promise.all(apps.map(({ app }) => app.close()));
      await pooler.close();
    });

    it('shares its transactions with @nestjs-cls/transactional, in both directions', async () => {
      const app = spawnFixture(new URL('./cls.fixture.ts', import.meta.url), { DATABASE_URL: db.url });
      await app.exited;
      expect(app.lines).toEqual(['NO_TRANSACTION', 'rolled back']);
      expect(await db.work()).toEqual(['a, attempt 2']);
    });

    it('runs the sample', async () => {
      const sample = spawnFixture(new URL('../../sample/orders/main.ts', import.meta.url), {
        DATABASE_URL: db.url,
        AMQP_URL: '',
      });
      expect(await sample.exited).toEqual({ code: 0, signal: null });
      expect(sample.lines.slice(-4)).toEqual([
        'Teapots are sold out. The order is rolled back.',
        'Invoice 1 is mailed.',
        'The message about the coffee comes a second time.',
        'Teapot: 0 invoice(s). Coffee: 1 invoice(s).',
      ]);
    });
  });
});
