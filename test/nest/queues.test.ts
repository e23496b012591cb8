import { describe, expect, it } from '@jest/globals';
import { Injectable } from '@nestjs/common';
import {
  AmqpModule,
  Broker,
  getBrokerToken,
  InjectBroker,
  Publish,
  Respond,
  Subscribe,
} from 'nestjs-amqp-broker';
import { describeBrokers, useApps } from '../support/app.js';
import { uniqueName, until } from '../support/index.js';
import { bodiesOf, QUICK_RETRY, settled } from './setup.js';

/** A provider with one handler for each entry, which calls `handle(name, body, message)`. */
function handlers(route, optionsByName, handle: (...args) => unknown = () => {}) {
  class Handlers {}
  for (const [name, options] of Object.entries<object>(optionsByName)) {
    Handlers.prototype[name] = (body, message) => handle(name, body, message);
    Subscribe(route, options)(Handlers.prototype, name, {});
  }
  return { providers: [Handlers] };
}

describeBrokers('Handlers and their queues', ({ boot, peer, url }) => {
  it('share one consumer, and are chosen by type and routing key, also after a retry', async () => {
    const witness = await peer();
    const [queue, exchange] = [witness.queueName(), witness.exchangeName()];
    witness.trackQueues(`${queue}.retry.10`);
    const calls: string[] = [];
    const module = handlers(
      queue,
      {
        wide: { exchange, routingKey: 'order.#' },
        star: { exchange, routingKey: 'order.*' },
        exact: { exchange, routingKey: ['order.paid', 'invoice.paid'] },
        typed: { type: ['refund', 'chargeback'] },
      },
      (name, expected, { attempt }) => {
        calls.push(`${expected} went to ${name}`);
        if (attempt === 1) throw new Error('Once more');
      },
    );
    const { broker } = await boot({ defaults: { incoming: { retry: QUICK_RETRY } } }, module);
    const cases = [
      ['wide', 'order.eu.paid'],
      ['star', 'order.created', 'other'],
      ['exact', 'order.paid'],
      ['exact', 'invoice.paid'],
      ['typed', 'order.paid', 'chargeback'],
    ];

    for (const [name, to, type] of cases) await broker.publish('out', name, { exchange, to, type });
    await broker.publish(queue, 'nobody', { type: 'unknown' });

    const [parked] = await witness.take(`${queue}.error`);
    await until(() => broker.subscription(queue).counts.acked === cases.length);
    expect(calls.sort()).toEqual([...cases, ...cases].map(([name]) => `${name} went to ${name}`).sort());
    expect(parked.properties.headers['error-message']).toMatch(/No handler .* the type "unknown"/);
    expect(await witness.consumerCount(queue)).toBe(1);
  });

  it("give a queue's only handler everything", async () => {
    const queue = (await peer()).queueName();
    const { broker, events } = await boot({}, handlers(queue, { only: { routingKey: 'a', type: 'a' } }));
    await broker.publish(queue, {}, { type: 'b' });
    expect(await settled(events)).toMatchObject([{ status: 'ack' }]);
  });

  it('do not run with consume: false, while publishing works', async () => {
    const witness = await peer();
    const queue = await witness.declareQueue();
    const { broker } = await boot({ consume: false }, handlers(queue, { idle: {} }));

    await broker.publish(queue, 1);

    expect(await witness.consumerCount(queue)).toBe(0);
    expect(await witness.depth(queue)).toBe(1);
    expect(broker.health().connections).toHaveLength(1);
  });

  it('go by the names that naming gives', async () => {
    const witness = await peer();
    const prefix = uniqueName('env');
    const exchange = witness.exchangeName();
    const naming = (name, kind) => (kind === 'exchange' ? exchange : `${prefix}.${name}`);
    witness.trackQueues(
      ...['orders', 'orders.retry.10', 'quotes', 'copies'].map((name) => `${prefix}.${name}`),
    );
    @Injectable()
    class Handlers {
      @Subscribe('orders', { exchange: 'shop', routingKey: 'order.*', retry: QUICK_RETRY })
      fail() {
        throw new Error('Broken');
      }

      @Respond('quotes')
      @Publish('copies')
      quote(_body, message) {
        return message.queue;
      }
    }
    const { broker } = await boot(
      { naming, topology: { queues: [{ name: 'copies' }] } },
      { providers: [Handlers] },
    );

    await broker.publish('order.paid', {}, { exchange: 'shop' });

    expect(await broker.request('quotes', {})).toBe(`${prefix}.quotes`);
    expect(await witness.depth(`${prefix}.copies`)).toBe(1);
    const [parked] = await witness.take(`${prefix}.orders.error`);
    expect(parked.properties.headers).toMatchObject({
      'original-exchange': exchange,
      'original-routing-key': 'order.paid',
      'retry-attempt': 2,
    });
  });

  it('give each instance its own temporary queue, where a retry reaches only the one that failed', async () => {
    const witness = await peer();
    const [route, exchange] = [witness.queueName(), witness.exchangeName()];
    const calls: string[] = [];
    let queue;
    const start = (instance) =>
      boot(
        {},
        handlers(
          route,
          { [instance]: { exchange, temporary: true, retry: QUICK_RETRY } },
          (name, _, message) => {
            calls.push(`${name} ${message.routingKey} ${message.attempt}`);
            if (name !== 'failing') return;
            queue = message.queue;
            throw new Error('Broken');
          },
        ),
      );
    const [failing, working] = [await start('failing'), await start('working')];

    await working.broker.publish('flush', {}, { exchange });

    await Promise.all([settled(failing.events, 2), settled(working.events)]);
    expect(calls.sort()).toEqual(['failing flush 1', 'failing flush 2', 'working flush 1']);
    await failing.app.close();
    await expect(witness.depth(queue)).rejects.toThrow('NOT_FOUND');
    expect(await witness.depth(`${route}.error`)).toBe(1);
  });

  it('belong to the broker that they name', async () => {
    const witness = await peer();
    const [inbox, results] = [witness.queueName(), await witness.declareQueue()];
    @Injectable()
    class Bridge {
      constructor(
        readonly local: Broker,
        @InjectBroker('remote') readonly remote: Broker,
      ) {}

      @Subscribe('in', { broker: 'remote' })
      fromRemote(body) {
        return this.local.publish('in', `${body} remote`);
      }

      @Subscribe('in')
      @Publish('out', { broker: 'remote', to: results })
      fromLocal(body) {
        return `${body} local`;
      }
    }
    const imports = [
      AmqpModule.forRootAsync({
        name: 'remote',
        useFactory: async () => ({ url: await url(), logger: false as const }),
      }),
      AmqpModule.forFeature({ broker: 'remote', incoming: { in: { from: inbox } } }),
    ];
    const { app } = await boot({ url: 'memory://' }, { imports, providers: [Bridge] });

    await app.get(Bridge).remote.publish(inbox, 'via');

    expect(bodiesOf(await witness.take(results))).toEqual(['via remote local']);
    expect(app.get(getBrokerToken('remote'))).toBe(app.get(Bridge).remote);
  });
});

