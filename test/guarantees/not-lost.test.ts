import { setImmediate as nextTurn } from 'node:timers/promises';
import { describe, expect, it } from '@jest/globals';
import { Injectable, UseInterceptors } from '@nestjs/common';
import { PermanentError, Publish, Subscribe } from 'nestjs-amqp-broker';
import { from } from 'rxjs';
import { Log } from '../../lib/common/log.js';
import { CopySender } from '../../lib/consuming/delivery/copy-sender.js';
import { fail, range } from '../support/faults.js';
import { until } from '../support/index.js';
import { counted } from '../support/stage.js';
import { SLACK, useGuardedApps } from './setup.js';

const YEAR = 365 * 24 * 3600 * 1000;
const { onMemory, onScript, gate } = useGuardedApps();

function failForGood(): never {
  throw new PermanentError('It cannot work');
}

describe('A message is not acked while its handler runs,', () => {
  async function* generator(work) {
    yield 1;
    await work;
  }

  it.each([
    ['as a promise', (work) => work, {}],
    ['as a thenable', (work) => ({ then: (...listeners) => work.then(...listeners) }), {}],
    ['as an Observable', (work) => from(generator(work)), {}],
    ['as an Observable in a promise', async (work) => from(work), {}],
    ['as a generator', generator, {}],
    ['under a timeout', (work) => work, { timeout: 600_000 }],
    ['behind a breaker', (work) => work, { circuitBreaker: true }],
    ['in a batch', (work) => work, { batch: { size: 1, wait: 0 } }],
  ])('%s', async (_, resultOf, route) => {
    const { subscribe } = await onScript();
    const work = gate();
    const { deliver, settledTags, subscription, consume } = await subscribe(
      () => resultOf(work.promise),
      route,
    );
    const tag = deliver(1);
    expect([await settledTags(), consume.fields.noAck]).toEqual([[], false]);

    work.resolve();
    await counted(subscription, { pending: 0 });
    expect(await settledTags()).toEqual([tag]);
  });

  it('nor by the ack of others that end together around it', async () => {
    const { subscribe } = await onScript();
    const { deliver, settledTags } = await subscribe((body) => body === 'slow' && gate().promise);
    const tags = ['quick', 'quick', 'slow', 'quick', 'quick'].map((body) => deliver(body));
    expect(await settledTags()).toEqual(tags.toSpliced(2, 1));
  });

  it('nor when a shutdown gives up on it', async () => {
    const { app, broker, memory, bodiesOf } = await onMemory({ shutdownTimeout: 50 });
    const subscription = await broker.subscribe('q', () => gate().promise);
    await broker.publish('q', 1);
    await counted(subscription, { pending: 1 });
    await app.close();
    await until(() => memory.queues().every(({ unacked }) => unacked === 0));
    expect(bodiesOf('q')).toEqual([1]);
  });
});

describe('A message for a decorated method', () => {
  it('is acked only when the method has ended and its result is confirmed', async () => {
    const work = gate();
    @Injectable()
    class Billing {
      @Subscribe('q')
      @Publish('invoices')
      @UseInterceptors({ intercept: (_, next) => next.handle() })
      async invoice() {
        await work.promise;
        return 'invoice';
      }
    }
    const { broker, server, roundTrips, confirmAll } = await onScript({}, { providers: [Billing] });
    const [consume] = server.received('basic.consume');
    consume.link.deliver(consume, '1');
    await roundTrips();
    work.resolve();
    await server.waitFor('basic.publish');
    await roundTrips();
    expect(broker.subscription('q').counts).toMatchObject({ acked: 0, pending: 1 });

    confirmAll();
    await server.waitFor('basic.ack');
  });
});

describe.each([
  ['retried', fail],
  ['parked', failForGood],
])('A message that is to be %s', (outcome, handler) => {
  it('is not acked until its copy is confirmed', async () => {
    const { server, subscribe, confirmAll } = await onScript();
    const { deliver, settledTags, subscription } = await subscribe(handler);
    const tag = deliver(1);
    await server.waitFor('basic.publish');
    expect(await settledTags()).toEqual([]);

    confirmAll();
    await counted(subscription, { [outcome]: 1 });
    expect(await settledTags()).toEqual([tag]);
  });

  it.each([
    ['nacks', ({ reply, sequence }) => reply('basic.nack', { deliveryTag: sequence })],
    [
      'returns',
      ({ reply, fields, body, properties, proceed }) => {
        if (fields.mandatory) reply('basic.return', { ...fields, replyCode: 312 }, body, properties);
        proceed();
      },
    ],
    ['refuses', ({ reply }) => reply('channel.close', { replyCode: 403, replyText: 'ACCESS_REFUSED' })],
  ])('is not acked while the broker %s its copies, not even at a shutdown', async (_, refuse) => {
    const { app, server, subscribe } = await onScript();
    server.script['basic.publish'] = refuse;
    const { deliver, settledTags } = await subscribe(handler);
    const tag = deliver(1);
    await server.waitFor('basic.publish', 6);
    expect(await settledTags()).toEqual([]);

    await app.close();
    const drops = ({ name, fields }) =>
      fields.deliveryTag === tag && (name === 'basic.ack' || !fields.requeue);
    expect(server.calls.filter(drops)).toEqual([]);
  });

  it('is copied although ordinary publishes have filled limits.unconfirmedBytes', async () => {
    const { broker, server, subscribe } = await onScript({ limits: { unconfirmedBytes: 100 } });
    server.script['basic.publish'] = (call) => call.fields.routingKey !== 'silent' && call.proceed();
    broker.publish('silent', 'x'.repeat(90)).catch(() => {});
    const { deliver, subscription } = await subscribe(handler);
    deliver(1);
    await counted(subscription, { [outcome]: 1, pending: 0 });
  });
});

