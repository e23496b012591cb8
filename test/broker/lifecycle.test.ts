import { setImmediate as nextTurn } from 'node:timers/promises';
import { describe, expect, it, jest } from '@jest/globals';
import { Controller, Global, Injectable, Module, Scope } from '@nestjs/common';
import { NestFactory } from '@nestjs/core';
import { AmqpModule, Broker, Subscribe } from 'nestjs-amqp-broker';
import { describeBrokers, useApps } from '../support/app.js';
import { deferred, until } from '../support/index.js';
import {
  bodies,
  fail,
  fate,
  inMemory,
  never,
  ofType,
  proxyTo,
  QUICK,
  range,
  scripted,
} from '../support/faults.js';

const HOOKS = [
  'onModuleInit',
  'onApplicationBootstrap',
  'onModuleDestroy',
  'beforeApplicationShutdown',
  'onApplicationShutdown',
];

/** A root, a nested and a global module, each of which calls `work` from every hook. */
function modulesWithHooks(work: (hook: string, broker: Broker) => unknown) {
  const hooked = () => {
    @Injectable()
    class Hooked {
      constructor(readonly broker: Broker) {}
    }
    for (const hook of HOOKS) {
      Hooked.prototype[hook] = function () {
        return work(hook, this.broker);
      };
    }
    return Hooked;
  };
  @Module({ providers: [hooked()] })
  class Nested {}
  @Global()
  @Module({ providers: [hooked()] })
  class Database {}
  @Module({ imports: [Nested, Database] })
  class Feature {}
  return { imports: [Feature], providers: [hooked()] as any[] };
}

function subscriber(queue: string, handler, options = {}) {
  @Injectable()
  class Subscriber {
    @Subscribe(queue, options)
    handle(body, message) {
      return handler(body, message);
    }
  }
  return Subscriber;
}

describeBrokers('An app', ({ boot, peer, url }) => {
  it('publishes from every hook, and runs handlers only between the start and the stop of all modules', async () => {
    const witness = await peer();
    const [queue, audit] = [await witness.declareQueue(), await witness.declareQueue()];
    for (const n of range(5)) await witness.send(queue, n);
    const [story, gate] = [[] as string[], deferred()];
    let completed = false;
    const module = modulesWithHooks(async (hook, broker) => {
      // Nest 10 runs the hooks again when the suite closes the app a second time.
      if (completed) return;
      story.push(hook);
      await broker.publish(audit, hook);
    });
    const handler = async (n) => {
      story.push(`start ${n}`);
      await gate.promise;
      await broker.publish(audit, 'handler');
      story.push(`end ${n}`);
    };
    module.providers.push(subscriber(queue, handler, { concurrency: 1 }));
    const { app, broker, events } = await boot({}, module);
    await until(() => broker.subscription(queue).counts.received === 5);
    broker.events$.subscribe({ complete: () => (completed = true) });

    const closing = app.close();
    await until(async () => (await witness.depth(queue)) === 4);
    expect(await witness.consumerCount(queue)).toBe(0);
    gate.resolve();
    await closing;

    const thrice = (hooks) => hooks.flatMap((hook) => [hook, hook, hook]);
    const [starts, stops] = [thrice(HOOKS.slice(0, 2)), thrice(HOOKS.slice(2))];
    expect(story).toEqual([...starts, 'start 0', 'end 0', ...stops]);
    expect(bodies(await witness.drain(audit))).toEqual([...starts, 'handler', ...stops]);
    expect(bodies(await witness.drain(queue))).toEqual([1, 2, 3, 4]);
    expect([events.at(-1), completed]).toEqual([{ type: 'closed' }, true]);
    expect(await fate(broker.publish(audit, 1))).toBe('CLOSED not-sent');
    expect(await fate(broker.subscribe(audit, () => {}))).toBe('CLOSED');
  });

  it('waits at shutdown for a handler whose link was lost', async () => {
    const [witness, proxy] = [await peer(), await proxyTo(url())];
    const [queue, gate, story] = [witness.queueName(), deferred(), [] as string[]];
    const module = modulesWithHooks((hook) => hook === 'onModuleDestroy' && story.push(hook));
    module.providers.push(subscriber(queue, () => gate.promise.then(() => story.push('handler'))));
    const { app, broker, events } = await boot({ url: proxy.url }, module);
    await witness.send(queue, 1);
    await until(() => broker.subscription(queue).counts.received === 1);
    proxy.refuse();
    proxy.cut();
    await until(() => ofType(events, 'cancelled').length === 1);

    const closing = app.close();
    await witness.take(queue);
    gate.resolve();
    await closing;

    expect(story[0]).toBe('handler');
  });

  it('gives up on a stuck handler at shutdownTimeout, and its message goes back', async () => {
    const witness = await peer();
    const [queue, started] = [witness.queueName(), deferred()];
    const providers = [subscriber(queue, (_, message) => (started.resolve(message), never()))];
    const { app } = await boot({ shutdownTimeout: 100 }, { providers });
    await witness.send(queue, 1);
    const { signal } = await started.promise;

    await app.close();

    expect(signal.reason).toMatchObject({ code: 'HANDLER_TIMEOUT' });
    expect(bodies(await witness.take(queue))).toEqual([1]);
  });

  it.each([
    ['plain', {}],
    ['unconfirmed', { confirm: false }],
    ['still in a plug', { pipeThrough: [(message, next) => nextTurn().then(() => next(message))] }],
  ])('flushes publishes that no one has awaited: %s', async (_, options) => {
    const witness = await peer();
    const queue = await witness.declareQueue();
    const { app, broker } = await boot();

    const fates = Promise.all(range(50).map((n) => fate(broker.publish(queue, n, options))));
    await app.close();

    expect(new Set(await fates)).toEqual(new Set(['ok']));
    expect(bodies(await witness.take(queue, 50))).toEqual(range(50));
  });

  it('shares nothing with another in the same process', async () => {
    const [witness, proxy] = [await peer(), await proxyTo(url())];
    const [queue, seen] = [witness.queueName(), [] as unknown[]];
    const providers = [subscriber(queue, (body) => void seen.push(body))];
    const one = await boot({ url: proxy.url, outgoing: { out: { to: 'nowhere' } } }, { providers });
    const two = await boot({ outgoing: { out: { to: queue } } }, { providers });

    proxy.cut();
    await until(() => ofType(one.events, 'recovered').length === 2);
    await one.app.close();
    await two.broker.publish('out', 1);

    await until(() => two.events.length === 2);
    expect([seen, two.events.map(({ type }) => type).sort()]).toEqual([[1], ['published', 'settled']]);
    expect(proxy.accepted).toBe(4);
  });

  it.each(['wait', 'background'])("starts before its broker does, with startup: '%s'", async (startup) => {
    const [witness, proxy] = [await peer(), await proxyTo(url())];
    const [queue, handled] = [witness.queueName(), deferred()];
    proxy.refuse();
    let started = false;
    const booting = boot(
      { ...QUICK, url: proxy.url, startup },
      { providers: [subscriber(queue, handled.resolve)] },
    );
    const published = booting.then(({ broker }) => ((started = true), broker.publish(queue, 'early')));

    await until(() => proxy.refused > 6);
    expect(started).toBe(startup === 'background');
    proxy.accept();

    await published;
    expect(await handled.promise).toBe('early');
  });
});