describe('The start', () => {
  const { boot } = useApps(() => 'memory://');

  it.each([
    [{}, {}],
    [{ type: 'a' }, { type: ['b', 'a'] }],
    [{ routingKey: 'a.*' }, { routingKey: '*.b' }],
    [{ routingKey: 'a.#' }, { routingKey: '#.b' }],
    [{ envelope: 'nest', pattern: { a: 1, b: 2 } }, { pattern: { b: 2, a: 1 } }],
  ])('stops for handlers with %j and %j on one queue', async (one, two) => {
    await expect(boot({}, handlers('q', { one, two }))).rejects.toThrow(
      /Handlers.\w+ and Handlers.\w+ .* told apart/,
    );
  });

  it('stops for handlers that differ about their consumer', async () => {
    const module = handlers('q', { one: { type: 'a', prefetch: 1 }, two: { type: 'b', prefetch: 2 } });
    await expect(boot({}, module)).rejects.toThrow('differ in prefetch');
  });

  it('stops for a temporary queue with no exchange', async () => {
    await expect(boot({}, handlers('q', { one: { temporary: true } }))).rejects.toThrow('needs an exchange');
  });

  it('stops for a broker that does not exist, or exists twice', async () => {
    const named = () => AmqpModule.forRoot({ name: 'remote', url: 'memory://', logger: false });
    const misspelt = { imports: [named()], ...handlers('q', { one: { broker: 'remot' } }) };
    await expect(boot({}, misspelt)).rejects.toThrow(/Handlers.one needs the broker "remot".*"remote"/);
    await expect(boot({}, { imports: [named(), named()] })).rejects.toThrow('imported twice');
  });
});
