import { describe, expect, it } from '@jest/globals';
import { Injectable, Logger } from '@nestjs/common';
import { NestFactory } from '@nestjs/core';
import { ClientsModule, EventPattern, MessagePattern } from '@nestjs/microservices';
import { Test } from '@nestjs/testing';
import { AmqpModule, Broker, ConfigError, Subscribe } from 'nestjs-amqp-broker';
import { AmqpClient, AmqpServer } from 'nestjs-amqp-broker/microservices';
import { AmqpTestKit } from 'nestjs-amqp-broker/testing';
import { lastValueFrom } from 'rxjs';
import { brokerOptionsOf } from '../../lib/microservices/connection-options.js';
import { startProxy, until } from '../support/index.js';
import { NEST } from '../nest/version.js';
import { controller, describeTransport, packetsOf } from './setup.js';

describeTransport(
  'in an app',
  ({ server, client, peer, url, gate, keep, logger, logged, queue: newQueue }) => {
    const double = () => ({ double: [MessagePattern('double'), (n) => 2 * n] });
    const hybrid = async (module) =>
      keep(await NestFactory.create({ module: class App {}, ...module }, { logger, abortOnError: false }));

    it('serves a hybrid app that calls neither listen nor init', async () => {
      const queue = await newQueue();
      const app = await hybrid({ controllers: [controller(double())] });
      app.connectMicroservice({ strategy: new AmqpServer({ urls: [await url()], queue }) });
      await app.startAllMicroservices();
      expect(await (await client('nest', { queue })).send('double', 2)).toEqual({ values: [4] });
    });

    it("starts the app's broker, whose own handlers wait for init, and whose defaults stay out of the way", async () => {
      const [queue, second, moved] = [await newQueue(), await newQueue(), await newQueue()];
      const seen: unknown[] = [];
      @Injectable()
      class Moved {
        @Subscribe('moved')
        on([n]) {
          seen.push(n);
        }
      }
      const defaults = {
        incoming: { from: moved, batch: { size: 1, wait: 0 } },
        outgoing: { exchange: 'none' },
      };
      const imports = [AmqpModule.forRoot({ url: await url(), defaults })];
      const app = await hybrid({ imports, controllers: [controller(double())], providers: [Moved] });
      const broker = app.get(Broker);
      app.connectMicroservice({
        strategy: new AmqpServer({ broker, queue, queueOptions: { maxLength: 5 } }),
      });
      app.connectMicroservice({ strategy: new AmqpServer({ broker: () => broker, queue: second }) });
      await app.startAllMicroservices();
      const proxy = keep(new AmqpClient({ broker, queue }));
      expect(await lastValueFrom(proxy.send('double', 3))).toBe(6);
      await (await peer()).withChannel((channel) => channel.assertQueue(queue, { maxLength: 5 }));
      await (await peer()).send(moved, 1);
      expect(broker.subscription('moved').state).toBe('starting');
      await app.init();
      await until(() => seen.length);
      expect(broker.routes.incoming.map((route) => route.queue)).toEqual([moved, queue, second]);
      expect(broker.health().status).toBe('up');
    });

    it('waits at a shutdown for a handler and its reply, and for events that nobody awaits', async () => {
      const [queue, other] = [await newQueue(), await newQueue()];
      const [started, work] = [gate(), gate()];
      const options = { urls: [await url()], queue: other };
      const imports = [ClientsModule.register([{ name: 'OTHER', customClass: AmqpClient, options }])];
      const slow = async () => {
        started.resolve();
        await work.promise;
        proxy.emit('done', 1);
        return 'finished';
      };
      const app = await server('ours', { queue }, { slow: [MessagePattern('slow'), slow] }, { imports });
      const proxy = app.get('OTHER');
      const asking = (await client('ours', { queue })).send('slow', 1);
      await started.promise;
      const closing = app.close();
      await until(async () => (await (await peer()).consumerCount(queue)) === 0);
      work.resolve();
      await closing;
      expect(await asking).toEqual({ values: ['finished'] });
      expect(packetsOf(await (await peer()).drain(other))).toEqual([{ pattern: 'done', data: 1 }]);
    });

    it('lets a handler that has acked first finish before the modules of a hybrid app are destroyed', async () => {
      const [queue, work] = [await newQueue(), gate()];
      const story: string[] = [];
      const job = async (_, context) => {
        context.getChannelRef().ack(context.getMessage());
        await work.promise;
        story.push('finished');
      };
      const app = await hybrid({
        imports: [AmqpModule.forRoot({ url: await url() })],
        controllers: [controller({ job: [EventPattern('job'), job] })],
        providers: [{ provide: 'POOL', useValue: { onModuleDestroy: () => story.push('destroyed') } }],
      });
      const broker = app.get(Broker);
      app.connectMicroservice({ strategy: new AmqpServer({ broker, queue, noAck: false }) });
      await app.startAllMicroservices();
      await app.init();
      await (await client('ours', { queue })).emit('job', 1);
      await until(() => broker.subscription(queue).counts.acked === 1);
      const closing = app.close();
      await until(async () => (await (await peer()).consumerCount(queue)) === 0);
      // These round trips give a shutdown that does not wait the time to go on.
      for (let trips = 0; trips < 5; trips++) await (await peer()).depth(queue);
      work.resolve();
      await closing;
      expect(story.slice(0, 2)).toEqual(['finished', 'destroyed']);
    });

    it.each([[{ exchangeType: 'direct' }], [{}]])(
      'leaves the type of the exchange to the server when a client with %j starts first',
      async (own) => {
        const both = { queue: await newQueue(), exchange: (await peer()).exchangeName(), routingKey: 'key' };
        const caller = await client('ours', { ...both, ...own });
        await caller.proxy.connect();
        await server('ours', { ...both, exchangeType: 'direct' }, double());
        expect(await caller.send('double', 1)).toEqual({ values: [2] });
        expect(logged(/routingKey has no effect/)).toHaveLength('exchangeType' in own ? 0 : 1);
      },
    );

    it('comes back after a lost connection, reports it, and fails the request that it interrupts', async () => {
      const proxy = keep(await startProxy(await url()));
      const options = { urls: [proxy.url], queue: await newQueue() };
      const [started, work] = [gate(), gate()];
      const slow = () => {
        started.resolve();
        return work.promise;
      };
      await server('ours', options, { ...double(), slow: [MessagePattern('slow'), slow] });
      const caller = await client('ours', options);
      const events: string[] = [];
      for (const name of ['connect', 'disconnect']) caller.proxy.on(name, () => events.push(name));
      const asking = caller.send('slow', 1);
      await started.promise;
      await caller.send('double', 1);
      proxy.cut();
      expect((await asking).error.code).toBe('REQUEST_INTERRUPTED');
      work.resolve();
      expect(await caller.send('double', 4)).toEqual({ values: [8] });
      expect(events).toEqual(['connect', 'disconnect', 'connect']);
    });

    it('gives up after maxConnectionAttempts, and logs an event that is not sent', async () => {
      const proxy = keep(await startProxy(await url()));
      await proxy.refuse();
      const options = { urls: [proxy.url], queue: await newQueue(), maxConnectionAttempts: 2 };
      await expect(server('ours', options, {})).rejects.toThrow(/connect/i);
      const caller = await client('ours', options);
      await expect(caller.emit('lost', 1)).rejects.toThrow(/connect/i);
      await until(() => logged(/The event "lost" was not sent/).length);
      await proxy.accept();
      await caller.emit('kept', 1);
    });

    it('fails the requests that wait when the client closes', async () => {
      const queue = await newQueue();
      const { send, proxy } = await client('ours', { queue });
      const asking = send('unheard', 1);
      await until(async () => (await (await peer()).depth(queue)) === 1);
      await proxy.close();
      expect((await asking).error.message).toBe('Connection closed');
    });

    it('keeps two clients of one name apart', async () => {
      const queues = [await newQueue(), await newQueue()];
      const urls = [await url()];
      const imports = queues.map((queue) => ({
        module: class Feature {},
        imports: [
          ClientsModule.register([{ name: 'RMQ', customClass: AmqpClient, options: { urls, queue } }]),
        ],
        providers: [{ provide: queue, inject: ['RMQ'], useFactory: (proxy) => ({ proxy }) }],
      }));
      const app = await hybrid({ imports });
      for (const queue of queues) await lastValueFrom(app.get(queue).proxy.emit('a', 1));
      for (const queue of queues) expect(await (await peer()).depth(queue)).toBe(1);
    });

    it('takes a queue with no name on a fanout exchange', async () => {
      const options = { exchange: (await peer()).exchangeName(), exchangeType: 'fanout' };
      await server('ours', options, double());
      expect(await (await client('ours', options)).send('double', 5)).toEqual({ values: [10] });
    });

    if (NEST === 10) return;

    it('reports its status, and runs the processing hooks once for each message', async () => {
      const queue = await newQueue();
      const strategy = new AmqpServer({ urls: [await url()], queue });
      const seen: string[] = [];
      strategy.status.subscribe((status) => seen.push(status));
      strategy.setOnProcessingStartHook((_, __, done) => {
        seen.push('start');
        void done();
      });
      strategy.setOnProcessingEndHook(() => seen.push('end'));
      const app = await hybrid({ controllers: [controller(double())] });
      app.connectMicroservice({ strategy });
      await app.startAllMicroservices();
      await (await client('ours', { queue })).send('double', 1);
      await strategy.close();
      expect(seen).toEqual(['connected', 'start', 'end', 'disconnected']);
    });
  },
);

