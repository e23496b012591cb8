// What an app that has moved to @Subscribe and @Respond still has of the library that it came from.
import { expect, it } from '@jest/globals';
import {
  Controller,
  Get,
  Injectable,
  NotFoundException,
  UnauthorizedException,
  UseGuards,
  UseInterceptors,
} from '@nestjs/common';
import { NestFactory } from '@nestjs/core';
import { Ctx, Payload, RmqContext, RpcException } from '@nestjs/microservices';
import { AmqpModule, Broker, Publish, Respond, Subscribe } from 'nestjs-amqp-broker';
import { describeBrokers } from '../support/app.js';
import { until } from '../support/index.js';
import { QUICK_RETRY, settled } from './setup.js';

/** As @golevelup/nestjs-rabbitmq has it. Its own is tried in test/interop. */
class Nack {
  constructor(readonly requeue = false) {}
}

describeBrokers('After a migration', ({ boot, peer, url }) => {
  async function newQueue() {
    const witness = await peer();
    const queue = witness.queueName();
    witness.trackQueues(`${queue}.retry.10`);
    return queue;
  }

  function provider(decorators, value) {
    class Moved {}
    const descriptor = { value, writable: true, configurable: true };
    Object.defineProperty(
      Moved.prototype,
      'on',
      Reflect.decorate(decorators, Moved.prototype, 'on', descriptor),
    );
    return { providers: [Moved] };
  }

  const passing = UseInterceptors({ intercept: (_, next) => next.handle() });

  it.each([
    ['@Subscribe', (queue) => [Subscribe(queue)]],
    ['an interceptor', (queue) => [Subscribe(queue), passing]],
    ['@Publish', (queue) => [Subscribe(queue), Publish(`${queue}.nowhere`)]],
    ['@Respond', (queue) => [Respond(queue, { retry: QUICK_RETRY })]],
  ])('a returned Nack retries or rejects, with %s', async (_, decorators) => {
    const queue = await newQueue();
    const module = provider(decorators(queue), async (requeue) => new Nack(requeue));
    const { broker, events } = await boot({ defaults: { incoming: { retry: QUICK_RETRY } } }, module);
    await broker.publish(queue, false);
    await settled(events);
    await broker.publish(queue, true);
    expect((await settled(events, 3)).map(({ status }) => status)).toEqual(['reject', 'retry', 'park']);
  });

  it.each([['deleted'], [{ cmd: 'deleted' }]])(
    'the only handler, with the pattern %j, gets no other',
    async (pattern) => {
      const queue = await newQueue();
      const seen: unknown[] = [];
      const { events } = await boot(
        {},
        provider([Subscribe(queue, { envelope: 'nest', pattern })], (id) => seen.push(id)),
      );
      await (await peer()).send(queue, { pattern: 'created', data: 1 });
      await (await peer()).send(queue, { pattern, data: 2 });
      await settled(events, 2);
      expect(seen).toEqual([2]);
      expect(await (await peer()).depth(`${queue}.error`)).toBe(1);
    },
  );

  it('the only handler, which names no pattern, gets any, with a warning', async () => {
    const queue = await newQueue();
    const { events, logs } = await boot(
      {},
      provider([Subscribe('deleted', { from: queue, envelope: 'nest' })], () => {}),
    );
    await (await peer()).send(queue, { pattern: 'created', data: 1 });
    expect((await settled(events))[0].status).toBe('ack');
    expect(logs.join('\n')).toMatch(/Moved.on has got the pattern "created".*pattern: "deleted"/);
  });

  it('a parameter of the type RmqContext stops the start', async () => {
    @Injectable()
    class Moved {
      @Subscribe('paid')
      on(@Payload() _id: number, @Ctx() _context: RmqContext) {}
    }
    await expect(boot({}, { providers: [Moved] })).rejects.toThrow(
      /Parameter 2 of Moved.on is an RmqContext.*AmqpServer/,
    );
  });

  it('a call of getChannelRef parks the message at once, with the fix', async () => {
    const queue = await newQueue();
    const module = provider([Subscribe(queue)], async (_, context) => context.getChannelRef().ack());
    const { broker, events } = await boot({}, module);
    await broker.publish(queue, 1);
    const [{ status, error }] = await settled(events);
    expect([status, error.message]).toEqual([
      'park',
      expect.stringMatching(/getChannelRef.*remove the calls to ack/),
    ]);
  });

  it('the watch for such calls costs a synchronous handler no promise', async () => {
    const module = provider([Subscribe(await newQueue())], (n, _message) => 2 * n);
    const { broker } = await boot({}, module);
    const [{ handler }] = broker.runtime.subscriptions.all[0].plan.handlers;
    expect(handler.invoke(2, {})).toBe(4);
  });

  it('a request that reaches @Subscribe is warned of once, and an event with a reply address is not', async () => {
    const queue = await newQueue();
    const { logs, events } = await boot(
      {},
      provider([Subscribe(queue, { envelope: 'nest' })], () => {}),
    );
    const send = async (id) =>
      (await peer()).send(queue, { pattern: 'p', data: 1, id }, { replyTo: 'r', correlationId: 'c' });
    const warnings = () => logs.filter((line) => /Moved.on has got a request.*@Respond/.test(line));
    await send(undefined);
    await settled(events);
    expect(warnings()).toEqual([]);
    await send('a');
    await send('b');
    await settled(events, 3);
    expect(warnings()).toHaveLength(1);
  });

  it.each([
    ['returns false', () => false, {}],
    ['throws', () => Promise.reject(new UnauthorizedException()), { retry: QUICK_RETRY }],
  ])('a request whose guard %s is answered and logged, and not parked', async (_, canActivate, options) => {
    const queue = await newQueue();
    const { broker, events, logs } = await boot(
      {},
      provider([Respond(queue, options), UseGuards({ canActivate })], () => {}),
    );
    await expect(broker.request(queue, { token: 'secret' })).rejects.toThrow(/denied/);
    expect((await settled(events))[0].status).toBe('ack');
    expect(logs.join('\n')).toMatch(/denied the message/);
    await (await peer()).send(queue, { token: 'nobody waits' });
    expect((await settled(events, 2))[1].status).toBe('park');
  });

  it.each([
    [
      'an RpcException in the nest envelope',
      new RpcException({ statusCode: 404, message: 'gone' }),
      'nest',
      404,
    ],
    ['an RpcException', new RpcException({ status: 409, message: 'taken' }), false, 409],
    ['an HttpException', new NotFoundException(), false, 404],
    [
      "an HTTP client's error, which has none",
      Object.assign(new Error('upstream'), { statusCode: 401 }),
      false,
      500,
    ],
  ])('an HTTP gateway keeps the status of %s', async (_, error, envelope: any, status) => {
    const queue = await newQueue();
    await boot(
      {},
      provider([Respond(queue, { envelope })], () => Promise.reject(error)),
    );
    @Controller()
    class Gateway {
      constructor(private readonly broker: Broker) {}

      @Get()
      get() {
        return this.broker.request(queue, 1, { envelope });
      }
    }
    const module = {
      module: class App {},
      imports: [AmqpModule.forRoot({ url: await url() })],
      controllers: [Gateway],
    };
    const app = await NestFactory.create(module, { logger: false });
    try {
      await app.listen(0, '127.0.0.1');
      expect((await fetch(await app.getUrl())).status).toBe(status);
    } finally {
      await app.close();
    }
  });
});

it('An app that is created and never initialised is warned of', async () => {
  @Injectable()
  class Worker {
    @Subscribe('jobs')
    on() {}
  }
  const warnings: string[] = [];
  const logger = { log() {}, error() {}, warn: (line) => warnings.push(line) };
  const module = {
    module: class App {},
    imports: [AmqpModule.forRoot({ url: 'memory://', logger })],
    providers: [Worker],
  };
  const app = await NestFactory.create(module, { logger: false });
  try {
    expect(await until(() => warnings.find((line) => line.includes('Worker.on')))).toMatch(
      /app.init\(\) in a worker/,
    );
  } finally {
    await app.close();
  }
});
