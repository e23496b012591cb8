import { afterEach, describe, expect, it, jest } from '@jest/globals';
import * as nestCommon from '@nestjs/common';
import { Injectable, Logger } from '@nestjs/common';
import * as nestCore from '@nestjs/core';
import { NestFactory } from '@nestjs/core';
import { Test } from '@nestjs/testing';
import {
  AmqpModule,
  Broker,
  createAsyncApiDocument,
  getBrokerToken,
  Publish,
  Subscribe,
} from 'nestjs-amqp-broker';
import { describeBrokers, useApps } from '../support/app.js';
import { uniqueName } from '../support/index.js';
import { QUICK_RETRY, settled } from './setup.js';

const { boot } = useApps(() => 'memory://');

afterEach(() => {
  jest.restoreAllMocks();
});

const warningsIn = (logs) => logs.filter((line) => /^warn: (?!memory:)/.test(line));

function billing(queue, options, seen: unknown[] = []) {
  @Injectable()
  class Billing {
    @Subscribe(queue, options)
    paid(body) {
      seen.push(body);
    }
  }
  return { providers: [Billing] };
}

const plainApp = (module, options = {}) =>
  NestFactory.createApplicationContext(
    { module: class AppModule {}, ...module },
    { logger: false, abortOnError: false, ...options },
  );

