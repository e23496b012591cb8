import { afterEach, describe, expect, it, jest } from '@jest/globals';
import { Injectable, Logger, Module, Scope } from '@nestjs/common';
import { NestFactory } from '@nestjs/core';
import * as amqp from 'nestjs-amqp-broker';
import { z } from 'zod';
import { MemoryBroker } from '../../lib/memory/memory-broker.js';
import { describeBrokers, useApps } from '../support/app.js';
import { deferred, until } from '../support/index.js';

const { AmqpModule, Broker, Publish, putHeaders, Subscribe } = amqp;

/** A provider with these decorators on its one method. */
function worker(decorators, handle = () => {}) {
  @Injectable()
  class Worker {
    work(...args) {
      return handle(...args);
    }
  }
  Object.defineProperty(Worker.prototype, 'work', {
    ...Reflect.decorate(
      [decorators].flat(),
      Worker.prototype,
      'work',
      Object.getOwnPropertyDescriptor(Worker.prototype, 'work'),
    ),
  });
  return Worker;
}

const started = [];
/** Unlike `boot`, it adds neither a URL nor a logger. */
async function start(imports, providers = [], logger = false) {
  const module = { module: class AppModule {}, imports, providers };
  const app = await NestFactory.createApplicationContext(module, { logger, abortOnError: false });
  started.push(app);
  return app;
}
const closeStarted = () => Promise.all(started.splice(0).map((app) => app.close()));

