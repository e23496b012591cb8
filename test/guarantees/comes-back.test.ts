import { describe, expect, it } from '@jest/globals';
import { connect } from 'nestjs-amqp-broker/client';
import { ofType, range } from '../support/faults.js';
import { until } from '../support/index.js';
import { useGuardedApps } from './setup.js';

const { onMemory, onScript, gate } = useGuardedApps();

async function asOperator(url, work) {
  const connection = await connect(url);
  await work(await connection.openChannel());
  await connection.close();
}

describe('A consumer comes back with its bindings, time after time, when', () => {
  const deleteQueue = (channel) => channel.deleteQueue('q');

  it.each([
    ['its link is lost', ({ memory }) => memory.dropConnections()],
    ['the broker restarts', ({ memory }) => memory.restart()],
    ['its queue is deleted', ({ url }) => asOperator(url, deleteQueue)],
    [
      'its queue and its exchange are deleted during an outage',
      async ({ memory, url }) => {
        memory.dropConnections();
        await asOperator(url, (channel) =>
          Promise.all([channel.deleteExchange('shop'), deleteQueue(channel)]),
        );
      },
    ],
    [
      'the outage outlasts the backoff schedule',
      async ({ memory, events }) => {
        const failures = ofType(events, 'connectFailed').length;
        memory.refuseConnections();
        memory.dropConnections();
        await until(() => ofType(events, 'connectFailed').length > failures + 24);
        memory.refuseConnections(false);
      },
    ],
  ])('%s', async (_, disturb) => {
    const app = await onMemory({ backoff: [0, 5] });
    const seen = new Set();
    await app.broker.subscribe('q', (n) => void seen.add(n), { exchange: 'shop', routingKey: 'order.*' });
    for (const round of range(3)) {
      const subscribed = ofType(app.events, 'subscribed').length;
      await disturb(app);
      await until(() => ofType(app.events, 'subscribed').length > subscribed, 'a new consumer');
      await until(() => app.broker.publish('order.paid', round, { exchange: 'shop' }), 'a publish');
      await until(() => seen.has(round), 'the message');
    }
  });
});

describe('A consumer that comes back', () => {
  it.each([
    ['a lost link', ({ link }) => link.cut()],
    ['a cancel', ({ reply, fields }) => reply('basic.cancel', { ...fields, nowait: true })],
    ['a closed channel', ({ reply }) => reply('channel.close', { replyCode: 406, replyText: 'timeout' })],
    [
      'a closed connection',
      ({ link }) => link.send(0, 'connection.close', { replyCode: 320, replyText: 'CONNECTION_FORCED' }),
    ],
  ])('after %s has the same options, and does not wait for its old handler', async (_, disturb) => {
    const { server, subscribe } = await onScript();
    const signals = [];
    const handler = (_, { signal }) => {
      signals.push(signal);
      return gate().promise;
    };
    const route = { prefetch: 7, consumerArguments: { 'x-priority': 3 } };
    const { consume, deliver, subscription } = await subscribe(handler, route);
    deliver(1);
    await until(() => signals.length === 1);

    disturb(consume);
    await until(
      () => server.received('basic.consume').at(-1) !== consume && subscription.state === 'consuming',
    );
    const again = server.received('basic.consume').at(-1);
    again.link.deliver(again, '2');

    await until(() => signals.length === 2);
    expect(signals.map(({ aborted }) => aborted)).toEqual([true, false]);
    expect(again.fields.arguments).toEqual({ 'x-priority': 3 });
    expect(server.received('basic.qos').at(-1).fields.prefetchCount).toBe(7);
  });
});

describe('A consumer that the broker keeps refusing', () => {
  it('waits as backoff says, and does not spin', async () => {
    const { server, subscribe, roundTrips } = await onScript({ backoff: [0, 600_000] });
    const { consume } = await subscribe(() => {});
    const refuse = ({ reply }) => reply('channel.close', { replyCode: 403, replyText: 'ACCESS_REFUSED' });
    let tries = 0;
    server.script['basic.consume'] = (call) => {
      if (call.fields.queue !== 'q') return call.proceed();
      tries++;
      refuse(call);
    };
    refuse(consume);
    await until(() => tries > 0);
    for (const _ of range(4)) await roundTrips();
    expect(tries).toBe(1);
  });
});

describe('An app that only publishes', () => {
  it('keeps to the last wait of backoff through a long outage', async () => {
    const { memory, events } = await onMemory({ backoff: [0, 8] });
    memory.refuseConnections();
    memory.dropConnections();
    await until(() => ofType(events, 'recovering').length > 5);
    const [, ...waits] = ofType(events, 'recovering').map(({ delay }) => delay);
    expect(Math.min(...waits)).toBeGreaterThanOrEqual(6);
  });

  it('declares what a restart of the broker has removed, before it sends anything', async () => {
    const topology = {
      exchanges: [{ name: 'shop', type: 'fanout', durable: false }],
      queues: [{ name: 'q', exchange: 'shop' }],
    };
    // RabbitMQ 4.3 would keep the exchange.
    const { broker, memory, bodiesOf } = await onMemory({ topology }, { version: '3.10' });
    memory.restart();
    await broker.publish('any', 1, { exchange: 'shop' });
    expect(bodiesOf('q')).toEqual([1]);
  });
});
