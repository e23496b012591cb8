import { Socket } from 'node:net';
import { setTimeout as slowly } from 'node:timers/promises';
import { afterEach, describe, expect, it, jest } from '@jest/globals';
import { Injectable } from '@nestjs/common';
import { Test } from '@nestjs/testing';
import {
  AmqpModule,
  Broker,
  getBrokerToken,
  Publish,
  Respond,
  Subscribe,
  type AmqpModuleOptions,
} from 'nestjs-amqp-broker';
import { AmqpTestKit, MemoryBroker } from 'nestjs-amqp-broker/testing';
import { z } from 'zod';
import { deferred } from '../support/index.js';

const apps: any[] = [];
afterEach(async () => {
  jest.useRealTimers();
  jest.restoreAllMocks();
  await Promise.all(apps.splice(0).map((app) => app.close()));
});

const root = (options: AmqpModuleOptions & { name?: string } = {}) =>
  AmqpModule.forRoot({ url: 'amqp://rabbit.invalid', logger: false, shutdownTimeout: 100, ...options });

async function start(module, amqp = new AmqpTestKit({ timeout: 60_000 })) {
  const app = await amqp.attach(Test.createTestingModule(module)).compile();
  apps.push(app);
  await app.init();
  return { amqp, app, broker: app.get<Broker>(Broker) };
}

const boot = (options: AmqpModuleOptions = {}, providers: any[] = [], amqp?: AmqpTestKit) =>
  start({ imports: [root(options)], providers }, amqp);

/** A provider with one handler for each `[route, options]`, which notes its place in the list. */
function handlers(seen: unknown[], ...routes: [string, object?][]) {
  class Handlers {}
  for (const [index, [route, options]] of routes.entries()) {
    const descriptor = { value: (body) => void seen.push([index, body]) };
    Object.defineProperty(Handlers.prototype, `on${index}`, descriptor);
    Subscribe(route, options)(Handlers.prototype, `on${index}`, descriptor);
  }
  return Handlers;
}

const fail = () => {
  throw new RangeError('Down');
};
const bodies = (messages) => messages.map(({ body }) => body);
const outbox = { topology: { queues: [{ name: 'out' }] } };

