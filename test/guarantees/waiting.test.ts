import { describe, expect, it } from '@jest/globals';
import { PermanentError } from 'nestjs-amqp-broker';
import { fail, ofType, range } from '../support/faults.js';
import { until } from '../support/index.js';
import { counted, NEVER } from '../support/stage.js';
import { useGuardedApps } from './setup.js';

const { onMemory, onScript, gate } = useGuardedApps();

const aborted = (signal) => new Promise((resolve) => signal.addEventListener('abort', resolve));

describe('A handler that fails because its delivery has become void', () => {
  it.each([
    ['throws', fail],
    ['asks for a retry', (message) => message.retry()],
  ])('trips no breaker, and costs its message no attempt, if it %s', async (_, giveUp) => {
    const { broker, memory, events } = await onMemory();
    const attempts = [];
    const handler = async (_, message) => {
      attempts.push(message.attempt);
      if (attempts.length > 1) return;
      memory.dropConnections();
      await aborted(message.signal);
      giveUp(message);
    };
    const subscription = await broker.subscribe('q', handler, {
      circuitBreaker: { failures: 1, cooldown: NEVER },
    });
    memory.enqueue('/', 'q', { exchange: '', routingKey: 'q', properties: {}, body: Buffer.from('1') });

    await until(() => subscription.counts.acked === 1 || subscription.state === 'tripped');
    expect([ofType(events, 'circuitOpened'), ofType(events, 'failed'), attempts]).toEqual([[], [], [1, 1]]);
    expect(subscription.counts).toMatchObject({ retried: 0, parked: 0 });
  });
});

describe.each(['3.10', '4.0', '4.3'])('A message that waits behind another, in memory as %s,', (version) => {
  it.each([
    ['in the prefetch', { concurrency: 1 }],
    ['for its key', { orderBy: () => 'key' }],
    ['for the rate', { rateLimit: { limit: 1, interval: NEVER } }],
  ])('goes back unchanged at a shutdown if it waits %s', async (_, route) => {
    const { app, broker, memory, bodiesOf } = await onMemory({}, { version });
    const first = gate();
    const started = [];
    const handler = (n) => {
      started.push(n);
      return first.promise;
    };
    const subscription = await broker.subscribe('q', handler, route);
    await Promise.all(range(4).map((n) => broker.publish('q', n)));
    await counted(subscription, { pending: 4 });

    const closed = app.close();
    await until(() => subscription.state === 'stopped');
    first.resolve();
    await closed;

    expect([started, bodiesOf('q')]).toEqual([[0], [1, 2, 3]]);
    expect(memory.peek('q').map(({ properties }) => properties.headers)).toEqual(Array(3).fill(undefined));
  });
});

describe('A message that is still in its first plugs at a pause', () => {
  it.each([
    ['alone', {}],
    ['in a batch', { batch: { size: 5, wait: NEVER } }],
    ['by its key', { orderBy: () => 'key' }],
  ])('goes back, and is not acked, if it was to run %s', async (_, route) => {
    const { broker, bodiesOf } = await onMemory();
    const { promise, resolve } = gate();
    const slow = (message, next) => promise.then(() => next(message));
    const subscription = await broker.subscribe('q', fail, { ...route, basePipeline: [slow] });
    await broker.publish('q', 1);
    await counted(subscription, { pending: 1 });
    await subscription.pause();
    resolve();

    await counted(subscription, { pending: 0 });
    expect(subscription.counts).toMatchObject({ acked: 0, parked: 0, requeued: 1 });
    await until(() => bodiesOf('q').length === 1);
  });
});

describe('A message that fails while the breaker probes', () => {
  it('spends no attempt, however long the outage lasts', async () => {
    const { broker, memory, events, bodiesOf } = await onMemory();
    const route = { circuitBreaker: { failures: 1, cooldown: 1 }, retry: { attempts: 2 } };
    await broker.subscribe('q', fail, route);
    await broker.publish('q', 1);
    await until(async () => {
      await memory.advance(60_000);
      return ofType(events, 'circuitOpened').length > 6 || bodiesOf('q.error').length > 0;
    });
    expect(bodiesOf('q.error')).toEqual([]);
    expect(Math.max(...ofType(events, 'failed').map(({ message }) => message.attempt))).toBe(2);
  });
});

describe('A waiting message that is being renewed', () => {
  async function renewing() {
    const app = await onScript({ topology: { queues: [{ name: 'q', type: 'quorum' }] } });
    const consumer = await app.subscribe(() => gate().promise);
    // The first runs alone as a suspect. The second only waits, with a count that is near the limit.
    const worn = { headers: { 'x-delivery-count': 9, 'retry-attempt': 2, 'original-queue': 'q' } };
    const [, tag] = range(2).map((n) => consumer.deliver(n, worn, { redelivered: true }));
    await app.server.waitFor('basic.publish');
    const acked = () => app.server.received('basic.ack').some(({ fields }) => fields.deliveryTag === tag);
    return { ...app, ...consumer, acked };
  }

  it('holds up the cancel of its consumer, which could otherwise get the copy and have it counted', async () => {
    const { server, subscription, roundTrips, confirmAll } = await renewing();
    const paused = subscription.pause();
    await roundTrips();
    expect(server.received('basic.cancel')).toEqual([]);

    confirmAll();
    await server.waitFor('basic.cancel');
    await paused;
  });

  it('stays on its attempt, and leaves its count of returns behind', async () => {
    const { server } = await renewing();
    const { headers } = server.received('basic.publish')[0].properties;
    expect([headers['retry-attempt'], headers['x-delivery-count']]).toEqual([2, undefined]);
  });

  it('is acked only when its copy is confirmed', async () => {
    const { subscription, roundTrips, confirmAll, acked } = await renewing();
    await roundTrips();
    expect([acked(), subscription.counts.pending]).toEqual([false, 2]);
    confirmAll();
    await until(acked);
  });

  it('is not acked if its copy is refused', async () => {
    const { app, server, logs, acked } = await renewing();
    server.script['basic.publish'] = ({ reply, sequence }) => reply('basic.nack', { deliveryTag: sequence });
    server.script['basic.publish'](server.received('basic.publish')[0]);
    await until(() => logs.some((line) => line.startsWith('error')), 'a complaint');
    await app.close();
    expect(acked()).toBe(false);
  });
});

describe('A failed message that waits for room in its error queue', () => {
  it('is not blamed for the links that are lost meanwhile', async () => {
    const queues = [
      { name: 'q', type: 'quorum' },
      { name: 'q.error', type: 'classic', maxLength: 1, overflow: 'reject-publish' },
    ];
    const { broker, memory } = await onMemory({ topology: { queues } });
    await broker.publish('q.error', 'in the way');
    let runs = 0;
    const failForGood = () => {
      runs++;
      throw new PermanentError('Sold out');
    };
    const subscription = await broker.subscribe('q', failForGood, { maxDeliveries: 2, prefetch: 1 });
    await broker.publish('q', 1);
    for (let cuts = 1; cuts <= 4; cuts++) {
      await until(() => runs >= cuts && subscription.stall, `run ${cuts}`);
      memory.dropConnections();
    }
    await until(() => broker.queue('q.error').pop());

    await until(() => subscription.counts.parked === 1);
    expect(memory.peek('q.error')[0].properties.headers['error-message']).toBe('Sold out');
  });
});
