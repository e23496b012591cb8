import dns from 'node:dns';
import { once } from 'node:events';
import { connect, createServer } from 'node:net';
import { afterEach, expect, it, jest } from '@jest/globals';
import { Injectable } from '@nestjs/common';
import { Respond } from 'nestjs-amqp-broker';
import { useApps } from '../support/app.js';
import { describeRabbit, startProxy, until } from '../support/index.js';

describeRabbit.anyRelease('A link to a broker that others run', () => {
  const { boot, peer, url } = useApps();
  const cleanUps = [];
  afterEach(async () => {
    jest.restoreAllMocks();
    for (const cleanUp of cleanUps.splice(0)) await cleanUp();
  });

  const toBroker = (socket) => {
    const upstream = connect(Number(new URL(url()).port), '127.0.0.1').on('error', () => socket.destroy());
    socket.pipe(upstream).pipe(socket);
  };
  const hang = (socket) => socket.resume();
  const close = (socket) => socket.destroy();

  /** A host name with one loopback address for each of `greetings`, all of which are servers of this test. */
  async function hostWith(...greetings) {
    const addresses = greetings.map((_, index) => ({ address: `127.0.0.${index + 2}`, family: 4 }));
    const open = greetings.map(() => new Set());
    let port = 0;
    for (const [index, greet] of greetings.entries()) {
      const server = createServer((socket) => {
        open[index].add(socket.on('error', () => {}).on('close', () => open[index].delete(socket)));
        greet(socket);
      });
      await once(server.listen(port, addresses[index].address), 'listening');
      port = server.address().port;
      cleanUps.push(() => {
        server.close();
        for (const socket of open[index]) socket.destroy();
      });
    }
    jest.spyOn(dns, 'lookup').mockImplementation((_host, _options, done) => done(null, addresses));
    return { url: Object.assign(new URL(url()), { host: `rabbit.test:${port}` }).href, open };
  }

  it('reaches the third address when the first hangs and the second closes, and leaves no socket behind', async () => {
    const queue = await (await peer()).declareQueue();
    const host = await hostWith(hang, close, toBroker);

    const { app, broker } = await boot({ url: host.url, connection: { connectTimeout: 600_000 } });
    await broker.publish(queue, 1);

    await until(() => host.open[0].size === 0);
    expect([host.open[2].size, await (await peer()).depth(queue)]).toEqual([1, 1]);
    await app.close();
  });

  it('reports a wrong password at once, although another address hangs', async () => {
    const host = await hostWith(hang, toBroker);
    const options = { connection: { connectTimeout: 600_000, password: 'wrong' }, startupTimeout: 600_000 };

    await expect(boot({ url: host.url, ...options })).rejects.toMatchObject({ code: 'LOGIN_REFUSED' });
    await until(() => host.open[0].size === 0);
  });

  it('gives up on a host whose addresses all fail, and leaves no socket behind', async () => {
    const host = await hostWith(hang, close);

    await expect(boot({ url: host.url, startupTimeout: 1200 })).rejects.toMatchObject({
      code: 'STARTUP_TIMEOUT',
    });
    await until(() => host.open[0].size === 0);
  });

  it('sends the first requests after a freeze on a link that is alive', async () => {
    const queue = (await peer()).queueName();
    @Injectable()
    class Echo {
      @Respond(queue)
      echo(body) {
        return body;
      }
    }
    await boot({}, { providers: [Echo] });
    const proxy = await startProxy(url());
    cleanUps.push(() => proxy.close());
    const { app, broker } = await boot({ url: proxy.url, connection: { heartbeat: 60_000 } });
    await broker.request(queue, 0);

    // As after a freeze, the wall clock has jumped, and this process has not yet read that its socket is closed.
    const { now } = Date;
    jest.spyOn(Date, 'now').mockImplementation(() => now() + 600_000);
    proxy.cut();

    expect(await Promise.all([broker.request(queue, 1), broker.request(queue, 2)])).toEqual([1, 2]);
    await app.close();
  });
});