describe('attach', () => {
  it.each<[string, AmqpModuleOptions]>([
    ['a cluster', { url: ['amqp://a.invalid', 'amqp://b.invalid'] }],
    ['TLS', { url: 'amqps://u:p@a.invalid/v?cacertfile=/missing', connection: { mechanism: 'EXTERNAL' } }],
    ['a url function', { url: fail }],
    ['a transport', { connection: { transport: fail } }],
    ['memory://', { url: 'memory://' }],
    ['a background start', { startup: 'background' }],
  ])('replaces %s, and opens no socket', async (_, options) => {
    const connect = jest.spyOn(Socket.prototype, 'connect').mockImplementation(fail);
    const seen = [];
    const { amqp } = await boot(options, [handlers(seen, ['in'])]);

    await amqp.deliver('in', 1);

    expect(seen).toEqual([[0, 1]]);
    expect(connect).not.toHaveBeenCalled();
  });

  it('keeps brokers with different addresses apart, and those with the same together', async () => {
    const seen = [];
    const { amqp, app } = await start({
      imports: [root(), root({ name: 'same' }), root({ name: 'other', url: 'amqp://other.invalid' })],
      providers: [handlers(seen, ['in'], ['in', { broker: 'other' }])],
    });

    await app.get<Broker>(getBrokerToken('same')).publish('in', 'a');
    await amqp.idle();
    await app.get<Broker>(getBrokerToken('other')).publish('in', 'b');
    await amqp.idle();
    await amqp.deliver('in', 'c');
    await amqp.deliver('in', 'd', { broker: 'other' });

    expect(seen.join(' ')).toBe('0,a 1,b 0,c 1,d');
    expect(bodies(amqp.published('in'))).toEqual(['a', 'b']);
    expect(bodies(amqp.published('in', { broker: 'other' }))).toEqual(['b']);
    expect(() => amqp.parked('in', { broker: 'othr' })).toThrow('Did you mean "other"?');
  });

  it.each(['check', 'off'] as const)('declares the topology, even in the mode %s', async (mode) => {
    const { amqp } = await boot({ topology: { mode } }, [handlers([], ['in'])]);
    expect(await amqp.deliver('in', 1)).toMatchObject({ status: 'ack' });
  });

  it.each(['wait', 'background'] as const)(
    'receives for other services, with startup: %s',
    async (startup) => {
      const types = ['direct', 'fanout', 'headers', 'topic'] as const;
      const outgoing = Object.fromEntries(
        [...types, 'unlisted'].map((exchange) => [exchange, { exchange, to: ({ body }) => `key.${body}` }]),
      );
      const external = [...Object.keys(outgoing), 'queue'];
      const { amqp, broker } = await boot(
        { startup, outgoing, topology: { exchanges: types.map((type) => ({ name: type, type })) } },
        [],
        new AmqpTestKit({ external, timeout: 60_000 }),
      );
      expect(amqp.published('queue')).toEqual([]);

      await Promise.all(external.map((route) => broker.publish(route, 1)));
      await Promise.all(external.map((route) => broker.publish(route, 2, { delay: 16 })));

      for (const route of external) expect(bodies(amqp.published(route))).toEqual([1, 2]);
      await expect(broker.publish('other', 1)).rejects.toMatchObject({ code: 'UNROUTABLE' });
    },
  );

  it('joins two apps, and ends with the last', async () => {
    const seen = [];
    const { amqp, app, broker } = await boot();
    const second = await boot({}, [handlers(seen, ['in'])], amqp);

    await broker.publish('in', 1);
    await amqp.idle();
    expect(seen).toEqual([[0, 1]]);
    await app.close();
    await amqp.deliver('in', 2);
    await second.app.close();

    expect(bodies(amqp.published('in'))).toEqual([1]);
    await expect(amqp.memory.listen()).rejects.toMatchObject({ code: 'BROKER_CLOSED' });
    await expect(amqp.deliver('in', 3)).rejects.toThrow('has been closed');
    await expect(boot({}, [], amqp)).rejects.toThrow('Create a new one');
  });

  it('leaves a broker of your own open, so that an app can restart on it', async () => {
    const memory = new MemoryBroker({ version: '4.3' });
    const amqp = new AmqpTestKit({ memory, timeout: 60_000 });
    const first = await boot(outbox, [], amqp);
    await first.broker.publish('out', 1);
    await first.app.close();

    const seen = [];
    const second = await boot({}, [handlers(seen, ['out'])], amqp);
    await amqp.idle();

    expect(seen).toEqual([[0, 1]]);
    await second.app.close();
    await memory.close();
  });

  it('names each mistake', async () => {
    const amqp = new AmqpTestKit();
    expect(() => new AmqpTestKit({ timeot: 1 } as object)).toThrow('Did you mean "timeout"?');
    expect(() => amqp.attach({} as never)).toThrow('Test.createTestingModule()');
    const module = { imports: [root()], providers: [handlers([], ['orders'])] };
    const app = await amqp.attach(Test.createTestingModule(module)).compile();
    apps.push(app);
    await expect(amqp.idle()).rejects.toThrow('await app.init()');
    await app.init();

    await expect(amqp.deliver('order', 1)).rejects.toThrow('Did you mean "orders"?');
    await expect(amqp.deliver('orders', 1, { header: {} } as object)).rejects.toThrow('"headers"?');
    await expect(amqp.deliver('orders', 1, { priority: 300 })).rejects.toThrow('priority');
    await expect(amqp.deliver('orders', 1, { routingKey: 'x'.repeat(256) })).rejects.toThrow('255');
    await expect(amqp.advance(-1)).rejects.toThrow('0 or more');
    expect(() => amqp.published('nowhere')).toThrow('is no outgoing route');
    expect(amqp.published('orders')).toEqual([]);
  });
});

