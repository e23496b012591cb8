import { AsyncLocalStorage } from 'node:async_hooks';
import { describe, expect, it } from '@jest/globals';
import {
  Body,
  Catch,
  Controller,
  createParamDecorator,
  DefaultValuePipe,
  Headers,
  Inject,
  Injectable,
  ParseIntPipe,
  Query,
  Scope,
  ServiceUnavailableException,
  SetMetadata,
  UnauthorizedException,
  UseFilters,
  UseGuards,
  UseInterceptors,
  UsePipes,
  ValidationPipe,
} from '@nestjs/common';
import {
  APP_FILTER,
  APP_GUARD,
  APP_INTERCEPTOR,
  APP_PIPE,
  ContextIdFactory,
  NestFactory,
  Reflector,
  REQUEST,
} from '@nestjs/core';
import { IsInt } from 'class-validator';
import {
  AmqpModule,
  Broker,
  CurrentMessage,
  Message,
  MessageHeader,
  Payload,
  Subscribe,
} from 'nestjs-amqp-broker';
import { catchError, of, tap, throwError, timer } from 'rxjs';
import { MemoryBroker } from '../../lib/memory/memory-broker.js';
import { useApps } from '../support/app.js';
import { until } from '../support/index.js';
import { QUICK_RETRY, settled } from './setup.js';

// What happens between a delivery and its handler does not depend on the broker.
const { boot } = useApps(() => 'memory://');

/** Sends each body to the queue `q`, and resolves with how each delivery was settled. */
async function deliver(
  module,
  bodies: unknown[] = [{}],
  { options = {}, headers = {}, deliveries = bodies.length } = {},
) {
  const { broker, events } = await boot(
    { defaults: { incoming: { retry: QUICK_RETRY } }, ...options },
    module,
  );
  for (const body of bodies) await broker.publish('q', body, { headers });
  return settled(events, deliveries);
}

const statuses = (messages) => messages.map(({ status }) => status);

function raise(error): never {
  throw error;
}

class Order {
  @IsInt() id!: number;
}

describe('The parameters of a handler', () => {
  it('are the body and the message, or what their decorators ask for', async () => {
    const calls: unknown[][] = [];
    const Route = createParamDecorator((suffix, context) =>
      Promise.resolve(context.getArgByIndex(1).route + suffix),
    );
    @Injectable()
    class Handlers {
      @Subscribe('plain')
      plain(...args) {
        calls.push(args);
      }

      @Subscribe('q')
      decorated(
        @CurrentMessage() message,
        @Payload() body,
        @Payload('id', ParseIntPipe) id,
        @Payload({ transform: (value) => Object.keys(value) }) keys,
        @Payload('toString') inherited,
        @MessageHeader('tenant') tenant,
        @MessageHeader('page', new DefaultValuePipe(1)) page,
        undecorated,
        @Route('!', { transform: (value) => value.toUpperCase() }) route,
        @Body('id') viaBody,
      ) {
        calls.push([message, body, id, keys, inherited, tenant, page, undecorated, route, viaBody]);
      }
    }
    const { broker, events } = await boot({}, { providers: [Handlers] });

    await broker.publish('plain', 1);
    await settled(events);
    await broker.publish('q', { id: '7' }, { headers: { tenant: 'acme' } });
    await settled(events, 2);

    expect(calls).toEqual([
      [1, expect.any(Message)],
      [expect.any(Message), { id: '7' }, 7, ['id'], undefined, 'acme', 1, undefined, 'Q!', '7'],
    ]);
  });

  it('are lists in a batch', async () => {
    let call;
    @Injectable()
    class Handlers {
      @Subscribe('q', { batch: { size: 2, wait: 60_000 } })
      handle(@Payload('id') ids, @MessageHeader('h') headers, @CurrentMessage() messages) {
        call = [ids, headers, messages.length];
      }
    }
    await deliver({ providers: [Handlers] }, [{ id: 1 }, { id: 2 }], { headers: { h: 'x' } });
    expect(call).toEqual([[1, 2], ['x', 'x'], 2]);
  });

  it.each([
    ['@Query', Query('page')],
    ['@Headers', Headers('tenant')],
  ])('stop the start if one has %s', async (_, Decorator) => {
    @Injectable()
    class Handlers {
      @Subscribe('q')
      handle(_body, @Decorator _other) {}
    }
    await expect(boot({}, { providers: [Handlers] })).rejects.toThrow(
      /Parameter 2 of Handlers.handle.*@Payload/,
    );
  });
});

