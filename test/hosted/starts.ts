import { expect, it } from '@jest/globals';
import { connectPeer, deferred, startProxy, uniqueName, until } from '../support/index.js';

export function startTests({ boot, peer, url, evaluate, binary }) {
  const backoff = [20];
  const exclusive = (name) => ({ queues: [{ name, exclusive: true, durable: false }] });

  it('waits for an exclusive queue that the last process still holds', async () => {
    const queue = uniqueName('mine');
    const last = await connectPeer(url());
    await last.channel.assertQueue(queue, { exclusive: true, durable: false });
    const proxy = await startProxy(url());
    const handled = deferred();
    try {
      const starting = boot({ url: proxy.url, backoff, topology: exclusive(queue) });
      await until(() => proxy.accepted > 3);
      await last.close();
      const { app, broker } = await starting;
      await broker.subscribe(queue, handled.resolve);
      await broker.publish(queue, 1);

      expect(await handled.promise).toBe(1);
      await app.close();
    } finally {
      await proxy.close();
    }
  });

  it('names an exclusive queue that is still held when startupTimeout ends', async () => {
    const queue = uniqueName('mine');
    await (await peer()).channel.assertQueue(queue, { exclusive: true, durable: false });

    await expect(boot({ backoff, startupTimeout: 1500, topology: exclusive(queue) })).rejects.toMatchObject({
      code: 'STARTUP_TIMEOUT',
      message: expect.stringMatching(`${queue}.*exclusive`),
    });
  });

  it('waits for a queue whose process is down, and then handles what the queue had', async () => {
    const witness = await peer();
    const queue = await witness.declareQueue();
    await witness.send(queue, 1, { persistent: true });
    const lookUp = `{ok, Q} = rabbit_amqqueue:lookup(rabbit_misc:r(<<"/">>, queue, ${binary(queue)}))`;
    await evaluate(lookUp, 'gen_server:stop(amqqueue:get_pid(Q), shutdown, 10000)');
    const { broker } = await boot({ backoff });
    const handled = deferred();

    const subscribing = broker.subscribe(queue, handled.resolve);
    await until(() => broker.health().subscriptions[0]?.reason?.includes('NOT_FOUND'));
    await evaluate('rabbit:stop()', 'rabbit:start()');

    await subscribing;
    expect(await handled.promise).toBe(1);
  });
}
