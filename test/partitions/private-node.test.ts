import { afterAll, beforeAll, expect, it } from '@jest/globals';
import { managedVhost } from '../cli/managed-vhost.js';
import { inProcess, jsonLines } from '../cli/process.js';
import { useApps } from '../support/app.js';
import { describePrivateRabbit, startRabbit, until } from '../support/index.js';
import { useFleet } from './setup.js';

describePrivateRabbit.anyRelease('Partitions on a node that an operator runs', () => {
  let node, vhost;
  beforeAll(async () => {
    node = await startRabbit({
      plugins: ['rabbitmq_management'],
      config: { collect_statistics_interval: 500 },
    });
    vhost = await managedVhost(node);
  });
  afterAll(() => node?.close());
  const apps = useApps(() => vhost.url);

  it('are one row of the command queues', async () => {
    const { instance, send, queue } = await useFleet(apps, { type: 'classic', partitions: 2 });
    const gate = apps.gate();
    await instance({ work: () => gate.promise, prefetch: 1 });
    await send(8, 1);
    const rows = async () => jsonLines(await vhost.cli(['queues', '--json']));

    await until(async () => (await rows()).some(({ ready, unacked }) => ready === 6 && unacked === 2));
    expect(await rows()).toEqual([{ queue, type: 'classic', ready: 6, unacked: 2, waiting: 0, parked: 0 }]);
  });

  it.each(['configure', 'write', 'read'])(
    'keep their order for logins that may not %s announcements',
    async (right) => {
      const { instance, send, finished } = await useFleet(apps);
      const url = await vhost.user('', {
        configure: '.*',
        write: '.*',
        read: '.*',
        [right]: '^(?!nest-instances$)',
      });
      const both = [await instance({ options: { url } }), await instance({ options: { url } })];
      await send(8, 5);

      await finished(40);
      for (const { logs, broker } of both) {
        expect(logs.filter((line) => line.includes('may not announce itself'))).toHaveLength(1);
        expect(broker.health().status).toBe('up');
      }
      await expect(both[0].subscription.pause({ everywhere: true })).rejects.toThrow('needs announcements');
      expect(await inProcess(url, ['instances'])).toMatchObject({
        code: 1,
        stderr: expect.stringContaining('needs all permissions'),
      });
    },
  );

  it('all fall to an instance that loses the right to announce, until it has that right again', async () => {
    const { instance, shared } = await useFleet(apps);
    const rights = { configure: '.*', write: '.*', read: '.*' };
    const url = await vhost.user('', rights);
    const one = await instance({ options: { url } });
    const other = await instance();
    await shared(one, other);
    const { username, pathname } = new URL(url);

    const mayWrite = (pattern) =>
      node.ctl('set_permissions', '-p', decodeURIComponent(pathname.slice(1)), username, '.*', pattern, '.*');

    await mayWrite('^(?!nest-instances$)');
    await one.broker.runtime.pool.copies.host.link.connection.close();

    await until(() => one.subscription.partitions.length === 4);
    expect(one.broker.instances()).toHaveLength(1);

    await mayWrite('.*');
    await until(() => one.broker.instances().length === 2, 'its return', { timeout: 90_000 });
    await shared(one, other);
  }, 150_000);

  it('lose nothing when a policy limits their length, and name the full one in health', async () => {
    const { instance, send, ledger, queue } = await useFleet(apps, { type: 'classic', partitions: 1 });
    await vhost.policy('short', { 'max-length': 3 }, { pattern: `^${queue}\\.partition` });
    const gate = apps.gate();
    const { broker, logs } = await instance({ work: () => gate.promise, prefetch: 1 });
    await send(1, 20);
    await until(() => broker.health().subscriptions[0].reason?.includes('does not take messages'));

    gate.resolve();

    await until(() => ledger.count === 20 && broker.health().status === 'up');
    const hasWarned = logs.some((line) => line.includes('may run out of order'));
    expect(hasWarned ? [] : ledger.violations).toEqual([]);
  });
});

describePrivateRabbit('A partition that does not answer', () => {
  let node;
  beforeAll(async () => {
    node = await startRabbit();
  });
  afterAll(() => node?.close());
  const apps = useApps(() => node.url);

  it('is not taken for empty, and so not deleted, by an app that asks for fewer', async () => {
    const { instance, witness, queue } = await useFleet(apps, { partitions: 2 });
    await (await instance()).app.close();
    const partition = `${queue}.partition.1`;
    await witness.send(partition, { key: 0, n: 0 });
    const leader = (action) => node.ctl('eval', `sys:${action}('%2F_${partition}').`);

    await leader('suspend');
    const { broker, logs } = await apps.boot();
    const starting = broker
      .subscribe(queue, () => {}, { orderBy: () => 0, partitions: 1 })
      .catch((error) => error);
    try {
      await until(() => logs.some((line) => line.includes(`whether the partition "${partition}" is empty`)));
    } finally {
      await leader('resume');
    }

    expect((await starting).message).toContain('2 partitions that hold messages');
    expect(await witness.depth(partition)).toBe(1);
  });
});