describe('The result of a handler', () => {
  const failure = new Error('Late');
  const fail = () => raise(failure);
  it.each([
    ['a promise', () => Promise.resolve().then(fail)],
    ['an Observable', () => timer(1).pipe(tap(fail))],
    ['a promise of an Observable', async () => timer(1).pipe(tap(fail))],
    [
      'an async iterable',
      async function* () {
        yield 1;
        fail();
      },
    ],
  ])('is awaited, also by filters and interceptors, if it is %s', async (_, result) => {
    const caught: unknown[] = [];
    const filter = { catch: (error) => void caught.push(error) };
    @Injectable()
    class Handlers {
      @Subscribe('plain')
      plain() {
        return result();
      }

      @Subscribe('filtered')
      @UseFilters(filter)
      filtered() {
        return result();
      }

      @Subscribe('intercepted')
      @UseFilters(filter)
      @UseInterceptors({ intercept: (_, next) => next.handle() })
      intercepted() {
        return result();
      }
    }
    const { broker, events } = await boot(
      { defaults: { incoming: { retry: false } } },
      { providers: [Handlers] },
    );

    for (const queue of ['plain', 'filtered', 'intercepted']) await broker.publish(queue, {});

    expect(await settled(events, 3)).toMatchObject(Array(3).fill({ status: 'park', error: failure }));
    expect(caught).toEqual([failure, failure]);
  });
});

