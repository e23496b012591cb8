import { describe, expect, it, jest } from '@jest/globals';
import { Controller, Get, Injectable, Module, Scope, UseGuards, UseInterceptors } from '@nestjs/common';
import { NestFactory } from '@nestjs/core';
import { AmqpModule, Broker, MessageHeader, Payload, Publish, Respond, Subscribe } from 'nestjs-amqp-broker';
import { concat, lastValueFrom, map, of, throwError, toArray } from 'rxjs';
import { describeBrokers, useApps } from '../support/app.js';
import { until } from '../support/index.js';
import { bodiesOf, QUICK_RETRY, settled } from './setup.js';

describe('A class with handlers', () => {
  const { boot } = useApps(() => 'memory://');

  @Injectable()
  class Base {
    name = 'base';

    @Respond('q')
    answer(@Payload('id') id) {
      return `${this.name} ${id}`;
    }
  }

  @Controller()
  class AsController extends Base {}
  class Child extends Base {
    override name = 'child';
  }
  class Grandchild extends Child {}
  class Overriding extends Base {
    override answer(id) {
      return `override ${id}`;
    }
  }
  class WithOwnParameters extends Base {
    override answer(@MessageHeader('tenant') tenant) {
      return `override ${tenant}`;
    }
  }
  const feature = () => ({ module: class Feature {}, providers: [Base] });
  const providers = (...list) => ({ providers: list });

  it.each([
    ['a provider', providers(Base), 'base 1'],
    ['a controller', { controllers: [AsController] }, 'base 1'],
    ['a module', { imports: [{ module: Child }] }, 'child 1'],
    ['useClass', providers({ provide: Symbol('token'), useClass: Base }), 'base 1'],
    ['useClass of a subclass', providers({ provide: Base, useClass: Child }), 'child 1'],
    ['useValue', providers({ provide: 'token', useValue: new Child() }), 'child 1'],
    ['useFactory', providers({ provide: 'token', useFactory: async () => new Child() }), 'child 1'],
    ['useExisting', providers({ provide: 'alias', useExisting: Base }, Base), 'base 1'],
    [
      'a factory that passes it on',
      providers(Base, { provide: 'token', inject: [Base], useFactory: (base) => base }),
      'base 1',
    ],
    ['a provider of two modules', { imports: [feature(), feature()] }, 'base 1'],
    ['transient', providers({ provide: Base, useClass: Base, scope: Scope.TRANSIENT }), 'base 1'],
    ['request-scoped', providers({ provide: 'token', useClass: Base, scope: Scope.REQUEST }), 'base 1'],
    [
      'a request-scoped factory',
      providers({ provide: Base, useFactory: () => new Child(), scope: Scope.REQUEST }),
      'child 1',
    ],
    [
      'a transient factory',
      providers({ provide: Base, useFactory: () => new Child(), scope: Scope.TRANSIENT }),
      'child 1',
    ],
    ['inherited twice', providers(Grandchild), 'child 1'],
    ['overridden', providers(Overriding), 'override 1'],
    ['overridden with other parameter decorators', providers(WithOwnParameters), 'override acme'],
    [
      'among odd values',
      providers(
        Base,
        ...[null, 0, 'text', Object.create(null), Base, () => {}].map((useValue) => ({
          provide: Symbol(),
          useValue,
        })),
      ),
      'base 1',
    ],
  ])('subscribes once when it is %s', async (_, module, reply) => {
    const { broker } = await boot({}, module);
    expect(await broker.request('q', { id: 1 }, { headers: { tenant: 'acme' } })).toBe(reply);
    expect(broker.health().subscriptions).toHaveLength(1);
  });

  it('subscribes for each decorator of a method, and an override with its own replaces them', async () => {
    class Moved extends Base {
      @Respond('a')
      @Respond('b')
      override answer(body) {
        return body;
      }
    }
    const { broker } = await boot({}, providers(Moved));
    expect([await broker.request('a', 1), await broker.request('b', 2)]).toEqual([1, 2]);
    await expect(broker.request('q', {})).rejects.toMatchObject({ code: 'NO_RESPONDER' });
  });

  it('keeps the guards of the nearest override that has any', async () => {
    class Guarded extends Base {
      @UseGuards({ canActivate: () => false })
      override answer(id) {
        return id;
      }
    }
    class Last extends Guarded {
      override answer(id) {
        return id;
      }
    }
    const { broker } = await boot({}, providers(Last));
    await expect(broker.request('q', {})).rejects.toMatchObject({ remoteCode: 'FORBIDDEN' });
  });

  it('stops the start when it is provided beside a subclass', async () => {
    await expect(boot({}, providers(Base, Child))).rejects.toThrow(
      /Base.answer and Child.answer .* cannot be told apart/,
    );
  });

  it('calls a spy that is put on the instance later', async () => {
    const { app, broker } = await boot({}, providers(Base));
    jest.spyOn(app.get(Base), 'answer').mockReturnValue('spied');
    expect(await broker.request('q', {})).toBe('spied');
  });

  it('refuses a static method and a misspelt option', async () => {
    expect(() => Subscribe('q')(Base, 'make', {})).toThrow('Base.make is static');
    class Misspelt {
      @Subscribe('q', { prefech: 1 } as never)
      handle() {}
    }
    await expect(boot({}, providers(Misspelt))).rejects.toThrow(/Misspelt.handle.*prefetch/s);
  });
});