describe('The start', () => {
  const bound = (routingKey) => ({
    topology: { exchanges: [{ name: 'shop' }], bindings: [{ source: 'shop', destination: 'q', routingKey }] },
  });

  it.each([
    [
      'a key with no exchange',
      {},
      { routingKey: 'order.*' },
      /Billing.paid .*"order.\*" but no exchange.*Set exchange/,
    ],
    ['a key with an empty exchange', {}, { exchange: '', routingKey: 'a' }, /but no exchange/],
    ['a key that no binding fits', bound('user.#'), { routingKey: 'order.*' }, /but no exchange/],
    ["a queue's type", {}, { type: 'quorum' }, /Billing.paid has type: 'quorum'.*topology: \{ queues/],
  ])('warns once of %s', async (_, options, route, expected) => {
    const { logs } = await boot(options, billing('q', route));
    expect(warningsIn(logs)).toEqual([expect.stringMatching(expected)]);
  });

  it.each([
    ['a key with an exchange', {}, { exchange: 'shop', routingKey: 'order.*' }],
    ['a key that topology binds', bound('order.paid'), { routingKey: 'order.*' }],
    ["a message's type", {}, { type: 'refund' }],
  ])('does not warn of %s', async (_, options, route) => {
    const { logs } = await boot(options, billing('q', route));
    expect(warningsIn(logs)).toEqual([]);
  });

  it('logs memory:// in production as an error', async () => {
    jest.replaceProperty(process, 'env', { ...process.env, NODE_ENV: 'production' });
    const { logs } = await boot();
    expect(logs.filter((line) => line.includes('memory://'))).toEqual([
      expect.stringMatching(/^error: .*NODE_ENV is production.*Set url/),
    ]);
  });

  it('warns of a handler in a property, and runs it', async () => {
    const seen: unknown[] = [];
    class Orders {
      place = (body) => seen.push(body);
    }
    (Subscribe('q') as PropertyDecorator)(Orders.prototype, 'place');
    const { broker, events, logs } = await boot({}, { providers: [Orders] });

    await broker.publish('q', 1);
    await settled(events);

    expect(seen).toEqual([1]);
    expect(warningsIn(logs)).toEqual([
      expect.stringMatching(/Orders.place .* is no method.*Write it as place\(\)/),
    ]);
  });

  it('refuses a decorator that has nothing to call', async () => {
    class Orders {
      limit = 5;
    }
    (Subscribe('q') as PropertyDecorator)(Orders.prototype, 'limit');

    await expect(boot({}, { providers: [Orders] })).rejects.toThrow('Orders.limit is no function');
    expect(() => (Publish('q') as PropertyDecorator)(Orders.prototype, 'limit')).toThrow('is no method');
    expect(() => (Subscribe('q') as ClassDecorator)(Orders)).toThrow('is on the class Orders');
  });
});

describe('Without AmqpModule', () => {
  @Injectable()
  class Invoices {
    @Subscribe('a')
    @Subscribe('b')
    @Publish('invoiced')
    async invoice() {
      return 7;
    }

    @Publish('audited', { broker: 'audit' })
    async audit() {
      return 8;
    }
  }

  it('an app warns of its handlers, and a testing module does not', async () => {
    const warn = jest.spyOn(Logger.prototype, 'warn');
    const module = billing('q', {});

    const testing = await Test.createTestingModule(module).compile();
    await testing.init();
    await boot({}, module);
    expect(warn).not.toHaveBeenCalled();
    expect(Reflect.ownKeys(testing.get(module.providers[0]!))).toEqual([]);

    await plainApp(module);
    expect(warn.mock.calls).toEqual([
      [expect.stringMatching(/^Billing has @Subscribe.*Import AmqpModule.forRoot/)],
    ]);
  });

  it('an app with @Publish does not start', async () => {
    await expect(plainApp({ providers: [Invoices] })).rejects.toThrow(
      'Invoices has @Publish, but this app has no broker. Import AmqpModule.forRoot()',
    );
  });

  it('@Publish uses the mock brokers of a testing module', async () => {
    const [main, audit] = [
      { publish: jest.fn() },
      { publish: jest.fn(() => Promise.reject(new Error('Full'))) },
    ];
    const module = await Test.createTestingModule({
      providers: [
        Invoices,
        { provide: Broker, useValue: main },
        { provide: getBrokerToken('audit'), useValue: audit },
      ],
    }).compile();

    expect(await module.get(Invoices).invoice()).toBe(7);
    await expect(module.get(Invoices).audit()).rejects.toThrow('Full');

    expect(main.publish.mock.calls).toStrictEqual([['invoiced', 7]]);
    expect(audit.publish.mock.calls).toEqual([['audited', 8]]);
  });

  it('@Publish only returns in a testing module with no broker, also one that mocks what is missing', async () => {
    for (const mocker of [undefined, () => ({})]) {
      const builder = Test.createTestingModule({ providers: [Invoices] });
      const module = await (mocker ? builder.useMocker(mocker) : builder).compile();
      expect(await module.get(Invoices).invoice()).toBe(7);
    }
  });
});

it('warns of handlers from a second copy of the package', async () => {
  const warn = jest.spyOn(Logger.prototype, 'warn');
  class Library {
    run() {}
  }
  await jest.isolateModulesAsync(async () => {
    const [common, core] = [{ ...nestCommon }, { ...nestCore }];
    jest.unstable_mockModule('@nestjs/common', () => common);
    jest.unstable_mockModule('@nestjs/core', () => core);
    const second = await import('../../lib/nest/subscribe.decorator.js');
    second.Subscribe('q')(Library.prototype, 'run', {});
  });

  await boot({}, { providers: [Library] });

  expect(warn.mock.calls).toEqual([[expect.stringMatching(/^Library .* second copy of nestjs-amqp-broker/)]]);
});

it('says that a document needs an app that is not in preview mode', async () => {
  const app = await plainApp({ imports: [AmqpModule.forRoot()] }, { preview: true });
  expect(() => createAsyncApiDocument(app)).toThrow(/preview mode does not create.*without preview/);
});

describeBrokers('Wiring', ({ boot, peer }) => {
  /** A newer release has bound `order.refunded` to the queue too. */
  async function withStrayKey(options) {
    const witness = await peer();
    const [queue, exchange] = [witness.queueName(), witness.exchangeName()];
    witness.trackQueues(`${queue}.error`, `${queue}.retry.10`);
    const seen: unknown[] = [];
    const booted = await boot({}, billing(queue, { exchange, routingKey: 'order.paid', ...options }, seen));
    await witness.channel.bindQueue(queue, exchange, 'order.refunded');
    const send = (key) => booted.broker.publish(key, key, { exchange });
    return { ...booted, seen, send, queue };
  }

  it('warns once of a stray key, and runs the only handler', async () => {
    const { broker, events, logs, seen, send, queue } = await withStrayKey({});

    await send('order.paid');
    await broker.publish(queue, 'direct');
    await settled(events, 2);
    expect(warningsIn(logs)).toEqual([]);
    await Promise.all([send('order.refunded'), send('order.refunded')]);
    await settled(events, 4);

    expect(seen).toHaveLength(4);
    expect(warningsIn(logs)).toEqual([
      expect.stringMatching(/Billing.paid .*"order.refunded".*strictRouting/),
    ]);
  });

  it('with strictRouting retries a stray key, and parks it unrun', async () => {
    const { events, logs, seen, send } = await withStrayKey({ strictRouting: true, retry: QUICK_RETRY });

    await send('order.refunded');
    expect(await settled(events, 2)).toMatchObject([
      { status: 'retry' },
      { status: 'park', error: { code: 'NO_HANDLER' } },
    ]);
    await send('order.paid');
    await settled(events, 3);

    expect(seen).toEqual(['order.paid']);
    expect(logs.join('\n')).not.toContain('failed in Billing.paid');
  });

  it('gives both fixes when a publish finds no queue or exchange', async () => {
    const { broker } = await boot();
    const missing = uniqueName('missing');
    const attempts = [
      () => broker.publish(missing, {}),
      () => broker.publish(missing, {}, { exchange: 'amq.direct' }),
      () => broker.publish('key', {}, { exchange: missing }),
      () => broker.publish(missing, {}, { delay: 10 }),
      () => broker.publish('key', {}, { exchange: missing, delay: 10 }),
      () => broker.transaction(() => broker.publish(missing, {})),
      () => broker.transaction(() => broker.publish('key', {}, { exchange: missing })),
    ];

    for (const attempt of attempts) {
      await expect(attempt()).rejects.toThrow(
        /declare .* event that may have no subscriber.* mandatory: false/i,
      );
    }
  });
});