describe('Enhancers', () => {
  /** One class that is a guard, an interceptor, a pipe and a filter, and records each use. */
  function recorder(name, log, scope = Scope.DEFAULT) {
    @Injectable({ scope })
    class Recorder {
      canActivate() {
        return of(log.push(`guard ${name}`) > 0);
      }
      intercept(_, next) {
        log.push(`interceptor ${name}`);
        return next.handle();
      }
      transform(value) {
        log.push(`pipe ${name}`);
        return value;
      }
      catch() {
        log.push(`filter ${name}`);
      }
    }
    return Recorder;
  }

  const globally = (useClass) =>
    [APP_GUARD, APP_INTERCEPTOR, APP_PIPE, APP_FILTER].map((provide) => ({ provide, useClass }));

  it.each([
    ['default', Scope.DEFAULT],
    ['transient', Scope.TRANSIENT],
    ['request', Scope.REQUEST],
  ])('of %s scope run in the order that Nest has for HTTP', async (_, scope) => {
    const log: string[] = [];
    const [Global, OnClass, OnMethod, OnParameter] = ['global', 'class', 'method', 'parameter'].map((name) =>
      recorder(name, log, scope),
    );
    @Controller()
    @UseGuards(OnClass!)
    @UseInterceptors(OnClass!)
    @UsePipes(OnClass!)
    @UseFilters(OnClass!)
    class Handlers {
      @UseGuards(OnMethod!)
      @UseInterceptors(OnMethod!)
      @Subscribe('q', { retry: false })
      @UsePipes(OnMethod!)
      @UseFilters(OnMethod!)
      handle(@Payload(OnParameter) _body) {
        throw new Error('Broken');
      }
    }
    const options = { globalEnhancers: ['guards', 'interceptors', 'filters'] };

    const messages = await deliver({ controllers: [Handlers], providers: globally(Global) }, [{}], {
      options,
    });

    expect(log).toEqual([
      ...['guard', 'interceptor', 'pipe'].flatMap((kind) =>
        ['global', 'class', 'method'].map((at) => `${kind} ${at}`),
      ),
      'pipe parameter',
      'filter method',
    ]);
    expect(statuses(messages)).toEqual(['park']);
  });

  describe.each([
    ['default', Scope.DEFAULT],
    ['request', Scope.REQUEST],
  ])('that are global and of %s scope', (_, scope) => {
    it.each([
      ['nothing', () => [], ['pipe a', 'pipe b']],
      ['a kind', () => ['guards'], ['guard a', 'guard b', 'pipe a', 'pipe b']],
      ['a class', (A) => [A], ['guard a', 'interceptor a', 'pipe a', 'pipe b', 'filter a']],
    ])('run as listed when globalEnhancers has %s', async (_, list, expected) => {
      const log: string[] = [];
      const [A, B] = [recorder('a', log, scope), recorder('b', log, scope)];
      @Injectable()
      class Handlers {
        @Subscribe('q', { retry: false })
        handle() {
          throw new Error('Broken');
        }
      }
      const providers = [Handlers, ...globally(A), ...globally(B)];
      await deliver({ providers }, [{}], { options: { globalEnhancers: list(A) } });
      expect(log).toEqual(expected);
    });
  });

  it('get an amqp context with the class, the method and its metadata', async () => {
    let seen;
    @Injectable()
    class RolesGuard {
      constructor(private readonly reflector: Reflector) {}
      canActivate(context) {
        const rpc = context.switchToRpc();
        const role = this.reflector.get('role', context.getHandler());
        seen = [context.getType(), context.getClass(), role, rpc.getData(), rpc.getContext()];
        return true;
      }
    }
    @Injectable()
    class Handlers {
      @Subscribe('q')
      @UseGuards(RolesGuard)
      @SetMetadata('role', 'admin')
      handle() {}
    }
    const [message] = await deliver({ providers: [Handlers] }, [{ id: 1 }]);
    expect(seen).toEqual(['amqp', Handlers, 'admin', { id: 1 }, message]);
  });

  it("carry an interceptor's async context into the handler", async () => {
    const storage = new AsyncLocalStorage();
    let seen;
    @Injectable()
    class Handlers {
      @Subscribe('q')
      @UseInterceptors({ intercept: (_, next) => storage.run('acme', () => next.handle()) })
      handle() {
        seen = storage.getStore();
      }
    }
    await deliver({ providers: [Handlers] });
    storage.disable();
    expect(seen).toBe('acme');
  });

  const guard = (canActivate) => UseGuards({ canActivate });
  const pipe = (error) => UsePipes({ transform: () => raise(error) });
  const rewordingFilter = UseFilters({ catch: () => throwError(() => new Error('Reworded')) });
  const rewordingInterceptor = UseInterceptors({
    intercept: (_, next) => next.handle().pipe(catchError(() => raise(new Error('Reworded')))),
  });
  const parked = (code) => [{ status: 'park', error: { code } }];
  const retried = [{ status: 'retry' }, { status: 'park', attempt: 2 }];

  it.each([
    ['park what a guard denies', [guard(async () => false)], parked('FORBIDDEN')],
    [
      'park what a guard refuses with a 401',
      [guard(() => raise(new UnauthorizedException()))],
      parked('FORBIDDEN'),
    ],
    ['park a denial that a filter rewords', [guard(() => false), rewordingFilter], parked('FORBIDDEN')],
    ['retry when a guard breaks', [guard(() => raise(new Error('Database down')))], retried],
    ['park what a pipe refuses', [pipe(new Error('Bad'))], parked('INVALID_MESSAGE')],
    [
      'park a refusal that a filter rewords',
      [pipe(new Error('Bad')), rewordingFilter],
      parked('INVALID_MESSAGE'),
    ],
    [
      'park a refusal that an interceptor rewords',
      [pipe(new Error('Bad')), rewordingInterceptor],
      parked('INVALID_MESSAGE'),
    ],
    ['retry when a pipe throws a 503', [pipe(new ServiceUnavailableException())], retried],
  ])('%s', async (_, [First, Second = () => {}], expected) => {
    let calls = 0;
    @Injectable()
    class Handlers {
      @Subscribe('q')
      @(First as MethodDecorator)
      @(Second as MethodDecorator)
      handle() {
        calls++;
      }
    }
    expect(await deliver({ providers: [Handlers] }, [{}], { deliveries: expected.length })).toMatchObject(
      expected,
    );
    expect(calls).toBe(0);
  });

  it.each([
    ['only logs', () => {}, ['retry', 'park']],
    ['returns a value', () => of('fine'), ['retry', 'park']],
    ['was written for HTTP', (_, host) => host.switchToHttp().getResponse().status(500), ['retry', 'park']],
    ['acks', (_, host) => host.switchToRpc().getContext().ack(), ['ack']],
    ['parks', (error, host) => host.switchToRpc().getContext().park(error), ['park']],
  ])('settle a failure whose filter %s', async (_, react, expected) => {
    @Catch(TypeError)
    class OtherFilter {
      catch(_, host) {
        host.switchToRpc().getContext().reject();
      }
    }
    @Injectable()
    class Handlers {
      @Subscribe('q')
      @UseFilters({ catch: react }, OtherFilter)
      handle(_body, message) {
        message.ack();
        throw new RangeError('Broken');
      }
    }
    expect(statuses(await deliver({ providers: [Handlers] }, [{}], { deliveries: expected.length }))).toEqual(
      expected,
    );
  });

  it('include the ValidationPipe of useGlobalPipes, on an undecorated parameter', async () => {
    const seen: unknown[] = [];
    @Controller()
    class Handlers {
      @Subscribe('q')
      handle(order: Order, message: Message) {
        seen.push(order, message);
      }
    }
    const memory = new MemoryBroker();
    const imports = [AmqpModule.forRoot({ url: await memory.listen(), logger: false })];
    const app = await NestFactory.create(
      { module: class App {}, imports, controllers: [Handlers] },
      { logger: false },
    );
    try {
      await app.useGlobalPipes(new ValidationPipe({ transform: true })).init();
      const broker = app.get(Broker);
      const events: unknown[] = [];
      broker.events$.subscribe((event) => events.push(event));

      await broker.publish('q', { id: 'seven' });
      const [invalid] = await settled(events);
      await broker.publish('q', { id: 7 });
      await settled(events, 2);

      expect(invalid).toMatchObject({ status: 'park', attempt: 1 });
      expect(invalid.error.message).toBe('The body is invalid: id must be an integer number');
      expect(seen).toEqual([expect.any(Order), expect.any(Message)]);
    } finally {
      await app.close();
      await memory.close();
    }
  });

  it('cost a handler that has none no promise', async () => {
    @Injectable()
    class Handlers {
      @Subscribe('q')
      handle(@Payload() body) {
        return body + 1;
      }
    }
    const forHttp = { provide: APP_GUARD, useValue: { canActivate: () => false } };
    const { broker } = await boot({}, { providers: [Handlers, forHttp] });
    const { handler } = broker.runtime.subscriptions.get('q').plan.handlers[0]!;
    expect(handler.invoke(1, [])).toBe(2);
  });
});

