import { AsyncLocalStorage } from 'node:async_hooks';
import { setImmediate as nextTurn } from 'node:timers/promises';
import { gzipSync } from 'node:zlib';
import { describe, expect, it } from '@jest/globals';
import { fail, range } from '../support/faults.js';
import { until } from '../support/index.js';
import { counted } from '../support/stage.js';
import { SLACK, useGuardedApps } from './setup.js';

const { onMemory, onScript } = useGuardedApps();

describe('A delivery', () => {
  it.each([
    ['together', {}],
    ['one at a time', { concurrency: 1 }],
    ['by key', { orderBy: () => 'key' }],
    ['in batches', { batch: { size: 2, wait: 5 } }],
  ])("inherits no async context from another's plug or handler when they run %s", async (_, route) => {
    const { subscribe } = await onScript();
    const storage = new AsyncLocalStorage();
    const inherited = [];
    const look = () => {
      inherited.push(storage.getStore());
      storage.enterWith('another delivery');
    };
    const lookingPlug = (message, next) => {
      look();
      return next(message);
    };
    const handler = async () => {
      if (route.batch) look();
      await nextTurn();
    };
    const { deliver, subscription } = await subscribe(handler, { ...route, pipeThrough: [lookingPlug] });
    for (const n of range(6)) deliver(n);
    await counted(subscription, { acked: 6 });
    storage.disable();
    expect(new Set(inherited)).toEqual(new Set([undefined]));
  });

  it("does not pass on another's correlation id in what its handler publishes", async () => {
    const { broker, memory } = await onMemory({ topology: { queues: [{ name: 'out' }] } });
    await broker.subscribe('q', (n) => broker.publish('out', n), { concurrency: 1 });
    await Promise.all([broker.publish('q', 1, { correlationId: 'first' }), broker.publish('q', 2)]);
    await until(() => memory.peek('out').length === 2);
    const isFirst = ({ properties }) => properties.correlationId === 'first';
    expect(memory.peek('out').map(isFirst)).toEqual([true, false]);
  });
});

describe('The copy of a delivery', () => {
  const PROPERTIES = {
    deliveryMode: 2,
    priority: 3,
    correlationId: 'checkout',
    replyTo: 'caller',
    messageId: 'order-7',
    timestamp: 1_700_000_000,
    type: 'order',
    appId: 'shop',
  };

  function spoil(body, message) {
    if (Buffer.isBuffer(body)) body.fill(0);
    else body.id++;
    message.raw.fill(0);
    message.headers.hops.push('me');
    Object.assign(message, { messageId: 'spoilt', type: 'spoilt', priority: 0, body: 'spoilt' });
    fail();
  }

  it.each([
    ['JSON', Buffer.from('{ "id": 7.0 }'), { contentType: 'application/json' }],
    ['gzip', gzipSync('{"id":7}'), { contentType: 'application/json', contentEncoding: 'gzip' }],
    ['bytes', Buffer.from([1, 2, 3]), { contentType: 'application/octet-stream' }],
  ])(
    'has the %s and the properties that were received, through a retry and a park',
    async (_, body, kind) => {
      const { broker, memory } = await onMemory();
      const subscription = await broker.subscribe('q', spoil, { retry: { attempts: 2 } });
      const properties = { ...PROPERTIES, ...kind, headers: { hops: ['them'] } };
      memory.enqueue('/', 'q', { exchange: '', routingKey: 'q', properties, body });
      await counted(subscription, { retried: 1 });
      await memory.advance(1000 + SLACK);
      await counted(subscription, { parked: 1 });

      const [parked] = memory.peek('q.error');
      expect([...parked.body]).toEqual([...body]);
      expect(parked.properties).toMatchObject(properties);
      expect(parked.properties.headers['error-message']).toBe('It broke');
    },
  );
});
