import { describe, expect, it } from '@jest/globals';
import { readAnnouncement } from '../../lib/instances/announcement.js';
import { Roster } from '../../lib/instances/roster.js';
import { describeBrokers, useApps } from '../support/app.js';
import { inMemory, proxyTo, QUICK } from '../support/faults.js';
import { connectPeer, until } from '../support/index.js';

describeBrokers('Instances that announce', ({ boot, peer, url }) => {
  async function fleet(route = {}) {
    const witness = await peer();
    const queue = witness.queueName('calls');
    const handled = [];
    const instance = async (options = {}, name = queue) => {
      const app = await boot({ ...QUICK, announce: true, ...options });
      return { ...app, subscription: await app.broker.subscribe(name, (n) => void handled.push(n), route) };
    };
    return { witness, queue, handled, instance };
  }

  it('know those that share a queue with them, whatever their appName', async () => {
    const { instance, witness, queue } = await fleet();
    const [one, other] = [await instance({ appName: 'one' }), await instance({ appName: 'other' })];
    await instance({ appName: 'one' }, witness.queueName());
    const expected = { pid: process.pid, subscriptions: [{ queue, state: 'consuming', partitions: [] }] };

    await until(() => one.broker.instances()[1]?.subscriptions[0].state === 'consuming');
    expect(one.broker.instances()).toMatchObject([
      { ...expected, self: true, appName: 'one' },
      { ...expected, self: false, appName: 'other' },
    ]);
    await other.app.close();
    await until(() => one.broker.instances().length === 1);
  });

  it('all pause, stay healthy, and take no message when they start during the pause', async () => {
    const { instance, witness, queue, handled } = await fleet();
    const [one, other] = [await instance(), await instance()];

    await one.subscription.pause({ everywhere: true });
    await until(
      async () => other.subscription.state === 'paused' && (await witness.consumerCount(queue)) === 0,
    );
    await witness.send(queue, 1);
    await one.app.close();
    const late = await instance();
    await other.subscription.resume();

    expect([late.subscription.state, other.subscription.state, late.subscription.counts.received]).toEqual([
      'paused',
      'paused',
      0,
    ]);
    expect(late.broker.health()).toMatchObject({
      status: 'up',
      subscriptions: [{ reason: 'it is paused for all instances' }],
    });
    expect(other.logs).toContainEqual(expect.stringContaining('stays paused for all instances'));
    await late.subscription.resume({ everywhere: true });
    await until(() => handled.length === 1 && other.subscription.state === 'consuming');
  });

  it('catch up with a resume that came while their link was down', async () => {
    const { instance } = await fleet();
    const proxy = await proxyTo(await url());
    const [one, away] = [await instance(), await instance({ url: proxy.url })];
    await one.subscription.pause({ everywhere: true });
    await until(() => away.subscription.state === 'paused');
    proxy.refuse();
    proxy.cut();

    await one.subscription.resume({ everywhere: true });
    proxy.accept();

    await until(() => away.subscription.state === 'consuming');
  });

  it('share a rate limit', async () => {
    const { instance, witness, queue, handled } = await fleet({
      rateLimit: { limit: 60, interval: 3_600_000, shared: true },
    });
    const apps = [await instance({ announce: undefined }), await instance({ announce: undefined })];
    await until(() => apps.every(({ broker }) => broker.instances().length === 2));
    for (let n = 0; n < 20; n++) await witness.send(queue, n);

    // Each spreads its 30 an hour, and so starts one now. By itself each would start 60.
    await until(() => apps[0].subscription.counts.received + apps[1].subscription.counts.received === 20);
    await until(() => handled.length >= 2);
    expect(handled).toHaveLength(2);
  });

  it('are not disturbed by what others send to their exchange', async () => {
    const { instance, witness } = await fleet();
    const one = await instance();
    for (const body of [
      '',
      '{',
      'null',
      '{"kind":"here","id":"x","queues":7}',
      '{"kind":"pause","queue":"other"}',
    ])
      witness.channel.publish('nest-instances', 'all', Buffer.from(body));
    await witness.channel.waitForConfirms();
    const other = await instance();

    await until(() => one.broker.instances().length === 2 && other.broker.instances().length === 2);
    expect(one.subscription.state).toBe('consuming');
  });

  it('are needed for a pause for all, and for a shared limit', async () => {
    const { subscription } = await (await fleet()).instance({ announce: undefined });
    await expect(subscription.pause({ everywhere: true })).rejects.toThrow('Set announce: true');
    const limited = await fleet({ rateLimit: { limit: 1, shared: true } });
    await expect(limited.instance({ announce: false })).rejects.toThrow('does not announce itself');
  });
});

describe('Instances, in memory', () => {
  const { boot } = useApps();

  it('declare nothing for announcements unless they use them', async () => {
    const { url, memory } = await inMemory({ version: '4.3' });
    const { broker } = await boot({ url });
    await broker.subscribe('q', () => {}, { rateLimit: { limit: 5 } });

    expect(memory.queues().map(({ name }) => name)).toEqual(['q']);
    expect(broker.instances()).toMatchObject([{ self: true }]);
    const { channel } = await connectPeer(url);
    await expect(channel.checkExchange('nest-instances')).rejects.toThrow('NOT_FOUND');
  });

  it('tell the others of a resume once the broker takes messages again', async () => {
    const { url, memory } = await inMemory();
    const subscribe = async () => (await boot({ url, announce: true })).broker.subscribe('q', () => {});
    const [one, other] = [await subscribe(), await subscribe()];
    await one.pause({ everywhere: true });
    await until(() => other.state === 'paused');
    memory.nackPublishes(true);

    await one.resume({ everywhere: true });
    memory.nackPublishes(false);

    await until(() => other.state === 'consuming');
    expect(one.state).toBe('consuming');
  });

  it('stay paused for all through a restart of the broker', async () => {
    const { url, memory } = await inMemory({ version: '4.3' });
    const first = await boot({ url, announce: true });
    await (await first.broker.subscribe('q', () => {})).pause({ everywhere: true });
    await first.app.close();

    await memory.restart();

    const { broker } = await boot({ url, announce: true });
    expect((await broker.subscribe('q', () => {})).state).toBe('paused');
  });
});

describe('The list of instances', () => {
  const presence = (id, queues = []) => ({
    kind: 'here',
    id,
    appName: 'a',
    host: 'h',
    pid: 1,
    interval: 2000,
    isNew: false,
    queues,
  });

  it('drops one that has missed three announcements', () => {
    const roster = new Roster();
    roster.heard(presence('other'));
    expect([1, 2, 3, 4].map(() => roster.heardSelf(2000))).toEqual([false, false, false, true]);
  });

  it('is bounded', () => {
    const roster = new Roster();
    for (let n = 0; n < 1500; n++) roster.heard(presence(`id${n}`));
    const read = (value) => readAnnouncement(Buffer.from(JSON.stringify(value)));
    const queue = { queue: 'q', state: 'consuming', takesShare: true };

    expect(roster.size).toBe(1000);
    expect(read(presence('a', [queue]))).toEqual(presence('a', [queue]));
    expect(read(presence('a', Array(30_000).fill(queue)))).toBeUndefined();
    expect(read(presence('a', [{ ...queue, partitionCount: 1e9 }]))).toBeUndefined();
  });
});