describe.each(['classic', 'quorum'])('The copy of a message from a %s queue', (type) => {
  async function failing(handler) {
    const app = await onMemory({ topology: { queues: [{ name: 'q', type }, { name: 'bystander' }] } });
    return { ...app, subscription: await app.broker.subscribe('q', handler) };
  }

  it('comes back from its wait after a restart of the broker', async () => {
    const { broker, memory, subscription } = await failing((_, { attempt }) => attempt === 1 && fail());
    await broker.publish('q', 1);
    await counted(subscription, { retried: 1 });
    await until(() => memory.queues().every(({ unacked }) => unacked === 0));
    memory.restart();
    await memory.advance(1000 + SLACK);
    await counted(subscription, { acked: 1 });
  });

  // The largest leaves no room in the frame for any header of ours.
  it.each([0, 126_000, 130_300, 130_850])(
    'stays parked through its expiration and a restart, with %i bytes of headers',
    async (size) => {
      const { broker, memory, subscription, bodiesOf } = await failing(failForGood);
      const headers = { big: 'x'.repeat(size) };
      await broker.publish('q', 1, { appId: 'a', headers, persistent: false, expiration: 60_000 });
      await counted(subscription, { parked: 1 });
      await memory.advance(YEAR);
      expect(bodiesOf('q.error')).toEqual([1]);
      memory.restart();
      expect(bodiesOf('q.error')).toEqual([1]);
    },
  );

  it('goes to no queue that the original named in CC', async () => {
    const { broker, subscription, bodiesOf } = await failing(failForGood);
    await broker.publish('q', 1, { headers: { CC: ['bystander'] } });
    await counted(subscription, { parked: 1 });
    expect([bodiesOf('q.error'), bodiesOf('bystander')]).toEqual([[1], [1]]);
  });
});

describe('A message is parked, and not dropped,', () => {
  it.each([
    ['if its handler throws with no plug to catch it', fail, { basePipeline: [] }],
    ['if its handler rejects with no plug to catch it', async () => fail(), { basePipeline: [] }],
    ['if its handler rejects with nothing', () => Promise.reject(), { retry: false }],
    ['if its Observable fails', () => from(Promise.reject(new Error('It broke'))), { retry: false }],
    ['if its batch fails', fail, { retry: false, batch: { size: 1, wait: 0 } }],
    ['if its handler times out', () => gate().promise, { retry: false, timeout: 5 }],
    ['if it asks for a retry on its last attempt', (_, message) => message.retry(), { retry: false }],
    ['if the test of its error throws', fail, { retry: { when: fail } }],
  ])('%s', async (_, handler, route) => {
    const { broker, memory } = await onMemory();
    const subscription = await broker.subscribe('q', handler, route);
    await broker.publish('q', 1);
    await counted(subscription, { received: 1, pending: 0 });
    expect(memory.peek('q.error')).toHaveLength(1);
  });

  it('if it is rejected after a retry, and its dead-letter exchange refuses it', async () => {
    const { server, subscribe } = await onScript({
      topology: {
        exchanges: [{ name: 'dead', type: 'fanout' }],
        queues: [{ name: 'q', deadLetterExchange: 'dead' }],
      },
    });
    server.script['basic.publish'] = ({ fields, reply, proceed }) =>
      fields.exchange === 'dead'
        ? reply('channel.close', { replyCode: 403, replyText: 'ACCESS_REFUSED' })
        : proceed();
    const { deliver, subscription } = await subscribe((_, message) => message.reject());
    deliver(1, {
      headers: { 'original-queue': 'q', 'original-routing-key': 'order.paid', 'retry-attempt': 1 },
    });
    await counted(subscription, { received: 1, pending: 0 });
    expect(server.received('basic.publish').at(-1).fields.routingKey).toBe('q.error');
  });

  it("if it has another user's id, which the broker would refuse on our copy", async () => {
    const { server, subscribe } = await onScript();
    const { deliver } = await subscribe(failForGood);
    deliver(1, { userId: 'someone-else' });
    const [{ properties }] = await server.waitFor('basic.publish');
    expect(properties.userId).not.toBe('someone-else');
  });
});

describe('A copy', () => {
  it('is never made of a body that was too large to keep', async () => {
    const published: unknown[] = [];
    const sender = new CopySender({ publish: (copy) => published.push(copy) } as any, new Log(false));
    const error = new Error('The body is too large');
    const delivery: any = { received: { bodySkipped: true, error }, session: {} };
    const copy = { exchange: '', routingKey: 'q.error', properties: { headers: {} } };
    await expect(sender.send(delivery, copy)).rejects.toBe(error);
    expect(published).toEqual([]);
  });

  it('that is under way gets its confirm before the connections close', async () => {
    const { broker, server, confirmAll } = await onScript();
    const { pool } = broker.runtime;
    const copy = { exchange: '', routingKey: 'q', properties: {}, body: '1', size: 1, mandatory: true };
    const copying = pool.copies.publish(copy, { timeout: 60_000 });
    await server.waitFor('basic.publish');

    const closing = pool.close(60_000);
    for (const _ of range(10)) await nextTurn();
    expect(server.received('connection.close')).toEqual([]);
    confirmAll();

    await expect(copying).resolves.toBeUndefined();
    await closing;
  });
});