describe('The test kit', () => {
  it("sees both ends on the app's broker", async () => {
    const amqp = new AmqpTestKit({ timeout: 30_000 });
    const paid = (id) =>
      id > 0 ? lastValueFrom(app.get('MAIL').emit('receipt', { id })) : Promise.reject(new Error('no id'));
    const methods = {
      paid: [EventPattern('paid'), paid],
      sum: [MessagePattern({ cmd: 'sum' }), ([a, b]) => a + b],
    };
    const useFactory = (broker) => ({ customClass: AmqpClient, options: { broker, queue: 'mail' } });
    const imports = [
      AmqpModule.forRoot({ logger: false }),
      ClientsModule.registerAsync([{ name: 'MAIL', inject: [Broker], useFactory }]),
    ];
    const module = await amqp
      .attach(Test.createTestingModule({ imports, controllers: [controller(methods)] }))
      .compile();
    const strategy = new AmqpServer({ broker: module.get(Broker), queue: 'billing', retry: { attempts: 2 } });
    const app: any = module.createNestMicroservice({ strategy, logger: false });
    await app.listen();
    try {
      expect(await amqp.deliver('billing', 7, { pattern: 'paid' })).toMatchObject({ status: 'ack' });
      expect(amqp.published('mail')).toMatchObject([{ pattern: 'receipt', body: { id: 7 } }]);
      expect(await amqp.deliver('billing', [1, 2], { pattern: { cmd: 'sum' } })).toMatchObject({ reply: 3 });
      expect(await amqp.deliver('billing', 0, { pattern: 'paid' })).toMatchObject({ status: 'retry' });
      await amqp.advance(1000);
      expect(amqp.parked('billing')).toMatchObject([{ body: 0, error: { message: 'no id' } }]);
    } finally {
      await app.close();
    }
  });
});