describe('deliver', () => {
  it.each(['ack', 'reject', 'retry', 'park', 'requeue'])('reports the status %s', async (status) => {
    const { amqp, broker } = await boot();
    await broker.subscribe('in', (_, message) => message.redelivered || message[status]());

    expect(await amqp.deliver('in', 1)).toMatchObject({ status, message: { body: 1, redelivered: false } });
  });

  it('gives each of several deliveries its own outcome, with the error that was thrown', async () => {
    const { amqp, broker } = await boot();
    const held: any = deferred();
    await broker.subscribe('in', (body) => (body === 1 ? held.promise : fail()), { schema: z.number() });

    const slow = amqp.deliver('in', 1);
    const [thrown, invalid] = await Promise.all([amqp.deliver('in', 2), amqp.deliver('in', 'x')]);
    held.resolve();

    expect(thrown).toMatchObject({ status: 'retry', delay: 1000, error: expect.any(RangeError) });
    expect(invalid).toMatchObject({ status: 'park', error: { code: 'INVALID_MESSAGE' } });
    expect(await slow).toMatchObject({ status: 'ack', error: undefined });
  });

  it('passes on properties, compresses, and can repeat an id', async () => {
    const { amqp } = await boot({}, [handlers([], ['in'])]);
    const options = { messageId: 'm', headers: { tenant: 7 }, contentEncoding: 'gzip', priority: 3 };

    const outcomes = await Promise.all([1, 2].map((n) => amqp.deliver('in', { n }, options)));

    expect(outcomes).toMatchObject([1, 2].map((n) => ({ message: { ...options, body: { n } } })));
    expect(outcomes[0]!.message.raw[0]).toBe(0x1f);
  });

  it('reaches only the route, however its queue is bound and named', async () => {
    const seen = [];
    const { amqp } = await boot(
      {
        naming: (name) => `test.${name}`,
        topology: { queues: [{ name: 'listed', exchange: 'shop', routingKey: 'invoice.*' }] },
      },
      [
        handlers(
          seen,
          ['bound', { exchange: 'shop', routingKey: 'order.*' }],
          ['temporary', { exchange: 'shop', temporary: true }],
          ['listed'],
          ['plain'],
        ),
      ],
    );

    const origins: string[] = [];
    for (const route of ['bound', 'temporary', 'listed', 'plain']) {
      const { message } = await amqp.deliver(route, 'x');
      origins.push(`${message.exchange}/${message.routingKey}`);
    }
    await amqp.idle();

    expect(seen.join(' ')).toBe('0,x 1,x 2,x 3,x');
    expect(origins).toEqual([
      'test.shop/order.any',
      'test.shop/test.temporary',
      'test.shop/invoice.any',
      '/test.plain',
    ]);
  });

  it('finds each handler of a shared queue', async () => {
    const seen = [];
    const on = (options) => ({ from: 'shared', exchange: 'shop', ...options });
    const { amqp } = await boot({}, [
      handlers(
        seen,
        ['narrow', on({ routingKey: 'order.*' })],
        ['wide', on({ routingKey: 'order.#' })],
        ['typed', on({ type: 'refund' })],
        ['events', { type: 'created' }],
        ['events', { type: 'deleted' }],
      ),
    ]);

    for (const route of ['narrow', 'wide', 'typed']) await amqp.deliver(route, 'x');
    await amqp.deliver('events', 'x', { type: 'deleted' });

    expect(seen.join(' ')).toBe('0,x 1,x 2,x 4,x');
    await expect(amqp.deliver('events', 'x')).rejects.toThrow('Handlers.on3, Handlers.on4');
    expect(await amqp.deliver('events', 'x', { type: 'moved' })).toMatchObject({
      error: { code: 'NO_HANDLER' },
    });
  });

  it('chooses by pattern in the nest envelope', async () => {
    const seen = [];
    const on = { from: 'shared', envelope: 'nest' };
    const { amqp } = await boot({}, [handlers(seen, ['a', on], ['b', { ...on, pattern: { cmd: 'sum' } }])]);

    await amqp.deliver('a', 'x');
    await amqp.deliver('b', 'y');

    expect(seen.join(' ')).toBe('0,x 1,y');
  });

  it.each([false, 'nest', 'conduit', 'superbolt'] as const)(
    'wraps and unwraps requests, replies, results and parked messages in the envelope %s',
    async (envelope) => {
      @Injectable()
      class Calculator {
        @Respond('halve', { envelope })
        halve({ n }) {
          return n % 2 ? fail() : { half: n / 2 };
        }

        @Subscribe('in', { envelope, retry: false })
        @Publish('out', { envelope, contentEncoding: 'gzip' })
        pass({ n }) {
          return n % 2 ? fail() : { n };
        }
      }
      const { amqp } = await boot(outbox, [Calculator]);

      expect((await amqp.deliver('halve', { n: 4 })).reply).toEqual({ half: 2 });
      expect(await amqp.deliver('halve', { n: 3 })).toMatchObject({
        reply: undefined,
        error: { message: 'Down' },
      });
      await amqp.deliver('in', { n: 2 });
      await amqp.deliver('in', { n: 1 });

      expect(amqp.published('halve')).toEqual([]);
      expect(bodies(amqp.published('out'))).toEqual([{ n: 2 }]);
      expect(bodies(amqp.parked('in'))).toEqual([{ n: 1 }]);
    },
  );

  it('fills batches, and does not wait out the last one', async () => {
    const seen = [];
    const { amqp } = await boot({}, [handlers(seen, ['in', { batch: { size: 3, wait: 3_600_000 } }])]);

    await Promise.all([1, 2, 3, 4, 5].map((n) => amqp.deliver('in', n)));

    expect(seen.map((call) => call[1])).toEqual([
      [1, 2, 3],
      [4, 5],
    ]);
  });

  it('gets past a fault, which then hits the app', async () => {
    const { amqp, broker } = await boot(outbox);
    await broker.subscribe('in', () =>
      broker.publish('out', 1).catch(() => amqp.memory.nackPublishes(false)),
    );
    amqp.memory.nackPublishes();

    expect(await amqp.deliver('in', 1)).toMatchObject({ status: 'ack' });
    expect(amqp.published('out')).toEqual([]);
  });
});