describe('A start that fails', () => {
  const { boot } = useApps();
  const refusal = (replyCode, replyText) => (call) =>
    call.reply(call.channel ? 'channel.close' : 'connection.close', { replyCode, replyText });

  it.each([
    ['a refused login', 'connection.start-ok', refusal(403, 'ACCESS_REFUSED'), 'LOGIN_REFUSED'],
    ['a missing vhost', 'connection.open', refusal(530, 'NOT_ALLOWED - no vhost'), 'VHOST_REFUSED'],
    ['a refused declaration', 'queue.declare', refusal(406, 'PRECONDITION_FAILED'), 'TOPOLOGY_FAILED'],
    ['a refused consumer', 'basic.consume', refusal(403, 'ACCESS_REFUSED'), 'SUBSCRIBE_FAILED'],
    ['a broker that hangs up', 'connect', ({ link }) => link.cut(), 'STARTUP_TIMEOUT'],
    ['a silent broker', 'connect', () => {}, 'STARTUP_TIMEOUT'],
    ['an unanswered declaration', 'queue.declare', () => {}, 'STARTUP_TIMEOUT'],
    ['an unanswered consume', 'basic.consume', () => {}, 'STARTUP_TIMEOUT'],
  ])('for %s says so, and leaves nothing open', async (_, step, answer, code) => {
    const server = await scripted({ [step]: answer });
    const patience = code === 'STARTUP_TIMEOUT' ? 200 : 600_000;
    const options = { url: server.url, startupTimeout: patience, shutdownTimeout: patience };

    expect(await fate(boot(options, { providers: [subscriber('q', () => {})] }))).toBe(code);

    await until(() => server.links.length > 0 && server.links.every(({ socket }) => socket.destroyed));
  });

  it.each(['onModuleInit', 'onApplicationBootstrap'])(
    "in another module's %s leaves nothing open, and loses nothing that was published",
    async (failing) => {
      const server = await scripted();
      let published;
      const { imports, providers } = modulesWithHooks((hook, broker) => {
        if (hook !== failing) return;
        published = fate(broker.publish('q', 'last words'));
        fail();
      });

      const booting = boot(
        { url: server.url },
        { imports, providers: [...providers, subscriber('q', fail)] },
      );

      await expect(booting).rejects.toThrow('It broke');
      await until(() => server.links.every(({ socket }) => socket.destroyed));
      expect([server.links.length, server.received('basic.consume'), await published]).toEqual([2, [], 'ok']);
    },
  );

  it.each([
    ['a module', (Failing) => ({ imports: [{ module: Failing }] })],
    ['a controller', (Failing) => ({ controllers: [(Controller()(Failing), Failing)] })],
    ['a value', (Failing) => ({ providers: [{ provide: 'value', useValue: new Failing() }] })],
    [
      'a transient provider',
      (Failing) => ({
        providers: [
          { provide: 'transient', useClass: Failing, scope: Scope.TRANSIENT },
          { provide: 'host', useFactory: () => ({}), inject: ['transient'] },
        ],
      }),
    ],
  ])('in the hook of %s leaves nothing open', async (_, moduleWith) => {
    const server = await scripted();
    class Failing {
      onModuleInit = async () => fail();
    }

    await expect(boot({ url: server.url }, moduleWith(Failing))).rejects.toThrow('It broke');

    await until(() => server.links.length > 0 && server.links.every(({ socket }) => socket.destroyed));
  });

  it('that a provider hides from Nest still fails the start, and does not leave a closed broker behind', async () => {
    const server = await scripted();
    const late = { onApplicationBootstrap: jest.fn().mockImplementationOnce(fail) };
    const early = { onModuleInit: () => expect(() => late.onApplicationBootstrap()).toThrow('It broke') };
    const providers = [early, late].map((useValue, n) => ({ provide: `${n}`, useValue }));

    await expect(boot({ url: server.url }, { providers })).rejects.toThrow(/but the start went on.*It broke/);
  });

  it('is looked out for without a trace on the providers', async () => {
    const server = await scripted();
    const calls = [];
    class Inherits {
      onModuleInit() {
        calls.push(this);
      }
    }
    const hook = jest.fn();
    const values = [new Inherits(), { onApplicationBootstrap: hook }, Object.freeze(new Inherits())];
    const before = values.map(Object.getOwnPropertyDescriptors);

    await boot(
      { url: server.url },
      { providers: values.map((useValue, n) => ({ provide: `${n}`, useValue })) },
    );

    expect(values.map(Object.getOwnPropertyDescriptors)).toEqual(before);
    expect([calls.map((self) => values.indexOf(self)), hook.mock.calls.length]).toEqual([[0, 2], 1]);
  });

  it('does not wait for publishes that can never be sent', async () => {
    const server = await scripted({ 'connection.start-ok': refusal(403, 'ACCESS_REFUSED') });
    let early;
    const eager = {
      provide: 'eager',
      inject: [Broker],
      useFactory: (broker) => void (early = fate(broker.publish('q', 1))),
    };

    expect(await fate(boot({ url: server.url, shutdownTimeout: 600_000 }, { providers: [eager] }))).toBe(
      'LOGIN_REFUSED',
    );
    expect(await early).toBe('CLOSED not-sent');
  });
});