describeBrokers('Routes', ({ boot, peer, url }) => {
  afterEach(closeStarted);

  it('lays the decorator over defaults.incoming, and the configuration over both', async () => {
    const witness = await peer();
    const from = witness.queueName();
    witness.trackQueues(`${from}.retry.10`, `${from}.retry.30`);
    const decorator = Subscribe('orders', { from: 'unused', prefetch: 2, retry: { attempts: 9, factor: 3 } });
    const { broker, events } = await boot(
      {
        defaults: {
          incoming: { prefetch: 1, contentType: 'text/plain', retry: { attempts: 8, factor: 9, delay: 10 } },
        },
        incoming: { orders: { from, prefetch: undefined, retry: { attempts: 3 } } },
      },
      { providers: [worker(decorator, (body) => Promise.reject(new Error(typeof body)))] },
    );

    await witness.send(from, {});

    expect((await witness.take(`${from}.error`))[0].properties.headers['error-message']).toBe('string');
    expect(events.filter(({ type }) => type === 'retried').map(({ delay }) => delay)).toEqual([10, 30]);
    expect(broker.routes.incoming).toMatchObject([{ name: 'orders', queue: from, prefetch: 2, attempts: 3 }]);
  });

  it('lays the route over defaults.outgoing, and the call over both', async () => {
    const witness = await peer();
    const to = await witness.declareQueue();
    const { broker } = await boot({
      defaults: {
        outgoing: { type: 'default', priority: 1, appId: 'app', headers: { a: 1, b: 1, c: 1, retry: 'no' } },
      },
      outgoing: { out: { to: ({ body }) => body.to, type: 'route', priority: 2, headers: { b: 2, c: 2 } } },
    });
    const call = { priority: 3, type: undefined, persistent: false, expiration: 60_000, userId: 'guest' };

    await broker.publish('out', { to }, { ...call, headers: { b: undefined, c: 3, retry: 'yes' } });
    await broker.publish('out', { to });
    await broker.publish(to, {});

    expect((await witness.drain(to)).map(({ properties }) => properties)).toMatchObject([
      {
        ...{
          appId: 'app',
          type: 'route',
          priority: 3,
          deliveryMode: 1,
          expiration: '60000',
          userId: 'guest',
        },
        headers: { a: 1, b: 2, c: 3, retry: 'yes' },
      },
      {
        type: 'route',
        priority: 2,
        deliveryMode: 2,
        expiration: undefined,
        headers: { b: 2, c: 2, retry: 'no' },
      },
      { type: 'default', priority: 1, headers: { a: 1, b: 1, c: 1 } },
    ]);
    await expect(broker.publish('out', {})).rejects.toThrow('must return a string');
    await expect(broker.publish(to, {}, { persistant: true })).rejects.toThrow('Did you mean "persistent"?');
    await broker.publish(witness.queueName(), {}, { mandatory: false });
  });

  it("replaces the default pipeThrough with a route's own, and keeps a default basePipeline", async () => {
    const witness = await peer();
    const to = await witness.declareQueue();
    const basePipeline = [putHeaders({ always: true }), 'pipeThrough', amqp.format()];
    const { broker } = await boot({
      defaults: { outgoing: { basePipeline, pipeThrough: [putHeaders({ usual: true })] } },
      outgoing: { own: { to, pipeThrough: [putHeaders({ own: true })] } },
    });
    for (const route of [to, 'own']) await broker.publish(route, {});
    expect((await witness.drain(to)).map(({ properties }) => properties.headers)).toEqual([
      { always: true, usual: true },
      { always: true, own: true },
    ]);
  });

  it('has 50 messages in hand and running at once, by default', async () => {
    const witness = await peer();
    const queue = witness.queueName();
    const release = deferred();
    let running = 0;
    const { broker } = await boot(
      {},
      { providers: [worker(Subscribe(queue), () => (running++, release.promise))] },
    );
    await Promise.all(Array.from({ length: 60 }, () => broker.publish(queue, {})));
    await until(() => running >= 50);
    const waiting = await witness.depth(queue);
    release.resolve();
    expect([running, waiting]).toEqual([50, 10]);
  });

  it.each(['useFactory', 'useClass', 'useExisting'])(
    'joins forRootAsync with %s and forFeature',
    async (kind) => {
      const witness = await peer();
      const [orders, invoices, exchange] = [witness.queueName(), witness.queueName(), witness.exchangeName()];
      const topology = { exchanges: [{ name: exchange, type: 'fanout' }] };
      const options = { url: await url(), topology, incoming: { orders: { from: orders } } };
      @Injectable()
      class Settings {
        async createAmqpOptions() {
          return { ...options, pipelines: { root: [putHeaders({ root: true })] } };
        }
      }
      @Module({ providers: [Settings], exports: [Settings] })
      class SettingsModule {}
      @Injectable()
      class Tax {
        readonly rate = 20;
      }
      @Injectable()
      class TaxPlug {
        constructor(readonly tax: Tax) {}
        call(message, next) {
          message.headers.tax = this.tax.rate;
          return next();
        }
      }
      const feature = {
        topology: { ...topology, queues: [{ name: invoices, exchange }] },
        pipelines: { billing: ['root', TaxPlug] },
        outgoing: { invoiced: { exchange, pipeThrough: ['billing'] } },
      };
      @Module({
        imports: [AmqpModule.forFeature(feature), AmqpModule.forFeature({ ...feature })],
        providers: [Tax, TaxPlug, worker([Subscribe('orders'), Publish('invoiced')], (order) => order)],
      })
      class BillingModule {}
      const how =
        kind === 'useFactory'
          ? { inject: [Settings], useFactory: (one) => one.createAmqpOptions() }
          : { [kind]: Settings };
      await start([BillingModule, AmqpModule.forRootAsync({ imports: [SettingsModule], ...how })]);

      await witness.send(orders, { id: 1 });

      expect((await witness.take(invoices))[0].properties.headers).toEqual({ root: true, tax: 20 });
    },
  );
});

