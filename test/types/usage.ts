// Compiled by types.test.ts and never run. Each line after a directive must fail to compile, and no other.
import {
  HttpException,
  Injectable,
  ParseIntPipe,
  ValidationPipe,
  type INestApplication,
} from '@nestjs/common';
import {
  AmqpModule,
  Broker,
  CurrentMessage,
  deduplicate,
  InjectBroker,
  logIncoming,
  Message,
  MessageHeader,
  Payload,
  Publish,
  Respond,
  Subscribe,
  type AmqpModuleOptions,
  type Envelope,
  type InjectablePlug,
  type Next,
  type Plug,
} from 'nestjs-amqp-broker';
import { of, type Observable } from 'rxjs';
import * as v from 'valibot';

interface Order {
  id: number;
  region: string;
}

interface Routes {
  orders: { body: Order };
  quotes: { body: Order; reply: number };
}

type Same<A, B> = (<T>() => T extends A ? 1 : 2) extends <T>() => T extends B ? 1 : 2 ? true : false;
/** Compiles only if the value has exactly this type. */
declare function exactly<Expected>(): <Actual>(
  value: Actual,
  ...proof: Same<Actual, Expected> extends true ? [] : [never]
) => void;

declare const order: Order;

export async function typed(broker: Broker<Routes>) {
  exactly<Message<Order>>()(await broker.publish('orders', order));
  exactly<number>()(await broker.request('quotes', order, { timeout: 1, signal: AbortSignal.timeout(1) }));
  await broker.publish('orders', order, { to: ({ body }) => body.region, headers: { tenant: 'acme' } });
  await broker.subscribe('orders', (body) => exactly<Order>()(body), { orderBy: ({ body }) => body.id });
  await broker.subscribe('orders', (bodies) => exactly<Order[]>()(bodies), { batch: { size: 2, wait: 1 } });
  await broker.transaction((transaction) => transaction.publish('orders', order));

  // @ts-expect-error: the check itself can fail
  exactly<string>()(await broker.request('quotes', order));
  // @ts-expect-error: no such route
  await broker.publish('order', order);
  // @ts-expect-error: wrong body
  await broker.publish('orders', { id: '1', region: 'eu' });
  // @ts-expect-error: incomplete body
  await broker.publish('orders', { id: 1 });
  // @ts-expect-error: no such option
  await broker.publish('orders', order, { persistant: true });
  // @ts-expect-error: no such route
  await broker.request('quote', order);
  // @ts-expect-error: it has no reply
  await broker.request('orders', order);
  // @ts-expect-error: wrong body
  await broker.request('quotes', 1);
  // @ts-expect-error: the reply is not the caller's to choose
  await broker.request<string>('quotes', order);
  // @ts-expect-error: a request has its own reply address
  await broker.request('quotes', order, { replyTo: 'q' });
  // @ts-expect-error: no such route
  await broker.subscribe('order', () => {});
  // @ts-expect-error: wrong body
  await broker.subscribe('orders', (body: string) => body);
  // @ts-expect-error: no such route
  await broker.transaction((transaction) => transaction.publish('order', order));
}

export async function fromApp(app: INestApplication) {
  exactly<number>()(await app.get<Broker<Routes>>(Broker).request('quotes', order));
  await app.get(Broker).publish('anything', order);
  exactly<number>()(await app.get(Broker).request<number>('anything', order));
}

// @ts-expect-error: a route needs a body
export type Malformed = Broker<{ orders: Order }>;

export async function plain(broker: Broker, route: string) {
  exactly<Message<Order>>()(await broker.publish(route, order));
  exactly<unknown>()(await broker.request(route, order));
  exactly<number>()(await broker.request<number>(route, order));
  await broker.request(route, order, { to: (message: Message<Order>) => message.body.region });
  await broker.publish(route, undefined);
  await broker.subscribe(route, (body: Order, message) => exactly<Message<Order>>()(message) ?? body);
  await broker.subscribe(route, (bodies: Order[]) => bodies, { batch: { size: 2, wait: 1 } });
  // @ts-expect-error: a batch is a list
  await broker.subscribe(route, (body: Order) => body, { batch: { size: 2, wait: 1 } });
}