describe('The options of the transport', () => {
  function warningsOf(End, options) {
    const warnings: string[] = [];
    Logger.overrideLogger({ log() {}, error() {}, warn: (line) => warnings.push(line) });
    new End({ queue: 'q', ...options });
    return warnings;
  }

  it.each([
    [AmqpServer, { consumerTag: 'mine' }, /consumerTag has no effect/],
    [AmqpServer, { isGlobalPrefetchCount: true }, /isGlobalPrefetchCount has no effect/],
    [AmqpServer, { gracefulShutdown: false }, /gracefulShutdown has no effect/],
    [AmqpServer, { prefetchcount: 1 }, /"prefetchcount" is unknown.*Did you mean "prefetchCount"/],
    [AmqpServer, { queueOptions: { durabel: true } }, /"queueOptions.durabel" is unknown/],
    [AmqpServer, { broker: () => {}, urls: ['amqp://a'] }, /urls has no effect/],
    [AmqpClient, { replyQueue: 'replies' }, /replyQueue has no effect/],
    [AmqpClient, { retry: false }, /"retry" is unknown/],
  ])('are named if they have no effect: %p with %j', (End, options, warning) => {
    expect(warningsOf(End, options)).toEqual([expect.stringMatching(warning)]);
  });

  it('may be one object for both ends, with numbers from the environment', () => {
    const options = { noAck: false, persistent: true, prefetchCount: '10', queueOptions: { durable: true } };
    expect([...warningsOf(AmqpServer, options), ...warningsOf(AmqpClient, options)]).toEqual([]);
  });

  it.each([
    [{ queue: undefined }, /queue is required/],
    [{ noAck: 'false' }, /noAck must be/],
    [{ retry: { attempts: 0 } }, /retry.attempts must be/],
    [{ urls: [undefined] }, /urls.0 must be a URL/],
    [{ queueOptions: { maxLength: -1 } }, /maxLength must be/],
  ])('are refused if they are wrong: %j', (options, error) => {
    expect(() => warningsOf(AmqpServer, options)).toThrow(error);
  });

  it('have no connection manager to unwrap, and only its events', () => {
    expect(() => new AmqpClient({ queue: 'q' }).unwrap()).toThrow(ConfigError);
    expect(() => new AmqpServer({ queue: 'q' }).on('conect', () => {})).toThrow(/Did you mean "connect"/);
  });

  it("turn amqplib's URL objects and socket options into a broker's", () => {
    const warnings: string[] = [];
    const urls = [
      { protocol: 'amqps', hostname: 'a', port: 1, username: 'u', password: 'p', vhost: 'v', heartbeat: 9 },
    ];
    const connectionOptions = { ca: 'pem', timeout: 70, keepAlive: true };
    const socketOptions = {
      heartbeatIntervalInSeconds: 5,
      reconnectTimeInSeconds: 2,
      connectionOptions,
      odd: 1,
    };
    expect(brokerOptionsOf({ urls, socketOptions }, (line) => warnings.push(line))).toEqual({
      url: [
        {
          host: 'a',
          port: 1,
          username: 'u',
          password: 'p',
          vhost: 'v',
          heartbeat: 9000,
          connectTimeout: 70,
          tls: { ca: 'pem' },
        },
      ],
      connection: { heartbeat: 5000 },
      backoff: [2000],
    });
    expect(warnings).toEqual([
      expect.stringContaining('socketOptions.odd'),
      expect.stringContaining('keepAlive'),
    ]);
  });
});
