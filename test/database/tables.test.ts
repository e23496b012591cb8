// Whose the tables are, where they are, and what the database's user may do with them.
import { afterEach, describe, expect, it } from '@jest/globals';
import { MemoryBroker } from '../../lib/memory/memory-broker.js';
import { createDatabase, queryOnce } from '../support/database-server.js';
import { uniqueName, until } from '../support/index.js';
import { CLIENTS_WITH_SCHEMA } from './clients.js';
import { describeDatabases, settled, useDatabase } from './setup.js';

describeDatabases('the tables', (dialect, serverUrl) => {
  const cleanUps: (() => unknown)[] = [];
  const cleanUp = async () => {
    for (const step of cleanUps.splice(0).reverse()) await step();
  };

  /** Two virtual hosts, each with a queue `q`. */
  async function twoHosts() {
    const memory = new MemoryBroker();
    const url = await memory.listen();
    cleanUps.push(() => memory.close());
    const on = (vhost) => ({ url, connection: { vhost }, topology: { queues: [{ name: 'q' }] } });
    return { shop: on('shop'), staff: on('staff') };
  }

  describe('of one client', () => {
    const db = useDatabase(serverUrl);
    afterEach(cleanUp);
    const store = (broker, client = db.client) =>
      client.transaction((outbox) => broker.publish('q', 1, { outbox }));

    it('serve one virtual host, until its row is deleted', async () => {
      const { shop, staff } = await twoHosts();
      const writer = await db.boot(shop, { relay: false });
      await store(writer.broker);

      await expect(db.boot(staff)).rejects.toThrow(
        /serves the virtual host "shop".*"staff".*another outboxTable/,
      );
      const background = await db.boot({ ...staff, startup: 'background' });
      await until(() => background.broker.health().outbox!.reason?.includes('virtual host "shop"'));
      await background.app.close();
      const stranger = await db.boot(staff, { relay: false });
      await expect(store(stranger.broker)).rejects.toThrow('serves the virtual host "shop"');
      expect(await db.count('amqp_outbox')).toBe(1);

      await db.boot({ url: 'memory://' }, { relay: false });
      await db.witness.query("DELETE FROM amqp_outbox_owner WHERE name = 'vhost'");
      await db.boot(staff);
      await db.drained();
    });

    it("skip no message as the duplicate of another virtual host's", async () => {
      const hosts = Object.entries(await twoHosts());
      for (const [name, options] of [...hosts, ...hosts]) {
        const { app, broker } = await db.boot(options, { outboxTable: `${name}_outbox` });
        const subscription = await broker.subscribe('q', (_, { tx }) => db.write(tx, name), { inbox: true });
        await broker.publish('q', 1, { messageId: 'same' });
        await settled(subscription, { acked: 1 });
        await app.close();
      }
      expect(await db.work()).toEqual(['shop', 'staff']);
    });

    it('take the row of a transaction that looks at other tables of the same names', async () => {
      const { broker } = await db.boot({ url: 'memory://' }, { relay: false });
      const tenant = uniqueName('tenant').replace('-', '_');
      await db.witness.query(`CREATE SCHEMA ${tenant}`);
      if (dialect === 'mysql') cleanUps.push(() => queryOnce(serverUrl(), `DROP SCHEMA ${tenant}`));
      await db.boot({ url: 'memory://' }, { outboxTable: `${tenant}.amqp_outbox`, relay: false });
      const client = await db.connect();
      await client.transaction(async (outbox) => {
        await outbox.query(dialect === 'postgres' ? `SET LOCAL search_path = ${tenant}` : `USE ${tenant}`);
        await broker.publish('q', 1, { outbox, outboxKey: 'k' });
      });
      expect([await db.count('amqp_outbox'), await db.count(`${tenant}.amqp_outbox`)]).toEqual([1, 0]);
    });

    it('refuse a transaction on another server, whose tables have the same names', async () => {
      const { broker } = await db.boot({ url: 'memory://' }, { relay: false });
      const elsewhere = db.client.transaction(async (outbox) => {
        await outbox.query("UPDATE amqp_outbox_owner SET value = 'another' WHERE name = 'identity'");
        await broker.publish('q', 1, { outbox });
      });
      await expect(elsewhere).rejects.toThrow('is on another database');
      await store(broker);
      expect(await db.count('amqp_outbox')).toBe(1);
    });

    if (dialect === 'postgres') {
      it('refuse a transaction on a copy of the database', async () => {
        const { broker } = await db.boot({ url: 'memory://' }, { relay: false });
        const copy = await createDatabase(serverUrl());
        cleanUps.push(copy.drop);
        const client = await db.connect(copy.url);
        await db.boot({ url: 'memory://' }, { relay: false }, {}, client);
        await queryOnce(copy.url, 'DELETE FROM amqp_outbox_owner');
        await expect(store(broker, client)).rejects.toThrow('is on another database');
      });
    }

    /** A client whose user has the manual's grants, but for one. */
    async function without(privilege, table) {
      await (await db.boot({ url: 'memory://' })).app.close();
      const user = uniqueName('user').replace('-', '_');
      const grantee = dialect === 'postgres' ? user : `${user}@'%'`;
      await db.witness.query(`CREATE USER ${grantee}`);
      cleanUps.push(() => queryOnce(serverUrl(), `DROP USER ${grantee}`));
      const all = 'SELECT, INSERT, UPDATE, DELETE';
      const grants = {
        work: all,
        amqp_outbox: all,
        amqp_inbox: all,
        amqp_outbox_locks: all,
        amqp_outbox_format: 'SELECT, UPDATE',
        amqp_outbox_owner: 'SELECT, INSERT',
        ...(dialect === 'mysql' && { amqp_outbox_keys: 'SELECT, INSERT, UPDATE' }),
      };
      for (const [name, list] of Object.entries(grants))
        await db.witness.query(`GRANT ${list} ON ${name} TO ${grantee}`);
      if (privilege) await db.witness.query(`REVOKE ${privilege} ON ${table} FROM ${grantee}`);
      return db.connect(Object.assign(new URL(db.url), { username: user }).href);
    }

    it.each([
      ['DELETE', 'amqp_outbox'],
      ['UPDATE', 'amqp_outbox_format'],
      ['SELECT', 'amqp_inbox'],
    ])('stop the start without the grant %s on %s', async (privilege, table) => {
      const client = await without(privilege, table);
      await expect(db.boot({ url: 'memory://' }, {}, {}, client)).rejects.toThrow(
        new RegExp(`lacks the grant ${privilege} on \\S+${table}\\W`),
      );
    });

    it.each([
      [undefined, undefined],
      ['INSERT', 'amqp_outbox_locks'],
      ...(dialect === 'postgres' ? [['UPDATE', 'amqp_inbox']] : []),
    ])('work with the grants of the manual, and name the lack of %s on %s', async (privilege, table) => {
      const client = await without(privilege, table);
      const { broker, logs } = await db.boot({ url: 'memory://' }, {}, {}, client);
      const subscription = await broker.subscribe('q', (_, { tx }) => db.write(tx, 'a'), { inbox: true });
      for (const outboxKey of ['k', undefined])
        await client.transaction((outbox) => broker.publish('q', 1, { outbox, outboxKey, messageId: 'one' }));
      await settled(subscription, { acked: 2, duplicates: 1 });
      await db.drained();
      const complaints = logs.filter((line) => !line.startsWith('log') && !line.includes('memory://'));
      expect(complaints).toEqual(
        privilege ? [expect.stringContaining(`lacks the grant ${privilege} on`)] : [],
      );
    });
  });

  if (dialect !== 'postgres') return;

  describe.each(Object.entries(CLIENTS_WITH_SCHEMA))('of %s with a schema', (_name, open) => {
    const db = useDatabase(serverUrl, open);
    const schemas = async () =>
      (
        await db.witness.query("SELECT schemaname FROM pg_tables WHERE tablename LIKE 'amqp_%box' ORDER BY 1")
      ).map(({ schemaname }) => schemaname);

    it('are created in that schema, unless the app has tables already', async () => {
      const shop = await db.connect(db.url, { schema: 'shop-1' });
      const { broker } = await db.boot({ url: 'memory://' }, { relay: false }, {}, shop);
      expect(await schemas()).toEqual(['shop-1', 'shop-1']);
      await shop.transaction((outbox) => broker.publish('q', 1, { outbox, outboxKey: 'k' }));
      expect(await db.count('"shop-1".amqp_outbox')).toBe(1);

      await db.boot({ url: 'memory://' });
      await db.boot({ url: 'memory://' }, {}, {}, await db.connect(db.url, { schema: 'staff' }));
      expect(await schemas()).toEqual(['public', 'public', 'shop-1', 'shop-1']);
    });
  });
});
