import { expect, it } from '@jest/globals';
import { Injectable } from '@nestjs/common';
import { Subscribe } from 'nestjs-amqp-broker';
import { until } from '../support/index.js';
import { range } from './setup.js';

/** One provider for each entry of `handlers`, which notes `[name, message]` in `seen` and then runs `then`. */
function providersFor(queue, handlers, seen, then = (_message) => {}) {
  return Object.entries(handlers).map(([name, options]) => {
    @Injectable()
    class Handler {
      @Subscribe(queue, options)
      handle(_body, message) {
        seen.push([name, message]);
        then(message);
      }
    }
    return Handler;
  });
}

export function pluginTests({ boot, peer, plan, evaluate, binary }) {
  it.each(['unlisted', 'listed'])('chooses by type behind a hash exchange that is %s', async (kind) => {
    const witness = await peer();
    const [exchange, queue, seen] = [witness.exchangeName(), witness.queueName(), []];
    await witness.channel.assertExchange(exchange, 'x-consistent-hash');
    const handlers = {
      online: { exchange, routingKey: '1', type: 'online' },
      other: { exchange, routingKey: '2' },
    };
    const topology = { exchanges: kind === 'listed' ? [{ name: exchange, type: 'x-consistent-hash' }] : [] };
    const retryOnce = (message) => message.attempt === 1 && message.retry(10);
    const { broker } = await boot(
      { topology },
      { providers: providersFor(queue, handlers, seen, retryOnce) },
    );

    // Two of these keys happen to equal a weight.
    for (const to of ['device', '1', '2']) {
      for (const type of ['online', 'offline']) await broker.publish('event', 0, { exchange, to, type });
    }

    await until(() => broker.subscription(queue).counts.acked === 6);
    expect(new Set(seen.map(([name, { type }]) => `${name} ${type}`))).toEqual(
      new Set(['online online', 'other offline']),
    );
  });

  it('keeps the first exchange and key of a federated message through a retry, a park and a replay', async () => {
    const [old, fresh] = await Promise.all([plan(), plan()]);
    const { channel } = old.witness;
    await channel.assertExchange('shop', 'topic');
    await channel.assertQueue('billing');
    await channel.bindQueue('billing', 'shop', 'order.*');
    for (const key of ['order.paid', 'order.refunded']) channel.publish('shop', key, Buffer.from('1'));
    await channel.waitForConfirms();
    const on = (routingKey) => ({ exchange: 'shop', routingKey, retry: { attempts: 2, delay: 10 } });
    const handlers = { paid: on('order.paid'), refunded: on('order.refunded') };
    const seen = [];
    const failTwice = (message) => seen.length <= 4 && message.retry();
    const providers = providersFor('billing', handlers, seen, failTwice);
    const { broker } = await boot({ url: fresh.url }, { providers });
    const counts = () => broker.subscription('billing').counts;

    const host = binary(fresh.name);
    await evaluate(
      `ok = rabbit_runtime_parameters:parse_set(${host}, <<"federation-upstream">>, <<"old">>, ${binary(JSON.stringify({ uri: old.url }))}, none)`,
      `ok = rabbit_policy:set(${host}, <<"move">>, <<"^billing$">>, [{<<"federation-upstream">>, <<"old">>}], 0, <<"queues">>, <<"test">>)`,
    );
    await until(() => counts().parked === 2);
    await broker.queue('billing').errors.replay();
    await until(() => counts().acked === 2);

    expect(
      seen
        .map(([name, { exchange, routingKey, attempt }]) => `${name} ${exchange} ${routingKey} ${attempt}`)
        .sort(),
    ).toEqual(
      ['paid', 'refunded'].flatMap((name) =>
        [1, 1, 2].map((attempt) => `${name} shop order.${name} ${attempt}`),
      ),
    );
  });

  it("does not believe federation's headers on a message that came through an exchange", async () => {
    const witness = await peer();
    const [exchange, queue, seen] = [witness.exchangeName(), witness.queueName(), []];
    const handlers = { open: { exchange, routingKey: 'open' }, admin: { exchange, routingKey: 'admin' } };
    await boot({}, { providers: providersFor(queue, handlers, seen) });
    const headers = { 'x-original-exchange': exchange, 'x-original-routing-key': 'admin' };

    witness.channel.publish(exchange, 'open', Buffer.from('1'), { headers });

    await until(() => seen.length === 1);
    expect(seen).toMatchObject([['open', { routingKey: 'open' }]]);
  });

  it('says what to add to topology for a message that came through an alternate exchange, and that helps', async () => {
    const witness = await peer();
    const [first, second, queue, seen] = [
      witness.exchangeName(),
      witness.exchangeName(),
      witness.queueName(),
      [],
    ];
    await witness.channel.assertExchange(first, 'topic', { alternateExchange: second });
    const handlers = {
      orders: { exchange: first, routingKey: 'order.*' },
      payments: { exchange: second, routingKey: 'pay.*' },
    };
    const providers = providersFor(queue, handlers, seen);
    const unaware = await boot({}, { providers });

    witness.channel.publish(first, 'pay.done', Buffer.from('1'));
    await until(() => unaware.broker.subscription(queue).counts.parked === 1);
    await unaware.app.close();
    const topology = { exchanges: [{ name: first, alternateExchange: second }] };
    const { errors } = (await boot({ topology }, { providers })).broker.queue(queue);

    expect((await errors.at(0)).headers['error-message']).toMatch(/topology.*alternateExchange/);
    await errors.replay();
    await until(() => seen.length === 1);
    expect(seen[0][0]).toBe('payments');
  });

  it.each(['directly', 'behind another exchange'])(
    'leaves only the messages of a transaction in an exchange that keeps its history, %s',
    async (way) => {
      const witness = await peer();
      const { channel } = witness;
      const [history, front] = [witness.exchangeName(), witness.exchangeName()];
      const [present, late] = [await witness.declareQueue(), await witness.declareQueue()];
      await channel.assertExchange(history, 'x-recent-history');
      await channel.assertExchange(front, 'fanout');
      await channel.bindExchange(history, front, '');
      await channel.bindQueue(present, history, '');
      const exchange = way === 'directly' ? history : front;
      const { broker } = await boot();
      const publish = (n) => broker.publish('event', n, { exchange });

      await broker.transaction(() => Promise.all(range(2).map(publish)));
      const refused = broker.transaction(() => Promise.all([publish(9), broker.publish('no-such-queue', 9)]));
      await expect(refused).rejects.toMatchObject({ code: 'UNROUTABLE' });
      await broker.transaction(() => publish(2));
      await channel.bindQueue(late, history, '');

      expect((await witness.take(late, 3)).map(({ content }) => String(content))).toEqual(['0', '1', '2']);
    },
  );
}
