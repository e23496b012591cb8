import { afterEach, beforeEach, describe, expect, it } from '@jest/globals';
import { Controller, Get, Injectable, Module } from '@nestjs/common';
import { NestFactory } from '@nestjs/core';
import { HealthCheck, HealthCheckService, TerminusModule } from '@nestjs/terminus';
import { AmqpHealthIndicator, AmqpModule, Broker, Subscribe } from 'nestjs-amqp-broker';
import { MemoryBroker } from '../../lib/memory/memory-broker.js';
import { describeBrokers, useApps } from '../support/app.js';
import { deferred, startProxy, until } from '../support/index.js';

const terminus = () => TerminusModule.forRoot({ logger: false });
const statesOf = (parts) => parts.map(({ state }) => state);

/** What Terminus makes of the indicator. It throws its report when something is down. */
function report(app, options?) {
  const check = () => app.get(AmqpHealthIndicator).check('amqp', options);
  return app
    .get(HealthCheckService)
    .check([check])
    .catch((error) => error.getResponse?.() ?? Promise.reject(error));
}

async function expectUp(app) {
  await until(async () => (await report(app)).status === 'ok', 'the app to be healthy');
}

/** Waits for a report that is down, and that has these states. */
async function expectDown(app, connections, subscriptions) {
  let last;
  const reached = async () => {
    last = await report(app);
    const { amqp } = last.details;
    return (
      `${statesOf(amqp.connections)};${statesOf(amqp.subscriptions)}` === `${connections};${subscriptions}`
    );
  };
  await until(reached, () => `${connections} and ${subscriptions} in ${JSON.stringify(last)}`);
  expect(last).toMatchObject({ status: 'error', error: { amqp: { status: 'down' } } });
  return last.error.amqp;
}

const CONNECTED = ['connected', 'connected'];

describeBrokers('Health', ({ boot, peer, url }) => {
  async function bootWorker(options = {}, route = {}, handle = () => {}, queue?) {
    queue ??= (await peer()).queueName();
    @Injectable()
    class Worker {
      @Subscribe(queue, route)
      work() {
        return handle();
      }
    }
    const booted = await boot({ backoff: [10], ...options }, { imports: [terminus()], providers: [Worker] });
    return { ...booted, queue, subscription: booted.broker.subscription(queue) };
  }

  it('is up while everything is connected and consuming, and down after the shutdown', async () => {
    const { app, broker, queue } = await bootWorker();
    expect((await report(app)).info).toEqual({
      amqp: {
        status: 'up',
        connections: [
          { name: 'publisher-1', state: 'connected' },
          { name: 'consumer-1', state: 'connected' },
        ],
        subscriptions: [{ queue, routes: [queue], state: 'consuming' }],
      },
    });

    await app.close();

    const { status, connections, subscriptions } = broker.health();
    expect([status, ...statesOf(connections), ...statesOf(subscriptions)]).toEqual([
      'down',
      'closed',
      'closed',
      'stopped',
    ]);
  });

  it('is down while a subscription is paused, and forgets one that was stopped on purpose', async () => {
    const { app, subscription } = await bootWorker();
    await subscription.pause();
    await expectDown(app, CONNECTED, ['paused']);
    await subscription.resume();
    await expectUp(app);
    await subscription.stop();
    expect((await report(app)).info.amqp.subscriptions).toEqual([]);
  });

  it('is down after a message on the quit queue', async () => {
    const { app, broker, queue } = await bootWorker({}, { quitQueue: true });
    (await peer()).trackQueues(`${queue}.quit`);
    await broker.publish(`${queue}.quit`, {});
    await expectDown(app, CONNECTED, ['stopped']);
  });

  it('is down, with the reason, when the sockets are fine and the queue is gone', async () => {
    const witness = await peer();
    const queue = await witness.declareQueue();
    const { app } = await bootWorker({ topology: { mode: 'off' } }, {}, undefined, queue);

    await witness.channel.deleteQueue(queue);

    await expectDown(app, CONNECTED, ['reconnecting']);
    await until(
      async () => (await report(app)).error.amqp.subscriptions[0].reason?.includes(queue),
      'a reason',
    );
    await witness.channel.assertQueue(queue);
    await expectUp(app);
  });

  it('is down while another instance has the queue to itself', async () => {
    const first = await bootWorker({}, { exclusive: true });
    const second = await bootWorker({}, { exclusive: true }, undefined, first.queue);
    const { subscriptions } = await expectDown(second.app, CONNECTED, ['starting']);
    expect(subscriptions[0].reason).toMatch(/exclusive/);
    await first.app.close();
    await expectUp(second.app);
  });

  it('is down while a circuit breaker is open', async () => {
    const route = { circuitBreaker: { failures: 1, cooldown: 600_000 }, retry: { delay: 10 } };
    const { app, broker, queue } = await bootWorker({}, route, () =>
      Promise.reject(new Error('No database')),
    );
    (await peer()).trackQueues(`${queue}.retry.10`);
    await broker.publish(queue, {});
    await expectDown(app, CONNECTED, ['tripped']);
  });

  it('is down while the probe of a circuit breaker runs', async () => {
    const probe = deferred();
    let calls = 0;
    const route = { circuitBreaker: { failures: 1, cooldown: 10 }, retry: { delay: 200 } };
    const handle = () => (calls++ === 0 ? Promise.reject(new Error('No database')) : probe.promise);
    const { app, broker, queue } = await bootWorker({}, route, handle);
    (await peer()).trackQueues(`${queue}.retry.200`);
    await broker.publish(queue, {});
    await until(() => calls === 2);
    await expectDown(app, CONNECTED, ['probing']).finally(probe.resolve);
    await expectUp(app);
  });

  it('is up while a circuit breaker has no message to probe with', async () => {
    const route = { circuitBreaker: { failures: 1, cooldown: 10 }, retry: { delay: 600_000 } };
    const { app, broker, queue } = await bootWorker({}, route, () =>
      Promise.reject(new Error('No database')),
    );
    (await peer()).trackQueues(`${queue}.retry.600000`);
    await broker.publish(queue, {});
    await until(() => broker.subscription(queue).state === 'probing');
    await expectUp(app);
    expect(broker.subscription(queue).state).toBe('probing');
  });

  it('shows connecting and reconnecting with a reason, and never the password', async () => {
    const proxy = await startProxy(await url());
    try {
      await proxy.refuse();
      const login = Object.assign(new URL(proxy.url), { username: 'guest', password: 'guest' }).href;
      const { app } = await bootWorker({ url: login, startup: 'background' });
      await expectDown(app, ['connecting', 'connecting'], ['starting']);
      await until(async () => (await report(app)).error.amqp.connections[0].reason, 'a reason');
      await proxy.accept();
      await expectUp(app);

      await proxy.refuse();
      proxy.cut();

      const down = await expectDown(app, ['reconnecting', 'reconnecting'], ['reconnecting']);
      for (const { reason } of [...down.connections, ...down.subscriptions])
        expect(reason).toContain('127.0.0.1');
      expect(JSON.stringify(down)).not.toContain('guest');
      await proxy.accept();
      await expectUp(app);
      await app.close();
    } finally {
      await proxy.close();
    }
  });

  it('leaves out the subscriptions of an app that is not to consume', async () => {
    const { app } = await bootWorker({ consume: false });
    expect((await report(app)).info.amqp).toEqual({
      status: 'up',
      connections: [{ name: 'publisher-1', state: 'connected' }],
      subscriptions: [],
    });
  });

  it('checks a named broker on its own, and refuses an unknown name', async () => {
    const audit = AmqpModule.forRoot({ name: 'audit', url: await url(), logger: false });
    const { app, broker } = await boot({}, { imports: [terminus(), audit] });
    await (await broker.subscribe((await peer()).queueName(), () => {})).pause();

    expect((await report(app)).status).toBe('error');
    expect((await report(app, { broker: 'audit' })).status).toBe('ok');
    expect(() => app.get(AmqpHealthIndicator).check('amqp', { broker: 'audti' })).toThrow(
      /AmqpHealthIndicator needs the broker "audti".*"audit"/,
    );
  });
});

