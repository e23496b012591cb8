// When the inbox commits and acks. The database is scripted, so these run with no server, and say nothing about the SQL.
import { describe, expect, it } from '@jest/globals';
import { ackOnError, parse } from 'nestjs-amqp-broker';
import { customDatabase } from 'nestjs-amqp-broker/database';
import { useApps } from '../support/app.js';
import { until } from '../support/wait.js';
import { QUICK_RETRY, settled } from './setup.js';

const ANSWERS: [RegExp, object[]][] = [
  [/^SELECT current_database/, [{ name: 'shop' }]],
  [/AS found/, [{ found: 'public' }]],
  [/^SELECT version/, [{ version: 1 }]],
  [/^SELECT name, value/, [{ name: 'identity', value: Buffer.from('one') }]],
  [/AS total/, [{ total: 0, refused: 0, age: 0, auto: 1 }]],
];

/** Each hook stands in for the server at one moment of an inbox transaction. */
function scriptedDatabase(hooks: Record<string, (tx) => unknown> = {}) {
  const ends: string[] = [];
  const known = new Set<string>();
  const adapter: any = {
    dialect: 'postgres',
    isTransaction: () => true,
    async transaction(work) {
      const tx = { id: '1', claims: [] as string[] };
      try {
        await work(tx);
        if (tx.claims.length > 0) await hooks.commit?.(tx);
      } catch (error) {
        if (tx.claims.length > 0) ends.push('rollback');
        throw error;
      }
      for (const id of tx.claims) known.add(id);
      if (tx.claims.length > 0) ends.push('commit');
    },
    async query(tx, sql) {
      if (sql.startsWith('SELECT txid_current')) return [{ id: tx.id, wait: '0' }];
      if (sql.includes('SET claim')) await hooks.complete?.(tx);
      if (!sql.endsWith('RETURNING id, claim'))
        return ANSWERS.find(([pattern]) => pattern.test(sql))?.[1] ?? [];
      const rows = [...sql.matchAll(/\(decode\('(\w+)', 'hex'\), (\d+)/g)];
      await hooks.claim?.(rows.map(([, id]) => id));
      tx.claims.push(...rows.map(([, id]) => id).filter((id) => !known.has(id)));
      return rows.map(([, id, token]) => ({ id: Buffer.from(id, 'hex'), claim: known.has(id) ? 1 : token }));
    },
  };
  return { ends, database: customDatabase(adapter, { relay: false }) };
}

describe('The inbox', () => {
  const { boot, gate } = useApps(() => 'memory://');

  async function subscribe(handler, hooks = {}, options = {}) {
    const { ends, database } = scriptedDatabase(hooks);
    const app = await boot({ database });
    const subscription = await app.broker.subscribe('q', handler, { inbox: true, ...options });
    const send = (...ids) => Promise.all(ids.map((messageId) => app.broker.publish('q', 1, { messageId })));
    return { ...app, ends, subscription, send };
  }
  const fail = () => Promise.reject(new Error('no'));

  it('acks only after the commit, and then skips the same id', async () => {
    const commit = gate();
    let [runs, commits] = [0, 0];
    const hooks = { commit: () => ++commits > 0 && commit.promise };
    const { subscription, send } = await subscribe(() => runs++, hooks);
    await send('a');
    await until(() => commits === 1);
    expect(subscription.counts).toMatchObject({ acked: 0, pending: 1 });
    commit.resolve();
    await settled(subscription, { acked: 1, duplicates: 0 });
    await send('a');
    await settled(subscription, { acked: 2, duplicates: 1 });
    expect(runs).toBe(1);
  });

  it.each([
    ['throws', fail, {}, { parked: 1 }],
    ['asks for a retry', (_, message) => message.retry(), {}, { parked: 1 }],
    ['rejects', (_, message) => message.reject(), {}, { rejected: 1 }],
    ['throws under ackOnError', fail, { pipeThrough: [ackOnError()] }, { acked: 1 }],
    ['outlasts its timeout', (_, { signal }) => until(() => signal.aborted), { timeout: 20 }, { parked: 1 }],
  ])('rolls back a handler that %s', async (_, handler, options, counts) => {
    const { subscription, send, ends } = await subscribe(handler, {}, { ...options, retry: { attempts: 1 } });
    await send('a');
    await settled(subscription, counts);
    await until(() => ends.length > 0);
    expect(ends).toEqual(['rollback']);
  });

  it('acks no message whose commit has failed, even under ackOnError', async () => {
    const { subscription, send } = await subscribe(
      () => {},
      { commit: fail },
      { basePipeline: [ackOnError(), parse()], retry: QUICK_RETRY },
    );
    await send('a');
    await settled(subscription, { parked: 1, acked: 0 });
  });

  it('rolls back a message that is failed during the last statement', async () => {
    let running;
    const hooks = { complete: () => running.park('too late') };
    const { subscription, send, ends } = await subscribe((_, message) => (running = message), hooks);
    await send('a');
    await settled(subscription, { parked: 1 });
    expect(ends).toEqual(['rollback']);
  });

  it('parks a message whose handler ends in another transaction than it began in', async () => {
    const { subscription, send } = await subscribe((_, { tx }) => (tx.id = '2'));
    await send('a');
    await settled(subscription, { parked: 1, retried: 0, acked: 0 });
  });

  it('spends no attempt of a message while its handler cannot begin', async () => {
    let claims = 0;
    const hooks = { claim: () => ++claims === 1 && fail() };
    const { subscription, send } = await subscribe(() => {}, hooks, { retry: { attempts: 1, delay: 10 } });
    await send('a');
    await settled(subscription, { retried: 1, acked: 1, parked: 0 });
  });

  it('counts no wait for a twin towards a circuit breaker', async () => {
    let claims = 0;
    const hooks = { claim: () => ++claims <= 3 && Promise.reject(new Error('lock timeout')) };
    const options = { retry: { attempts: 1, delay: 10 }, circuitBreaker: { failures: 1, cooldown: 600_000 } };
    const { subscription, send } = await subscribe(() => {}, hooks, options);
    await send('a');
    await settled(subscription, { retried: 3, acked: 1 });
  });

  it('takes a duplicate for no success of a handler that has a circuit breaker', async () => {
    const handler = (_, { messageId }) => messageId !== 'good' && fail();
    const options = {
      retry: { attempts: 1, delay: 600_000 },
      circuitBreaker: { failures: 2, cooldown: 600_000 },
    };
    const { subscription, send } = await subscribe(handler, {}, { ...options, concurrency: 1 });
    await send('good', 'bad', 'good', 'worse');
    await until(() => subscription.counts.parked + subscription.counts.retried === 2);
    expect(subscription.state).toBe('tripped');
  });

  it('claims the ids of a batch in a fixed order, so that two batches cannot deadlock', async () => {
    let claimed;
    const hooks = { claim: (ids) => (claimed = ids) };
    const { subscription, send } = await subscribe(() => {}, hooks, { batch: { size: 8, wait: 60_000 } });
    await send(...'abcdefgh');
    await settled(subscription, { acked: 8 });
    expect(claimed).toEqual(claimed.toSorted());
  });

  it('refuses outbox: true once its transaction has ended, since the connection may be in another by then', async () => {
    const ended = gate();
    let late;
    const handler = () => void (late = ended.promise.then(() => broker.publish('out', 1, { outbox: true })));
    const { broker, subscription, send } = await subscribe(handler);
    await send('a');
    await settled(subscription, { acked: 1 });
    ended.resolve();
    await expect(late).rejects.toMatchObject({ code: 'NO_TRANSACTION' });
  });
});
