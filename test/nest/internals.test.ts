// Uses of Nest's internals that no test of a feature depends on. docs/contributing/nest-internals.md lists them all.
import { describe, expect, it } from '@jest/globals';
import { Body, Global, Inject, Injectable, Module, Scope, UseGuards } from '@nestjs/common';
import { ContextIdFactory, ModuleRef, NestFactory, REQUEST } from '@nestjs/core';
import { AmqpModule, Broker, Subscribe } from 'nestjs-amqp-broker';
import { z } from 'zod';
import { useApps } from '../support/app.js';
import { until } from '../support/wait.js';
import { settled } from './setup.js';
import { NEST } from './version.js';

describe("Nest's internals", () => {
  const { boot } = useApps(() => 'memory://');

  async function deliverTo(...providers) {
    const { broker, events } = await boot({}, { providers });
    await broker.publish('q', {});
    await settled(events);
  }

  it('connect the broker before a global module that is imported first starts', async () => {
    let states;
    @Global()
    @Module({})
    class Early {
      constructor(private readonly broker: Broker) {}

      onModuleInit() {
        states = this.broker.health().connections.map(({ state }) => state);
      }
    }
    @Module({ imports: [Early, AmqpModule.forRoot({ url: 'memory://', logger: false })] })
    class Root {}

    const app = await NestFactory.createApplicationContext(Root, { logger: false, abortOnError: false });
    await app.close();

    expect(states).toContain('connected');
  });

  it("close the broker when a guard's start hook throws", async () => {
    let closed = false;
    @Injectable()
    class FailingGuard {
      constructor(broker: Broker) {
        broker.events$.subscribe(({ type }) => (closed ||= type === 'closed'));
      }

      canActivate() {
        return true;
      }

      onModuleInit() {
        throw new Error('It broke');
      }
    }
    @Injectable()
    class Handlers {
      @Subscribe('q')
      @UseGuards(FailingGuard)
      handle() {}
    }

    await expect(boot({}, { providers: [Handlers] })).rejects.toThrow('It broke');

    await until(() => closed, 'the broker to close');
  });

  it("close the broker when a middleware's start hook throws", async () => {
    @Injectable()
    class FailingMiddleware {
      use() {}

      onModuleInit() {
        throw new Error('It broke');
      }
    }
    @Module({ imports: [AmqpModule.forRoot({ url: 'memory://', logger: false })] })
    class Root {
      configure(consumer) {
        consumer.apply(FailingMiddleware).forRoutes('orders');
      }
    }
    const app = await NestFactory.create(Root, { logger: false, abortOnError: false });
    let closed = false;
    app.get(Broker).events$.subscribe(({ type }) => (closed ||= type === 'closed'));

    await expect(app.init()).rejects.toThrow('It broke');

    await until(() => closed, 'the broker to close');
  });

  it("let a handler find its message's request scope", async () => {
    let isSameScope;
    @Injectable({ scope: Scope.REQUEST })
    class Basket {}
    @Injectable()
    class Handlers {
      constructor(
        private readonly basket: Basket,
        private readonly moduleRef: ModuleRef,
      ) {}

      @Subscribe('q')
      async handle(_body, message) {
        const basket = await this.moduleRef.resolve(Basket, ContextIdFactory.getByRequest(message));
        isSameScope = basket === this.basket;
      }
    }

    await deliverTo(Basket, Handlers);

    expect(isSameScope).toBe(true);
  });

  it("give a durable provider its strategy's payload, and leave the message alone", async () => {
    const payload = { tenant: 'acme' };
    let request;
    let message;
    @Injectable({ scope: Scope.REQUEST, durable: true })
    class Handlers {
      constructor(@Inject(REQUEST) given) {
        request = given;
      }

      @Subscribe('q')
      handle(_body, received) {
        message = received;
      }
    }
    const tree = ContextIdFactory.create();
    ContextIdFactory.apply({
      attach: (contextId) => ({
        resolve: ({ isTreeDurable }) => (isTreeDurable ? tree : contextId),
        payload,
      }),
    });

    try {
      await deliverTo(Handlers);
    } finally {
      ContextIdFactory.apply(undefined as never);
    }

    expect(request === payload).toBe(true);
    expect('tenant' in message).toBe(false);
  });

  if (NEST < 12) return;

  it("pass a parameter's schema to its pipes", async () => {
    const schema = z.object({});
    let given;
    const pipe = { transform: (_value, metadata) => (given = metadata.schema) };
    @Injectable()
    class Handlers {
      @Subscribe('q')
      handle(@Body({ schema, pipes: [pipe] }) _body) {}
    }

    await deliverTo(Handlers);

    expect(given).toBe(schema);
  });
});