describe('published and parked', () => {
  it('shows what went on the wire, in every way of publishing', async () => {
    const { amqp, broker } = await boot(outbox);
    const body = { at: new Date(0) };

    await broker.publish('out', body, { headers: { a: 1 } });
    body.at = new Date(1);
    await broker.publish('out', 'unconfirmed', { confirm: false });
    await broker.transaction(() => broker.publish('out', 'committed'));
    await expect(broker.transaction(() => broker.publish('out', 'undone').then(fail))).rejects.toThrow(
      'Down',
    );

    expect(bodies(amqp.published('out'))).toEqual([
      { at: '1970-01-01T00:00:00.000Z' },
      'unconfirmed',
      'committed',
    ]);
    expect(amqp.published('out')[0]).toMatchObject({ route: 'out', headers: { a: 1 } });
  });

  it('shows an unreadable message as bytes, with its cause and origin', async () => {
    const { amqp } = await boot({}, [handlers([], ['in', { exchange: 'shop', routingKey: 'order.placed' }])]);
    expect(amqp.parked('in')).toEqual([]);

    await amqp.deliver('in', Buffer.from('{"id":'), { contentType: 'application/json' });

    const [parked] = amqp.parked('in');
    expect(parked).toMatchObject({
      exchange: 'shop',
      routingKey: 'order.placed',
      error: { name: 'DecodeError' },
    });
    expect(parked!.body).toEqual(Buffer.from('{"id":'));
  });
});