describeBrokers('@Publish', ({ boot, peer, url }) => {
  it.each([
    ['a provider', (type) => type],
    ['a value', (type) => ({ provide: type, useValue: new type() })],
    ['a factory', (type) => ({ provide: type, useFactory: () => new type() })],
    ['a subclass', (type) => ({ provide: type, useClass: class extends type {} })],
    ['a request-scoped provider', (type) => ({ provide: type, useClass: type, scope: Scope.REQUEST })],
  ])('publishes every result but undefined of %s', async (_, provide) => {
    const witness = await peer();
    const queue = await witness.declareQueue();
    class Echo {
      @Publish(queue)
      async echo(value) {
        return value;
      }
    }
    const { app } = await boot({}, { providers: [provide(Echo)] });
    const echo = await app.resolve(Echo);

    for (const value of [undefined, null, 0, '', [1, 2]]) expect(await echo.echo(value)).toBe(value);

    expect(bodiesOf(await witness.drain(queue))).toEqual([null, 0, '', [1, 2]]);
  });

  it('publishes from an HTTP controller, in either order with @Get', async () => {
    const witness = await peer();
    const queue = await witness.declareQueue();
    @Controller()
    class Pages {
      @Get('above')
      @Publish(queue)
      above() {
        return { page: 'above' };
      }

      @Publish(queue)
      @Get('below')
      below() {
        return of({ page: 'below' });
      }
    }
    @Module({ imports: [AmqpModule.forRoot({ url: await url(), logger: false })], controllers: [Pages] })
    class App {}
    const app = await NestFactory.create(App, { logger: false, forceCloseConnections: true });
    try {
      await app.listen(0, '127.0.0.1');
      for (const page of ['above', 'below']) {
        expect(await (await fetch(`${await app.getUrl()}/${page}`)).json()).toEqual({ page });
        expect(bodiesOf(await witness.drain(queue))).toEqual([{ page }]);
      }
    } finally {
      await app.close();
    }
  });

  it('publishes each value of an Observable or async iterable, from a handler or as a caller reads it', async () => {
    const witness = await peer();
    const [observed, iterated, results] = [
      witness.queueName(),
      witness.queueName(),
      await witness.declareQueue(),
    ];
    @Injectable()
    class Splitter {
      @Subscribe(observed)
      @Publish(results)
      observe(values) {
        return of(...values, undefined);
      }

      @Publish(results)
      @Subscribe(iterated)
      async *iterate(values) {
        yield* values;
      }
    }
    const { app, broker, events } = await boot({}, { providers: [Splitter] });

    await broker.publish(observed, [1, 2]);
    await settled(events);
    await broker.publish(iterated, [3, 4]);
    await settled(events, 2);
    expect(await lastValueFrom(app.get(Splitter).observe([5]).pipe(toArray()))).toEqual([5, undefined]);
    for await (const value of app.get(Splitter).iterate([6, 7])) if (value === 6) break;

    expect(bodiesOf(await witness.drain(results))).toEqual([1, 2, 3, 4, 5, 6]);
  });

  it('publishes every value that an Observable gave before it failed', async () => {
    const witness = await peer();
    const queue = await witness.declareQueue();
    @Injectable()
    class Source {
      @Publish(queue)
      values() {
        return concat(
          of(1, 2, 3),
          throwError(() => new Error('Midway')),
        );
      }
    }
    const { app } = await boot({}, { providers: [Source] });
    await expect(lastValueFrom(app.get(Source).values())).rejects.toThrow('Midway');
    expect(bodiesOf(await witness.drain(queue))).toEqual([1, 2, 3]);
  });

  it('defines its routes, and publishes and replies with what the interceptors return', async () => {
    const witness = await peer();
    const [queue, first, second] = [
      witness.queueName(),
      await witness.declareQueue(),
      await witness.declareQueue(),
    ];
    const times = (factor) => ({
      intercept: (_, next) => next.handle().pipe(map((n: number) => n * factor)),
    });
    @Injectable()
    class Handlers {
      @UseInterceptors(times(2))
      @Publish('first', { to: first, type: 'result' })
      @Respond(queue)
      @Publish(second)
      @UseInterceptors(times(5))
      handle(number) {
        return number;
      }
    }
    const { broker } = await boot({}, { providers: [Handlers] });

    expect(await broker.request(queue, 1)).toBe(10);
    await broker.publish('first', 'direct');

    const messages = await witness.drain(first);
    expect(bodiesOf(messages)).toEqual([10, 'direct']);
    expect(messages.map(({ properties }) => properties.type)).toEqual(['result', 'result']);
    expect(bodiesOf(await witness.drain(second))).toEqual([10]);
  });

  it.each([
    [
      'a function',
      (method, apply) =>
        function (this: unknown, ...args) {
          return apply(method, this, args);
        },
    ],
    ['a Proxy', (method, apply) => new Proxy(method, { apply })],
  ])("runs another library's decorator that wraps the method in %s", async (_, wrap) => {
    const witness = await peer();
    const [queue, results] = [witness.queueName(), await witness.declareQueue()];
    const Append = (text) => (_target, _name, descriptor) => {
      descriptor.value = wrap(descriptor.value, (method, self, [body]) => method.call(self, body + text));
    };
    @Injectable()
    class Handlers {
      @Subscribe(queue)
      @Append(' above')
      @Publish(results)
      @Append(' below')
      handle(body) {
        return body;
      }
    }
    const { broker, events } = await boot({}, { providers: [Handlers] });
    await broker.publish(queue, 'ran');
    await settled(events);
    expect(bodiesOf(await witness.drain(results))).toEqual(['ran above below']);
  });

  it('fails the call, or the incoming message, when the result cannot be published', async () => {
    const witness = await peer();
    const queue = witness.queueName();
    witness.trackQueues(`${queue}.retry.10`);
    @Injectable()
    class Handlers {
      @Subscribe(queue, { retry: QUICK_RETRY })
      @Publish(witness.queueName())
      handle() {
        return 1;
      }
    }
    const { app, broker } = await boot({}, { providers: [Handlers] });

    await expect(app.get(Handlers).handle()).rejects.toMatchObject({ code: 'UNROUTABLE' });
    await broker.publish(queue, {});

    await until(() => broker.subscription(queue).counts.parked === 1);
    expect(broker.subscription(queue).counts).toMatchObject({ retried: 0, acked: 0 });
    expect(() => new Handlers().handle()).toThrow(
      'Handlers.handle has @Publish, but this instance is not a provider',
    );
  });

  it('keeps two apps with the same class apart', async () => {
    const witness = await peer();
    const queues = [await witness.declareQueue(), await witness.declareQueue()];
    @Injectable()
    class Namer {
      constructor(readonly broker: Broker) {}

      @Publish('out')
      name(name) {
        return name;
      }
    }
    const apps = await Promise.all(
      queues.map((to) => boot({ outgoing: { out: { to } } }, { providers: [Namer] })),
    );
    for (const [index, { app }] of apps.entries()) await app.get(Namer).name(index);
    for (const [index, queue] of queues.entries())
      expect(bodiesOf(await witness.drain(queue))).toEqual([index]);
  });
});