const typedPlug: Plug<Order> = (message, next) => (message.body.id > 0 ? next() : message.reject());

async function functionPlug(message: Message<Order>, next: Next) {
  await next(message);
}

@Injectable()
class ClassPlug implements InjectablePlug<Order> {
  constructor(readonly broker: Broker<Routes>) {}

  call(message: Message<Order>, next: Next) {
    return next(message);
  }
}

const envelope: Envelope = {
  wrap: (payload: Order) => ({ payload }),
  unwrap: (wrapped: { payload: Order }) => wrapped.payload,
};

const pipeThrough = ['named', typedPlug, functionPlug, ClassPlug, logIncoming()];
const byId = (message: Message<Order>) => message.body.id;
const byRegion = (message: Message<Order>) => message.body.region;

const options = {
  pipelines: {
    named: [
      typedPlug,
      ClassPlug,
      (message, next) => next(message),
      (message: Message<Order>, next: Next) => next(message),
    ],
    once: [deduplicate({ key: byRegion })],
  },
  incoming: {
    orders: {
      orderBy: byId,
      pipeThrough,
      envelope,
      retry: { when: (error: HttpException) => error.getStatus() > 499 },
    },
  },
  outgoing: { orders: { to: byRegion, pipeThrough, schema: v.object({ id: v.number() }) } },
  defaults: {
    incoming: { orderBy: byId, circuitBreaker: { when: (error: Error) => error.name === 'Down' } },
  },
  serializers: {
    'text/csv': { text: true, format: (row: string[]) => row.join(), parse: (text) => text.split(',') },
  },
  naming: (name) => `test.${name}`,
  globalEnhancers: ['guards', ValidationPipe],
  logger: console,
} satisfies AmqpModuleOptions;

AmqpModule.forRoot({ ...options, name: 'other' });
AmqpModule.forRootAsync({
  name: 'other',
  inject: ['URL'],
  useFactory: async (url: string) => ({ ...options, url }),
});
AmqpModule.forRootAsync({
  useFactory: () => ({
    startup: 'background',
    topology: { queues: [{ name: 'orders', type: 'quorum' }] },
    incoming: { orders: { envelope: 'nest', retry: false } },
  }),
});
AmqpModule.forFeature({ broker: 'other', incoming: { orders: { orderBy: byId, pipeThrough } } });
// @ts-expect-error: no such option
AmqpModule.forRoot({ incoming: { orders: { prefech: 1 } } });
// @ts-expect-error: not a plug
AmqpModule.forRoot({ pipelines: { named: [(text: string) => text] } });
// @ts-expect-error: it makes a plug, and is not one
AmqpModule.forRoot({ pipelines: { named: [logIncoming] } });

@Injectable()
export class Handlers {
  constructor(@InjectBroker('other') readonly broker: Broker<Routes>) {}

  @Subscribe('orders', { orderBy: (message: Message<Order>) => message.body.id, pipeThrough, envelope })
  @Subscribe<Order>('orders', { orderBy: ({ body }) => body.id, broker: 'other' })
  @Publish('invoices', { to: (message: Message<Order>) => message.body.region, pipeThrough })
  @Publish<Order>('invoices', { to: ({ body }) => body.region })
  handle(@Payload(ValidationPipe) body: Order, @CurrentMessage() message: Message<Order>): Observable<Order> {
    return of(body, message.body);
  }

  @Respond('quotes', { pattern: { cmd: 'quote' }, envelope: 'nest' })
  quote(@Payload('id', ParseIntPipe) id: number, @MessageHeader('page', new ParseIntPipe()) page: number) {
    return id + page;
  }

  // @ts-expect-error: no such option
  @Subscribe('orders', { prefech: 1 })
  // @ts-expect-error: no such envelope
  @Respond('quotes', { envelope: 'celery' })
  // @ts-expect-error: the body has no such property
  @Subscribe<Order>('orders', { orderBy: ({ body }) => body.customer })
  // @ts-expect-error: a routing key is text
  @Publish('invoices', { to: byId })
  wrong() {}
}