describe('Request scope', () => {
  @Injectable({ scope: Scope.REQUEST })
  class Session {
    guarded = false;
    constructor(@Inject(REQUEST) readonly request) {}
  }

  @Injectable()
  class SessionGuard {
    constructor(private readonly session: Session) {}
    canActivate(context) {
      return (this.session.guarded = this.session.request === context.getArgByIndex(1));
    }
  }

  it.each(['providers', 'controllers'])(
    'gives %s and their guards one context for each message',
    async (kind) => {
      const seen = new Map();
      @Injectable()
      class Handlers {
        constructor(private readonly session: Session) {}

        @Subscribe('q')
        @UseGuards(SessionGuard)
        async handle(body, message) {
          seen.set(this, [body, this.session.request === message, this.session.guarded]);
          await until(() => seen.size === 3);
        }
      }
      if (kind === 'controllers') Controller()(Handlers);
      const module =
        kind === 'providers'
          ? { providers: [Session, Handlers] }
          : { providers: [Session], controllers: [Handlers] };
      await deliver(module, [1, 2, 3]);
      expect([...seen.values()].sort()).toEqual([1, 2, 3].map((body) => [body, true, true]));
    },
  );

  it.each([
    ['useClass', (type) => ({ provide: 'handlers', useClass: type })],
    ['useValue', (type) => ({ provide: 'handlers', useValue: new type() })],
    ['useFactory', (type) => ({ provide: 'handlers', useFactory: () => new type() })],
  ])('reaches a guard on a class that comes from %s', async (_, provide) => {
    @Injectable()
    class Handlers {
      @Subscribe('q')
      @UseGuards(SessionGuard)
      handle() {}
    }
    expect(statuses(await deliver({ providers: [Session, provide(Handlers)] }, [1, 2]))).toEqual([
      'ack',
      'ack',
    ]);
  });

  it('keeps a durable provider for each tenant of a ContextIdStrategy', async () => {
    const made: string[] = [];
    @Injectable({ scope: Scope.REQUEST, durable: true })
    class Handlers {
      constructor(@Inject(REQUEST) { tenant }) {
        made.push(tenant);
      }

      @Subscribe('q', { concurrency: 1 })
      handle() {}
    }
    const trees = { a: ContextIdFactory.create(), b: ContextIdFactory.create() };
    ContextIdFactory.apply({
      attach: (contextId, { body: tenant }: Message<'a' | 'b'>) => ({
        resolve: ({ isTreeDurable }) => (isTreeDurable ? trees[tenant] : contextId),
        payload: { tenant },
      }),
    });
    try {
      await deliver({ providers: [Handlers] }, ['a', 'b', 'a', 'b']);
    } finally {
      ContextIdFactory.apply(undefined as never);
    }
    expect(made).toEqual(['a', 'b']);
  });

  it('retries a message whose provider cannot be made', async () => {
    @Injectable({ scope: Scope.REQUEST })
    class Handlers {
      constructor(@Inject(REQUEST) message) {
        if (message.attempt === 1) throw new Error('Not yet');
      }

      @Subscribe('q')
      handle() {}
    }
    expect(statuses(await deliver({ providers: [Handlers] }, [{}], { deliveries: 2 }))).toEqual([
      'retry',
      'ack',
    ]);
  });

  it('stops the start for a batch', async () => {
    @Injectable({ scope: Scope.REQUEST })
    class Handlers {
      @Subscribe('q', { batch: { size: 2, wait: 1 } })
      handle() {}
    }
    await expect(boot({}, { providers: [Handlers] })).rejects.toThrow('Handlers.handle takes batches');
  });
});
