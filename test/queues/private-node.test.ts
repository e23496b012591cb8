import { afterAll, beforeAll, expect, it } from '@jest/globals';
import { useApps } from '../support/app.js';
import { describePrivateRabbit, startRabbit, uniqueName, until } from '../support/index.js';
import { bodiesOf, fill, range, withErrorQueue } from './setup.js';

describePrivateRabbit('A queue handle on a node in trouble', () => {
  let node;
  beforeAll(async () => void (node = await startRabbit()));
  afterAll(() => node?.close());
  const { boot, peer } = useApps(() => node.url);
  const member = (queue) => `{'%2F_${queue}', node()}`;
  const unavailable = { code: 'QUEUE_UNAVAILABLE' };

  it('does not take a quorum queue that is down for empty, and keeps the connections of the app', async () => {
    const witness = await peer();
    const { broker, events } = await boot();
    const queue = broker.queue(await withErrorQueue(witness, 'quorum'));
    const { errors } = queue;
    expect([await queue.size(), await errors.size()]).toEqual([0, 0]);
    await fill(witness, errors.name, range(3));
    const forBoth = (call) =>
      node.ctl(
        'eval',
        `[ra:${call}(quorum_queues, M) || M <- [${member(queue.name)}, ${member(errors.name)}]].`,
      );

    await forBoth('stop_server');
    try {
      expect(await witness.depth(errors.name)).toBe(0);
      await expect(queue.size()).rejects.toMatchObject(unavailable);
      for (const method of ['size', 'all', 'pop', 'clear', 'replay'])
        await expect(errors[method]()).rejects.toMatchObject(unavailable);
    } finally {
      await forBoth('restart_server');
    }

    await until(async () => (await witness.depth(errors.name)) === 3);
    expect(bodiesOf(await errors.all())).toEqual(range(3));
    expect(events.filter(({ type }) => type === 'disconnected')).toEqual([]);
  });

  it('does not take a quorum queue that keeps silent for empty', async () => {
    const witness = await peer();
    const { broker } = await boot();
    const { errors } = broker.queue(await withErrorQueue(witness, 'quorum'));
    await fill(witness, errors.name, [1]);

    await node.ctl('eval', `sys:suspend(${member(errors.name)}).`);
    try {
      await expect(errors.size()).rejects.toMatchObject(unavailable);
    } finally {
      await node.ctl('eval', `sys:resume(${member(errors.name)}).`);
    }

    await until(async () => (await errors.size()) === 1);
  });

  it('counts an empty quorum queue that has a single active consumer', async () => {
    const witness = await peer();
    const { broker } = await boot();
    const name = await witness.declareQueue('single', {
      arguments: { 'x-queue-type': 'quorum', 'x-single-active-consumer': true },
    });

    expect(await broker.queue(name).size()).toBe(0);
  });

  it('does not take a classic queue that has stopped for missing, however long its name', async () => {
    const witness = await peer();
    const { broker } = await boot();
    const handles = [20, 240].map((length) => broker.queue(uniqueName('q').padEnd(length, 'q')).errors);
    for (const { name } of handles) await witness.channel.assertQueue(name);
    const stop = ({ name }) =>
      `fun() -> {ok, Q} = rabbit_amqqueue:lookup(rabbit_misc:r(<<"/">>, queue, <<"${name}">>)), ` +
      'gen_server:stop(amqqueue:get_pid(Q), shutdown, 30000) end()';

    await node.ctl('eval', `${handles.map(stop).join(', ')}.`);

    for (const errors of handles) await expect(errors.size()).rejects.toMatchObject(unavailable);
  });

  it('looks without a turn if its login may not configure the lock, and says so', async () => {
    const witness = await peer();
    const queue = await withErrorQueue(witness);
    await fill(witness, `${queue}.error`, range(20));
    await node.ctl('add_user', 'reader', 'secret');
    await node.ctl('set_permissions', 'reader', '\\.error$', '.*', '.*');
    const { broker, logs } = await boot({ url: node.url.replace(/\/\/(.*@)?/, '//reader:secret@') });

    expect(bodiesOf(await broker.queue(queue).errors.all())).toEqual(range(20));

    expect(logs).toContainEqual(expect.stringContaining(`may not configure "${queue}.error.look"`));
  });
});