describe('idle', () => {
  it('waits for slow plugs, slow handlers and publishes that nobody awaits', async () => {
    const pipeThrough = [async (_, next) => (await slowly(5), next())];
    const { amqp, broker } = await boot({ defaults: { outgoing: { pipeThrough, confirm: false } } });
    const seen: number[] = [];
    await broker.subscribe<number>('in', async (n) => {
      await slowly(5);
      if (seen.push(n) < 5) void broker.publish('in', n + 1);
    });

    void broker.publish('in', 1);
    await amqp.idle();

    expect(seen).toEqual([1, 2, 3, 4, 5]);
  });

  it.each([true, false])('never ends between two hops, with confirm: %s', async (confirm) => {
    const { amqp, broker } = await boot({ defaults: { outgoing: { confirm } } });
    let hops = 0;
    await broker.subscribe('in', () => void (++hops % 50 && broker.publish('in', 0)));

    for (const expected of [50, 100]) {
      void broker.publish('in', 0);
      await amqp.idle();
      expect(hops).toBe(expected);
    }
  });

  it.each(['dropConnections', 'restart'])('waits for the recovery after %s', async (fault) => {
    const { amqp, broker } = await boot({}, [handlers([], ['in'])]);

    amqp.memory[fault]();
    await amqp.idle();

    expect(broker.subscription('in').state).toBe('consuming');
    await broker.publish('in', 1, { failFast: true });
  });

  it('says what is going on when it gives up', async () => {
    const held: any = deferred();
    @Injectable()
    class Mailer {
      @Subscribe('emails', { prefetch: 1 })
      send() {
        return held.promise;
      }
    }
    const { amqp, broker } = await boot({}, [Mailer], new AmqpTestKit({ timeout: 50 }));
    await expect(amqp.deliver('emails', 1)).rejects.toThrow('"emails" was not settled within 50 ms');
    await broker.publish('emails', 2, { messageId: 'second' });
    amqp.memory.block('low on disk');
    const blocked = broker.publish('emails', 3);

    const error = await amqp.idle().catch((thrown) => thrown);

    expect(error.code).toBe('WAIT_TIMEOUT');
    expect(error.message).toContain('1 message(s) from "emails" are not settled by Mailer.send');
    expect(error.message).toMatch(/1 publish\(es\) are unfinished: .*low on disk/);
    expect(error.message).toContain('1 in "emails", with 1 consumer(s)');
    expect(error.message).toContain('Message "second" on route "emails" was published');
    amqp.memory.unblock();
    held.resolve();
    await blocked;
  });
});

describe('advance', () => {
  it.each([
    ['classic', 'real'],
    ['quorum', 'real'],
    ['classic', 'fake'],
  ] as const)('runs the default retry schedule of a %s queue, with %s timers', async (type, timers) => {
    if (timers === 'fake') jest.useFakeTimers();
    const { amqp, app, broker } = await boot({ topology: { queues: [{ name: 'in', type }] } });
    const since = amqp.memory.now();
    const times: number[] = [];
    await broker.subscribe('in', async () => {
      await slowly(2);
      times.push(amqp.memory.now() - since);
      fail();
    });

    await amqp.deliver('in', 1);
    await amqp.advance(30_999);
    expect(amqp.parked('in')).toEqual([]);
    await amqp.advance(1);

    expect(times).toEqual([0, 1000, 6000, 31_000]);
    expect(amqp.parked('in')).toMatchObject([{ body: 1, attempt: 4, error: { name: 'RangeError' } }]);
    await app.close();
  });

  it('is all that moves the clock', async () => {
    const { amqp, broker } = await boot();
    const handler = jest.fn(fail);
    await broker.subscribe('in', handler, { retry: { delay: 1, attempts: 2 } });

    await amqp.deliver('in', 1);
    await slowly(20);
    await amqp.idle();
    expect(handler).toHaveBeenCalledTimes(1);
    await amqp.advance(1);
    expect(handler).toHaveBeenCalledTimes(2);
  });

  it('releases a delayed publish', async () => {
    const seen = [];
    const { amqp, broker } = await boot({}, [handlers(seen, ['in'])]);

    await broker.publish('in', 1, { delay: 3_600_000 });
    await amqp.advance(3_599_999);
    expect(seen).toEqual([]);
    await amqp.advance(1);
    expect(seen).toEqual([[0, 1]]);
  });
});
