import { describe, expect, it } from '@jest/globals';
import { fail } from '../support/faults.js';
import { until } from '../support/index.js';
import { counted } from '../support/stage.js';
import { SLACK, useGuardedApps } from './setup.js';

const DAY = 24 * 3600 * 1000;

function forgetAttempts({ headers }) {
  delete headers['retry-attempt'];
  fail();
}

describe('A failing message', () => {
  const { boot, onMemory, onScript } = useGuardedApps();

  /** Moves the broker's clock until the message is parked, or has clearly run too often. */
  async function runToItsEnd(memory, runs) {
    await until(async () => {
      await memory.advance(DAY);
      return memory.peek('q.error').length > 0 || runs.length > 8;
    }, 'the message to be parked');
  }

  it.each(['classic', 'quorum'])(
    'waits 1, 5 and 25 s in the broker, whichever instance runs it, and is then parked: %s',
    async (type) => {
      const topology = { queues: [{ name: 'q', type }] };
      const { broker, memory, url, bodiesOf } = await onMemory({ topology });
      async function runInNewInstance(outcome) {
        const { app, broker } = await boot({ url, topology });
        await counted(await broker.subscribe('q', fail), { received: 1, [outcome]: 1 });
        await app.close();
      }
      await broker.publish('q', 1);

      for (const wait of [1000, 5000, 25_000]) {
        await runInNewInstance('retried');
        await memory.advance(wait - 1);
        expect(bodiesOf('q')).toEqual([]);
        await memory.advance(SLACK);
        expect(bodiesOf('q')).toEqual([1]);
      }
      await runInNewInstance('parked');

      await memory.advance(DAY);
      expect([bodiesOf('q'), bodiesOf('q.error')]).toEqual([[], [1]]);
    },
  );

  it.each([0.5, 101, 1234, 99_999])(
    'waits no less than the %d ms that its handler asks for',
    async (delay) => {
      const { broker, memory, bodiesOf } = await onMemory();
      const subscription = await broker.subscribe('q', (_, message) => message.retry(delay));
      await broker.publish('q', 1);
      await counted(subscription, { retried: 1 });
      await subscription.pause();
      await memory.advance(Math.ceil(delay) - 1);
      expect([bodiesOf('q'), subscription.counts.received]).toEqual([[], 1]);
      await memory.advance(delay / 10 + SLACK);
      expect(bodiesOf('q')).toEqual([1]);
    },
  );

  it('neither comes back early nor vanishes for having a shorter expiration than its wait', async () => {
    const { broker, memory, bodiesOf } = await onMemory();
    const subscription = await broker.subscribe('q', fail, { retry: { delay: 600_000 } });
    await broker.publish('q', 1, { expiration: 500_000 });
    await counted(subscription, { received: 1, pending: 0 });
    await subscription.pause();
    await memory.advance(500_000);
    expect([bodiesOf('q'), bodiesOf('q.error')]).toEqual([[], [1]]);
  });

  it.each([
    ['throws', fail, {}],
    ['asks for a retry', (message) => message.retry(), {}],
    ['asks for a retry at once', (message) => message.retry(0), {}],
    ['resets the header that counts', forgetAttempts, {}],
    ['is behind a breaker that stays closed', fail, { circuitBreaker: { failures: 100 } }],
    ['is bound to an exchange', fail, { exchange: 'shop', routingKey: '#' }],
  ])('runs four times if its handler %s', async (_, handler, route) => {
    const { broker, memory } = await onMemory();
    const runs = [];
    const record = (_, message) => {
      runs.push(message.attempt);
      handler(message);
    };
    await broker.subscribe('q', record, route);
    await broker.publish('q', 1, { exchange: route.exchange ?? '' });
    await runToItsEnd(memory, runs);
    expect(runs).toEqual([1, 2, 3, 4]);
  });

  it.each([
    { 'retry-attempt': -100 },
    { 'retry-attempt': 'many' },
    { 'retry-attempt': 0.5 },
    { 'retry-attempt': 3, 'original-queue': 'another' },
    { 'error-time': 'yesterday' },
    { 'x-death': [{ queue: 'q', reason: 'expired', count: 1 }] },
  ])('runs four times although its sender has set %j', async (headers) => {
    const { broker, memory } = await onMemory();
    const runs = [];
    await broker.subscribe('q', (_, { attempt }) => {
      runs.push(attempt);
      fail();
    });
    await broker.publish('q', 1, { headers });
    await runToItsEnd(memory, runs);
    expect(runs).toEqual([1, 2, 3, 4]);
  });

  it('that cannot be parked is held, neither run again nor copied without a wait', async () => {
    const { server, subscribe, roundTrips } = await onScript({ backoff: [0, 600_000] });
    server.script['basic.publish'] = ({ reply, sequence }) => reply('basic.nack', { deliveryTag: sequence });
    const { deliver, settledTags } = await subscribe(fail, { retry: false });
    deliver(1);
    await server.waitFor('basic.publish', 2);
    await roundTrips();
    expect([await settledTags(), server.received('basic.publish').length]).toEqual([[], 2]);
  });

  it('is parked if it kills its process every time, on a quorum queue', async () => {
    const topology = { queues: [{ name: 'q', type: 'quorum' }] };
    const { broker, memory, bodiesOf } = await onMemory({ topology });
    let runs = 0;
    const crash = (_, { signal }) => {
      runs++;
      memory.dropConnections();
      return new Promise((resolve) => signal.addEventListener('abort', resolve));
    };
    await broker.subscribe('q', crash);
    await broker.publish('q', 1);
    await until(() => bodiesOf('q.error').length > 0, 'a parked message');
    expect(runs).toBe(10);
  });
});