describe('Configuration', () => {
  const { boot } = useApps(() => 'memory://');
  afterEach(async () => {
    await closeStarted();
    jest.restoreAllMocks();
    Logger.overrideLogger(false);
  });

  it('shows the routes as plain data', async () => {
    const schema = z.object({});
    const { broker } = await boot(
      { outgoing: { byBody: { to: () => 'x', persistent: false } } },
      {
        providers: [
          worker([
            Subscribe('orders', { exchange: 'shop', routingKey: 'order.*', schema }),
            Publish('invoiced', { exchange: 'shop', to: 'invoice.created', contentEncoding: 'gzip' }),
          ]),
        ],
      },
    );
    expect(structuredClone(broker.routes)).toEqual({
      incoming: [
        {
          ...{
            name: 'orders',
            handler: 'Worker.work',
            queue: 'orders',
            errorQueue: 'orders.error',
            temporary: false,
          },
          ...{
            exchange: 'shop',
            routingKeys: ['order.*'],
            types: [],
            responds: false,
            publishes: ['invoiced'],
          },
          ...{ prefetch: 50, attempts: 4 },
        },
      ],
      outgoing: [
        { name: 'byBody', exchange: '', persistent: false },
        {
          name: 'invoiced',
          exchange: 'shop',
          routingKey: 'invoice.created',
          contentEncoding: 'gzip',
          persistent: true,
        },
      ],
    });
    expect(broker.routes.incoming[0].schema).toBe(schema);
  });

  @Injectable({ scope: Scope.REQUEST })
  class PerRequest {
    call() {}
  }
  class Missing {}
  @Injectable()
  class Needy {
    constructor(readonly missing: Missing) {}
    call() {}
  }
  const using = (...pipeThrough) => ({ outgoing: { out: { pipeThrough } } });
  const handling = (...decorators) => ({ providers: decorators.map((one) => worker(one)) });
  const feature = (options) => ({ imports: [AmqpModule.forFeature(options)] });

  it.each([
    ['a misspelt option', { topolgy: {} }, {}, /topolgy is not an option. Did you mean "topology"\?/],
    [
      'a misspelt retry option',
      { defaults: { incoming: { retry: { atempts: 2 } } } },
      {},
      /defaults.incoming.retry.atempts .* "attempts"/,
    ],
    [
      'a misspelt queue option',
      { topology: { queues: [{ name: 'q', messageTTL: 1 }] } },
      {},
      /queues.0.messageTTL .* "messageTtl"/,
    ],
    [
      'a misspelt decorator option',
      {},
      handling(Subscribe('q', { prefech: 1 })),
      /Worker.work: prefech .* "prefetch"/,
    ],
    [
      'a misspelt @Publish option',
      {},
      handling(Publish('q', { exchang: 'x' })),
      /Worker.work: exchang .* "exchange"/,
    ],
    ['a misspelt feature option', {}, feature({ outgoin: {} }), /forFeature.*outgoin .* "outgoing"/],
    [
      'an option of the other direction',
      { outgoing: { out: { routingKey: 'k' } } },
      {},
      /routingKey is not an option.*\bto\b/,
    ],
    [
      'several mistakes',
      { startup: 'later', pool: { publishers: 0 } },
      {},
      /pool.publishers must be.*\n- startup must be/,
    ],
    [
      'a number as text',
      { incoming: { q: { prefetch: '10' } } },
      {},
      /prefetch must be a whole number from 1 to 65535, not .*10/,
    ],
    ['a list in place of routes', { outgoing: [{ to: 'q' }] }, {}, /outgoing must be an object/],
    ['a class as a schema', { incoming: { q: { schema: Missing } } }, {}, /schema must be a Standard Schema/],
    [
      'a routing key that is too long',
      { outgoing: { out: { to: 'k'.repeat(256) } } },
      {},
      /out.to must be .*255 bytes/,
    ],
    [
      'an unknown compression',
      { outgoing: { out: { contentEncoding: 'gzipp' } } },
      {},
      /"gzipp" is unknown. Use gzip/,
    ],
    [
      'a content type with no serializer',
      {},
      handling(Subscribe('q', { contentType: 'application/jsno' })),
      /no serializer for "application\/jsno"/,
    ],
    [
      'an unknown pipeline',
      { pipelines: { tracked: [] }, ...using('traced') },
      {},
      /route "out" uses. Did you mean "tracked"\? To define it: pipelines/,
    ],
    [
      'an unknown pipeline on a handler',
      {},
      handling(Subscribe('q', { pipeThrough: ['x'] })),
      /no pipeline "x".*Worker.work/,
    ],
    [
      'an unknown pipeline in an unused one',
      { pipelines: { a: ['b'] } },
      {},
      /no pipeline "b", which the pipeline "a" uses/,
    ],
    ['a circle of pipelines', { pipelines: { a: ['b'], b: ['a'] } }, {}, /includes itself: a → b → a/],
    ["a misplaced 'pipeThrough'", { pipelines: { base: ['pipeThrough'] } }, {}, /only in a basePipeline/],
    ['a plug factory that is not called', using(amqp.logOutgoing), {}, /Write logOutgoing\(\)/],
    ['an incoming plug on the way out', using(amqp.retry()), {}, /retry\(\) is for incoming routes/],
    ['a class that is no plug', using(Missing), {}, /Missing as a plug: it has no method call/],
    ['a plug without its dependency', using(Needy), {}, /Needy as a plug: add it to the providers/],
    ['a request-scoped plug', using(PerRequest), { providers: [PerRequest] }, /request-scoped/],
    [
      'a route in two modules',
      { outgoing: { out: { to: 'a' } } },
      feature({ outgoing: { out: { to: 'b' } } }),
      /"out" is defined twice, by forRoot and by forFeature. Remove one/,
    ],
    [
      'a route that a decorator defines again',
      { outgoing: { out: { to: 'a' } } },
      handling(Publish('out', { to: 'b' })),
      /defined twice, by forRoot and by @Publish on Worker.work/,
    ],
    [
      'a pipeline in two modules',
      { pipelines: { p: [] } },
      feature({ pipelines: { p: [Needy] } }),
      /pipeline "p" is defined twice/,
    ],
    [
      'two handlers for one route',
      {},
      handling(Subscribe('q'), Subscribe('q')),
      /cannot be told apart.*own queue/,
    ],
    [
      'a naming function that returns nothing',
      { naming: () => {} },
      handling(Subscribe('q')),
      /naming .* must return a string/,
    ],
    [
      'a second forRoot',
      {},
      { imports: [AmqpModule.forRoot({ url: 'memory://' })] },
      /imported twice.*forFeature/,
    ],
  ])('stops at %s, shows the fix and has not connected', async (_name, options, module, message) => {
    const onBytes = jest.fn();
    await expect(boot({ ...options, connection: { onBytes } }, module)).rejects.toMatchObject({
      code: 'INVALID_CONFIG',
      message: expect.stringMatching(message),
    });
    expect(onBytes).not.toHaveBeenCalled();
  });

  it('refuses wrong arguments to a plug where it is made', () => {
    expect(() => amqp.retry({ atempts: 2 })).toThrow('Did you mean "attempts"?');
    expect(() => amqp.nackOnError({ requeu: false })).toThrow('Did you mean "requeue"?');
    expect(() => amqp.validate(Missing)).toThrow('Standard Schema');
  });

  it('keeps a misplaced password out of the error', async () => {
    const url = 'amqp://app:hunter2@broker.invalid';
    for (const options of [{ uri: url }, { connection: url }, { startup: url }, { url: { host: url } }]) {
      const error = await boot(options).catch((thrown) => thrown);
      expect(error.code).toBe('INVALID_CONFIG');
      expect(error.message).not.toContain('hunter2');
    }
  });

  it.each([
    ['the url option', 'amqp://option.invalid', { AMQP_URL: 'amqp://amqp.invalid' }, 'option.invalid:5672'],
    [
      'AMQP_URL',
      undefined,
      { AMQP_URL: 'amqp://amqp.invalid:1', RABBITMQ_URL: 'amqp://rabbit.invalid' },
      'amqp.invalid:1',
    ],
    [
      'RABBITMQ_URL',
      undefined,
      { AMQP_URL: '', RABBITMQ_URL: 'amqp://rabbit.invalid' },
      'rabbit.invalid:5672',
    ],
    ['localhost', undefined, {}, 'localhost:5672'],
  ])('falls back as far as %s', async (_name, url, env, address) => {
    jest.replaceProperty(process, 'env', env);
    const memory = new MemoryBroker();
    const asked = [];
    // The transport takes the place of the socket, so nothing is dialled.
    const transport = ({ host, port }) => (asked.push(`${host}:${port}`), memory.transport());
    await start([AmqpModule.forRoot({ url, connection: { transport } })]);
    await closeStarted();
    await memory.close();
    expect(asked).toEqual([address]);
  });

  it("logs to Nest's logger, to the one it is given, or to none", async () => {
    const recorder = () => {
      const lines = [];
      const record = (...parts) => lines.push(parts.filter(Boolean).join(' | '));
      return { lines, log: record, warn: record, error: record };
    };
    const linesWith = async (logger) => {
      const nest = recorder();
      const root = AmqpModule.forRoot({ url: 'memory://', logger, incoming: { unused: {} } });
      const app = await start(
        [root],
        [worker(Subscribe('q'), (_body, message) => message.park('Bad'))],
        nest,
      );
      await app.get(Broker).publish('q', {});
      await until(() => app.get(Broker).subscription('q').counts.parked === 1);
      return nest.lines.filter((line) => line.endsWith('| Amqp'));
    };
    const expected = [
      /Connected to/,
      /"unused" has no handler/,
      /Consuming from "q"/,
      /is parked in "q.error".*Bad/,
    ];
    const all = expect.arrayContaining(expected.map((line) => expect.stringMatching(line)));
    const own = recorder();

    expect(await linesWith(undefined)).toEqual(all);
    expect(await linesWith(false)).toEqual([]);
    expect(await linesWith(own)).toEqual([]);
    expect(own.lines).toEqual(all);
  });
});