describe('A shutdown', () => {
  const { boot } = useApps();

  it('waits for a delayed publish whose queues are still being declared', async () => {
    const { memory, url } = await inMemory();
    const { app, broker } = await boot({ url, topology: { queues: [{ name: 'q' }] } });
    const delayed = fate(broker.publish('q', 1, { delay: 60_000 }));

    await app.close();

    expect(await delayed).toBe('ok');
    await memory.advance(61_000);
    expect(memory.peek('q')).toHaveLength(1);
  });

  it('ends when the broker is blocked, and tells each publish what became of it', async () => {
    const { memory, url } = await inMemory();
    const { app, broker, events } = await boot({
      url,
      shutdownTimeout: 100,
      topology: { queues: [{ name: 'q' }] },
    });
    memory.block();
    const sent = fate(broker.publish('q', 1));
    await until(() => ofType(events, 'blocked').length === 1);
    const waiting = fate(broker.publish('q', 2));
    const inPlug = fate(broker.publish('q', 3, { pipeThrough: [never] }));

    await app.close();

    const fates = Promise.all([sent, waiting, inPlug]);
    expect(await Promise.race([fates, nextTurn()])).toEqual([
      'CLOSED unknown',
      'CLOSED not-sent',
      'CLOSED not-sent',
    ]);
  });

  it.each(['basic.cancel', 'channel.close', 'connection.close'])(
    'ends when %s gets no answer',
    async (step) => {
      const server = await scripted();
      const { app } = await boot(
        { url: server.url, shutdownTimeout: 100 },
        { providers: [subscriber('q', () => {})] },
      );
      server.script[step] = () => {};

      await app.close();

      await until(() => server.links.every(({ socket }) => socket.destroyed));
      expect(server.links).toHaveLength(2);
    },
  );
});

describe('Events about each message', () => {
  it('are made only while someone listens', async () => {
    const imports = [AmqpModule.forRoot({ url: (await inMemory()).url })];
    const module = { module: class AppModule {}, imports, providers: [subscriber('q', () => {})] };
    const app = await NestFactory.createApplicationContext(module, { logger: false });
    const broker = app.get(Broker);
    const emit = jest.spyOn(broker.runtime.events, 'emit');
    const madeFor = async (n) => {
      emit.mockClear();
      await broker.publish('q', n);
      await until(() => broker.subscription('q').counts.acked === n);
      return emit.mock.calls.map(([{ type }]) => type).sort();
    };

    const before = await madeFor(1);
    const listener = broker.events$.subscribe();
    const during = await madeFor(2);
    listener.unsubscribe();
    const after = await madeFor(3);
    await app.close();

    expect([before, during, after]).toEqual([[], ['published', 'settled'], []]);
  });
});
