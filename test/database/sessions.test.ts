// Isolation levels, locks and the settings of sessions, which is where the servers differ most.
import { createHash } from 'node:crypto';
import { expect, it } from '@jest/globals';
import { deferred, until } from '../support/index.js';
import {
  ALL_SERVERS,
  bodiesOf,
  describeDatabases,
  QUICK_RETRY,
  range,
  settled,
  useDatabase,
} from './setup.js';

const SETTINGS = {
  postgres: {
    serializable: "SET default_transaction_isolation = 'serializable'",
    'repeatable read': "SET default_transaction_isolation = 'repeatable read'",
  },
  mysql: {
    serializable: 'SET SESSION TRANSACTION ISOLATION LEVEL SERIALIZABLE',
    'read uncommitted': 'SET SESSION TRANSACTION ISOLATION LEVEL READ UNCOMMITTED',
    'no autocommit': 'SET autocommit = 0',
  },
};

/** Two keys that version 0.2.0 gives the same lock on MySQL. */
function keysWithOneSlot(prefix) {
  const seen = new Map();
  for (let n = 0; ; n++) {
    const key = `${prefix}${n}`;
    const slot = createHash('sha256').update(key).digest().readUIntBE(0, 6) % 2 ** 20;
    if (seen.has(slot)) return [seen.get(slot), key];
    seen.set(slot, key);
  }
}

describeDatabases('sessions', sessions, ALL_SERVERS);