describe('Health, in memory', () => {
  let memory, address;
  const { boot } = useApps(() => address);
  beforeEach(async () => void (address = await (memory = new MemoryBroker()).listen()));
  afterEach(() => memory.close());

  it('is down while an alarm blocks publishing', async () => {
    const { app, broker } = await boot({}, { imports: [terminus()] });
    await broker.subscribe('jobs', () => {});
    memory.block('low on disk');
    const published = broker.publish('jobs', {});

    const { connections } = await expectDown(app, ['blocked', 'connected'], ['consuming']);

    expect(connections[0].reason).toBe('low on disk');
    memory.unblock();
    await published;
    await expectUp(app);
  });

  it('is injected in any module, and answers over HTTP with 200 or 503', async () => {
    @Controller('health')
    class HealthController {
      constructor(
        private readonly health: HealthCheckService,
        private readonly amqp: AmqpHealthIndicator,
      ) {}

      @Get()
      @HealthCheck()
      check() {
        return this.health.check([() => this.amqp.check('rabbitmq')]);
      }
    }
    @Module({ imports: [terminus()], controllers: [HealthController] })
    class HealthModule {}
    @Module({ imports: [AmqpModule.forRoot({ url: address, logger: false }), HealthModule] })
    class AppModule {}
    const app = await NestFactory.create(AppModule, { logger: false, abortOnError: false });
    try {
      await app.listen(0, '127.0.0.1');
      const get = async () => fetch(`${await app.getUrl()}/health`, { headers: { connection: 'close' } });
      const subscription = await app.get(Broker).subscribe('jobs', () => {});
      expect((await get()).status).toBe(200);

      await subscription.pause();

      const response = await get();
      expect(response.status).toBe(503);
      expect(await response.json()).toMatchObject({
        error: { rabbitmq: { subscriptions: [{ queue: 'jobs', state: 'paused' }] } },
      });
    } finally {
      await app.close();
    }
  });
});