function sessions(dialect, serverUrl, kind) {
  const db = useDatabase(serverUrl, undefined, { reuse: true });
  const clientWith = (statement, options = {}) => db.connect(db.url, { session: [statement], ...options });

  /** Runs transactions in step: each does its part of a round before any goes on to the next. */
  function inStep(client, plans: ((tx) => Promise<unknown>)[][]) {
    const rounds = plans[0]!.map(() => plans.map(() => deferred()));
    const run = (plan, index) =>
      client.transaction(async (tx) => {
        for (const [round, step] of plan.entries()) {
          await step(tx).finally(rounds[round]![index]!.resolve);
          await Promise.all(rounds[round]!.map(({ promise }) => promise));
        }
      });
    return Promise.all(plans.map(run));
  }

  it.each(Object.entries(SETTINGS[dialect]))(
    'at %s send what is committed, and no more',
    async (_, setting) => {
      const peer = await db.peer();
      const queue = await peer.declareQueue();
      const writer = await db.boot({}, { relay: false });
      await db.boot({}, {}, {}, await clientWith(setting));
      const store = (body) =>
        db.client.transaction((outbox) => writer.broker.publish(queue, body, { outbox }));
      const undone = db.client.transaction(async (outbox) => {
        await writer.broker.publish(queue, 'undone', { outbox });
        for (const n of range(3)) {
          await store(n);
          expect(bodiesOf(await peer.take(queue))).toEqual([n]);
        }
        throw new Error('declined');
      });
      await expect(undone).rejects.toThrow('declined');
      await db.drained();
      expect(await peer.depth(queue)).toBe(0);
    },
  );

  it('at SERIALIZABLE see no conflict between different keys, or between different messages', async () => {
    const client = await clientWith(SETTINGS[dialect].serializable);
    const { broker } = await db.boot({}, { relay: false }, {}, client);
    const publish = (outboxKey) => (outbox) => broker.publish('q', 1, { outbox, outboxKey });
    await inStep(
      client,
      range(4).map((n) => [publish(`a${n}`), publish(`b${n}`)]),
    );

    const queue = (await db.peer()).queueName();
    const allRun = db.gate();
    let running = 0;
    const handler = async (n, { tx }) => {
      await db.write(tx, n);
      if (++running === 5) allRun.resolve();
      if (n > 0) await allRun.promise;
    };
    const subscription = await broker.subscribe(queue, handler, { inbox: true, retry: QUICK_RETRY });
    await broker.publish(queue, 0);
    await settled(subscription, { acked: 1 });
    await db.witness.query(dialect === 'postgres' ? 'ANALYZE amqp_inbox' : 'ANALYZE TABLE amqp_inbox');
    await Promise.all(range(4).map((n) => broker.publish(queue, n + 1)));
    await settled(subscription, { acked: 5, retried: 0 });
  });

  it('with an older snapshot may use a key that another has used since', async () => {
    const snapshots = {
      postgres: SETTINGS.postgres['repeatable read'],
      mysql: '/*M!101108 SET innodb_snapshot_isolation = ON */',
      'mysql-8.4': 'DO 0',
    };
    const client = await clientWith(snapshots[kind]);
    const { broker } = await db.boot({}, { relay: false }, {}, client);
    await client.transaction(async (outbox) => {
      await outbox.query('SELECT * FROM work');
      await client.transaction((other) => broker.publish('q', 1, { outbox: other, outboxKey: 'new' }));
      await broker.publish('q', 2, { outbox, outboxKey: 'new' });
    });
    expect(await db.count('amqp_outbox')).toBe(2);
  });

  it('do not deadlock over different keys', async () => {
    const { broker } = await db.boot({}, { relay: false });
    const publish = (outboxKey) => (outbox) => broker.publish('q', 1, { outbox, outboxKey });
    const [[a1, a2], [b1, b2]] = [keysWithOneSlot('a'), keysWithOneSlot('b')];
    await inStep(db.client, [
      [publish(a1), publish(b1)],
      [publish(b2), publish(a2)],
    ]);
    expect(await db.count('amqp_outbox')).toBe(4);
  });

  it("are told by the server to end an inbox transaction that falls silent, and keep the app's settings", async () => {
    const client = await db.connect(db.url, { poolSize: 1 });
    const { broker } = await db.boot({}, {}, {}, client);
    const query =
      dialect === 'postgres'
        ? "SELECT current_setting('idle_in_transaction_session_timeout') AS idle, current_setting('lock_timeout') AS wait"
        : 'SELECT @@wait_timeout AS idle, @@innodb_lock_wait_timeout AS wait';
    const read = async (on) => {
      const result = await on.query(query);
      return dialect === 'postgres' ? result.rows[0] : result[0][0];
    };
    const [usual] = await db.witness.query(query);
    const queue = (await db.peer()).queueName();
    const inHandler = deferred();
    await broker.subscribe(queue, async (_, { tx }) => inHandler.resolve(await read(tx)), { inbox: true });
    await broker.publish(queue, 1);
    expect(await inHandler.promise).toEqual({ ...usual, idle: dialect === 'postgres' ? '45s' : 45 });
    expect(await read(client.root)).toEqual(usual);
  });

  it("are told by the server to end a relay's round that falls silent", async () => {
    const { broker } = await db.boot({}, { relay: false });
    const limit =
      dialect === 'postgres' ? "current_setting('idle_in_transaction_session_timeout')" : '@@wait_timeout';
    const result = await broker.runtime.database.table.locked('wait', (tx) =>
      tx.query(`SELECT ${limit} AS idle`),
    );
    expect(dialect === 'postgres' ? result.rows : result[0]).toEqual([
      { idle: dialect === 'postgres' ? '30s' : 30 },
    ]);
  });

  it.each([1, 10])(
    'lose a statement that waits for a lock at its timeout, with a pool of %i',
    async (poolSize) => {
      const client = await db.connect(db.url, { poolSize });
      const { broker } = await db.boot({}, { relay: false }, {}, client);
      const queue = (await db.peer()).queueName();
      await db.witness.query("INSERT INTO work VALUES ('locked')");
      const handler = (name, { tx }) => tx.query(name === 'blocked' ? 'DELETE FROM work' : 'SELECT 1');
      const subscription = await broker.subscribe(queue, handler, {
        inbox: true,
        timeout: 300,
        concurrency: 1,
        retry: { attempts: 1 },
      });
      await db.client.transaction(async (tx) => {
        await tx.query('SELECT * FROM work FOR UPDATE');
        await broker.publish(queue, 'blocked');
        await settled(subscription, { parked: 1 });
        await client.root.query('SELECT 1').catch(() => {});
        await until(async () => !(await db.waitsForLock()), 'the end of the wait');
      });
      expect(await db.work()).toEqual(['locked']);
    },
  );

  if (dialect === 'postgres') {
    it('hold no more advisory locks for many keys than for 64, and each key still makes others wait', async () => {
      const { broker } = await db.boot({}, { relay: false });
      let waiting;
      await db.client.transaction(async (outbox) => {
        for (const outboxKey of range(300)) await broker.publish('q', 1, { outbox, outboxKey });
        const held = "SELECT 1 FROM pg_locks WHERE locktype = 'advisory' AND pid = pg_backend_pid()";
        expect((await outbox.query(held)).rows).toHaveLength(64);
        waiting = db.client.transaction((other) => broker.publish('q', 2, { outbox: other, outboxKey: 299 }));
        await db.blocked();
      });
      await waiting;
      await db.boot({}, { relay: false });
      await until(
        async () => (await db.count('amqp_outbox_locks')) === 0,
        'the rows of the locks to be pruned',
      );
    });

    it("relay and count under a statement_timeout that is too short for the relay's statements", async () => {
      const peer = await db.peer();
      const queue = await peer.declareQueue();
      const writer = await db.boot({}, { relay: false });
      await db.client.transaction((outbox) => writer.broker.publish(queue, 1, { outbox }));
      await db.witness.query(
        'CREATE FUNCTION slow() RETURNS trigger AS $$ BEGIN PERFORM pg_sleep(0.7); RETURN OLD; END $$ LANGUAGE plpgsql',
      );
      await db.witness.query(
        'CREATE TRIGGER slow BEFORE DELETE ON amqp_outbox FOR EACH ROW EXECUTE FUNCTION slow()',
      );
      await db.boot({}, {}, {}, await clientWith('SET statement_timeout = 500'));
      await db.drained();
      await db.witness.query('DROP FUNCTION slow CASCADE');
      expect(await peer.depth(queue)).toBe(1);
    });
    return;
  }

  it.each(['DO 0', 'SET autocommit = 0'])(
    'refuse a publish after a deadlock that was swallowed, after %s',
    async (setting) => {
      const client = await clientWith(setting);
      const { broker } = await db.boot({}, { relay: false }, {}, client);
      await db.witness.query('CREATE TABLE IF NOT EXISTS account (id int PRIMARY KEY)');
      await db.witness.query('INSERT IGNORE INTO account VALUES (1), (2)');
      const lock = (id) => (tx) => tx.query(`SELECT * FROM account WHERE id = ${id} FOR UPDATE`);
      const lockAndPublish = (id) => async (outbox) => {
        await lock(id)(outbox).catch(() => {});
        outcomes.push(
          await broker.publish('q', 1, { outbox }).then(
            () => 'stored',
            ({ code }) => code,
          ),
        );
      };
      const outcomes: string[] = [];
      await inStep(client, [
        [lock(1), lockAndPublish(2)],
        [lock(2), lockAndPublish(1)],
      ]);
      expect(outcomes.sort()).toEqual(['NO_TRANSACTION', 'stored']);
      expect(await db.count('amqp_outbox')).toBe(1);
    },
  );

  it('without autocommit lose no row to a savepoint that begins after its call', async () => {
    const client = await clientWith(SETTINGS.mysql['no autocommit']);
    const { broker, app } = await db.boot({}, { relay: false }, {}, client);
    await client.transaction(async (outbox) => {
      const publishing = broker.publish('q', 1, { outbox });
      await outbox.query('SAVEPOINT later');
      await publishing;
      await outbox.query('ROLLBACK TO SAVEPOINT later');
    });
    await app.close();
    expect(await db.count('amqp_outbox')).toBe(1);
  });

  it('lose the rows of old locks, but for those that a transaction holds', async () => {
    await (await db.boot()).app.close();
    await db.witness.query('INSERT INTO amqp_outbox_locks VALUES (1, 0, 1), (2, 0, 1)');
    const left = (count) =>
      until(async () => (await db.count('amqp_outbox_locks WHERE expires_at = 1')) === count);
    await db.client.transaction(async (tx) => {
      await tx.query('SELECT * FROM amqp_outbox_locks WHERE slot = 1 FOR UPDATE');
      await db.boot({}, { retention: 1 });
      await left(1);
    });
    await left(0);
  });

  it('are not ended by a row that is larger than max_allowed_packet', async () => {
    const { broker } = await db.boot({ limits: { outgoingBody: 100_000_000 } }, { relay: false });
    const [{ packet }] = await db.witness.query('SELECT @@max_allowed_packet AS packet');
    await db.client.transaction(async (outbox) => {
      await expect(broker.publish('q', Buffer.alloc(packet / 2), { outbox })).rejects.toThrow(
        'max_allowed_packet',
      );
      await db.write(outbox, 'alive');
    });
    expect(await db.work()).toEqual(['alive']);
  });
}
