import { AsyncLocalStorage } from 'node:async_hooks';
import { randomBytes } from 'node:crypto';
import { setImmediate as nextTurn } from 'node:timers/promises';
import { gzipSync } from 'node:zlib';
import { describe, expect, it } from '@jest/globals';
import { Injectable } from '@nestjs/common';
import { ackOnError, deduplicate, PermanentError, Publish, Subscribe } from 'nestjs-amqp-broker';
import { fail } from '../support/faults.js';
import { describeBrokers, useApps } from '../support/app.js';
import { until } from '../support/index.js';
import { bodiesOf, counted, range, useStage } from './setup.js';

const block = (ms) => void Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, ms);
const GZIP = { contentType: 'application/json', contentEncoding: 'gzip' };

describeBrokers('A handler', (apps) => {
  const { stage, gate } = useStage(apps);

  describe('that holds the event loop', () => {
    it.each([
      ['at once', (work) => work()],
      [
        'after a few promises',
        (work) =>
          Promise.resolve()
            .then(() => Promise.resolve())
            .then(work),
      ],
      ['after a turn', (work) => nextTurn().then(work)],
    ])('%s starves neither acks nor the heartbeats of any connection', async (_, when) => {
      const sent = [];
      const onFrame = (direction, frame) => direction === 'out' && sent.push(frame.name ?? frame.type);
      const { subscribe, send } = await stage({ queue: {}, connection: { heartbeat: 1000, onFrame } });
      await send(range(12));
      const seen = [];
      const count = (kind) => sent.filter((one) => one === kind).length;
      const subscription = await subscribe(() =>
        when(() => {
          seen.push({ acks: count('basic.ack'), heartbeats: count('heartbeat') });
          block(60);
        }),
      );

      await counted(subscription, { acked: 12 });
      expect(seen.at(-1).acks).toBeGreaterThanOrEqual(9);
      expect(seen.at(-1).heartbeats).toBeGreaterThan(seen[0].heartbeats);
    });

    it('for longer than a heartbeat is named in the log', async () => {
      const { subscribe, send, logs, queue } = await stage({ connection: { heartbeat: 1000 } });
      await subscribe((_, { redelivered }) => redelivered || block(1200));
      await send([1]);
      const line = await until(() =>
        logs.find((one) => one.includes('event loop was held') && one.includes(queue)),
      );
      expect(line).toContain('heartbeat of 1000 ms');
    });
  });

  describe('with deduplicate()', () => {
    const key = ({ body }) => body;

    it.each([
      ['a plug outside it fails afterwards', []],
      ['that failure is then acked', [ackOnError()]],
    ])('records no key if %s', async (_, outer) => {
      const { subscribe, send } = await stage();
      let runs = 0;
      const commit = async (_, next) => {
        await next();
        if (runs === 1) fail();
      };
      const subscription = await subscribe(() => runs++, {
        pipeThrough: [...outer, commit, deduplicate({ key })],
      });
      await send(['a', 'a', 'a']);
      await counted(subscription, { acked: 3 });
      expect(runs).toBe(2);
    });

    it('holds no key after its timeout, and records none when it ends late', async () => {
      const { subscribe, send } = await stage();
      const stuck = gate();
      const added = [];
      const store = { has: () => false, add: (one) => added.push(one) };
      const handler = (_, { attempt }) => attempt === 1 && stuck.promise;
      const subscription = await subscribe(handler, {
        timeout: 300,
        pipeThrough: [deduplicate({ key, store })],
      });
      await send(['a']);
      await counted(subscription, { retried: 1, acked: 1 });
      stuck.resolve();
      await nextTurn();
      expect(added).toHaveLength(1);
    });

    it('can be run again by a plug outside it', async () => {
      const { subscribe, send } = await stage();
      let runs = 0;
      const again = (_, next) => next().catch(() => next());
      const subscription = await subscribe(() => runs++ === 0 && fail(), {
        pipeThrough: [again, deduplicate({ key })],
      });
      await send(['a', 'a']);
      await counted(subscription, { acked: 2, retried: 0 });
      expect(runs).toBe(2);
    });
  });

  describe('with @Publish', () => {
    async function publishing(method, route = {}) {
      const target = (await apps.peer()).queueName();
      const providers = (queue) => {
        @Injectable()
        class Handlers {
          @Subscribe(queue, route)
          @Publish(target)
          handle(body) {
            return method(body);
          }
        }
        return [Handlers];
      };
      const staged = await stage({ providers });
      return { ...staged, target, subscription: staged.broker.subscription(staged.queue) };
    }

    it('runs once while only its publish is tried again', async () => {
      let runs = 0;
      const { send, witness, target, subscription, logs } = await publishing(() => ++runs, {
        retry: { attempts: 1000 },
      });
      await send([0]);
      await until(() => logs.some((line) => line.includes('its result was not published')));
      await witness.channel.assertQueue(target);
      expect(bodiesOf(await witness.take(target))).toEqual([1]);
      await counted(subscription, { acked: 1, retried: 0 });
    });

    it.each([
      ['its attempts are spent', {}, 'no such queue'],
      ['its timeout passes', { timeout: 300, retry: { delay: 10_000 } }, 'timeout'],
      ['it is a batch', { batch: { size: 1, wait: 0 } }, 'no such queue'],
    ])('is parked after one run if %s', async (_, route, cause) => {
      let runs = 0;
      const { send, witness, queue } = await publishing(() => ++runs, route);
      await send([0]);
      const [{ properties }] = await witness.take(`${queue}.error`);
      expect(properties.headers['error-message']).toContain(cause);
      expect(runs).toBe(1);
    });

    it('is parked after one more try when the app shuts down', async () => {
      const { send, witness, queue, logs, app } = await publishing(() => 1, {
        retry: { attempts: 1000, delay: 20_000 },
      });
      const tries = () => logs.filter((line) => line.includes('its result was not published'));
      await send([0]);
      await until(() => tries().length > 0);
      await app.close();
      expect([tries().length, await witness.depth(`${queue}.error`)]).toEqual([1, 1]);
    });

    it('has a plain generator read to its end', async () => {
      const { send, witness, target, subscription } = await publishing(function* (lines) {
        yield* lines;
        throw new PermanentError('Read');
      });
      await witness.channel.assertQueue(target);
      await send([['a', 'b']]);
      await counted(subscription, { parked: 1 });
      expect(bodiesOf(await witness.drain(target))).toEqual(['a', 'b']);
    });
  });

  describe('of compressed bodies', () => {
    it.each([{ concurrency: 1 }, { rateLimit: { limit: 1, interval: 600_000 } }])(
      'with %j has only the next decoded, not all that is prefetched',
      async (route) => {
        let parsed = 0;
        const serializers = { 'text/counted': { text: true, format: String, parse: () => parsed++ } };
        const { subscribe, send } = await stage({ serializers, queue: {} });
        await send(range(20), { contentType: 'text/counted', contentEncoding: 'gzip' });
        const { promise } = gate();
        const subscription = await subscribe(() => promise, route);
        await counted(subscription, { pending: 20 });
        await until(() => parsed >= 2);
        await nextTurn();
        expect(parsed).toBe(2);
      },
    );

    it('gets them in order, though the large ones are inflated off the event loop', async () => {
      const { subscribe, witness, queue } = await stage({ queue: {} });
      for (const n of range(6)) {
        const padding = n % 3 === 0 ? randomBytes(1_000_000).toString('hex') : '';
        await witness.send(queue, gzipSync(JSON.stringify({ n, padding })), GZIP);
      }
      const started = [];
      await counted(await subscribe(({ n }) => started.push(n)), { acked: 6 });
      expect(started).toEqual(range(6));
    });

    it.each([
      [17, undefined, { parked: 1 }],
      [15, undefined, { acked: 1 }],
      [17, { inflationRatio: 5000 }, { acked: 1 }],
    ])('with %i MiB of one letter and the limits %j ends as %j', async (mebibytes, limits, counts) => {
      const { subscribe, witness, queue, logs } = await stage({ limits });
      const subscription = await subscribe(() => {});
      await witness.send(queue, gzipSync(`"${'a'.repeat(mebibytes * 2 ** 20)}"`), GZIP);
      await counted(subscription, counts);
      expect(logs.some((line) => line.includes('limits.inflationRatio'))).toBe('parked' in counts);
    });
  });

  it('that runs on after its link was lost takes health down while it has the only place', async () => {
    const { subscribe, send, proxy, broker } = await stage({ proxied: true });
    const stuck = gate();
    let runs = 0;
    const subscription = await subscribe(() => runs++ === 0 && stuck.promise, { concurrency: 1 });
    await send([1]);
    await until(() => runs === 1);
    proxy.cut();
    await until(() => broker.health().subscriptions[0].reason?.includes('void'));
    expect([subscription.state, broker.health().status]).toEqual(['consuming', 'down']);
    stuck.resolve();
    await until(() => broker.health().status === 'up');
  });

  it('whose failures cannot be parked takes health down once they fill the prefetch, until they can', async () => {
    const { subscribe, send, witness, queue, broker } = await stage();
    const errors = `${queue}.error`;
    await witness.channel.assertQueue(errors, {
      maxLength: 1,
      arguments: { 'x-overflow': 'reject-publish' },
    });
    await witness.send(errors, 'filler');
    const subscription = await subscribe(fail, { retry: false, prefetch: 2 });
    await send([1]);
    await counted(subscription, { pending: 1 });
    expect(broker.health().status).toBe('up');

    await send([2]);
    await until(() => broker.health().status === 'down');
    expect(broker.health().subscriptions[0].reason).toContain(`cannot be parked in "${errors}"`);

    await witness.drain(errors);
    await until(() => broker.health().status === 'up');
  });
});

describe('The async context of a delivery', () => {
  const { boot } = useApps(() => 'memory://');

  it.each([
    ['single messages', {}],
    ['one at a time', { concurrency: 1 }],
    ['one key', { orderBy: () => 'key' }],
    ['batches', { batch: { size: 2, wait: 5 } }],
  ])(
    'starts empty with %s, whatever the app, the publisher or an earlier handler has set',
    async (_, route) => {
      const storage = new AsyncLocalStorage();
      const seen = [];
      const { broker } = await storage.run('start', () => boot({ topology: { queues: [{ name: 'q' }] } }));
      const handler = async (body) => {
        seen.push(...[body].flat().map(() => storage.getStore()));
        storage.enterWith('handler');
        await nextTurn();
      };
      await storage.run('subscriber', () => broker.subscribe('q', handler, route));
      await storage.run('publisher', () => Promise.all(range(9).map((n) => broker.publish('q', n))));

      await until(() => seen.length === 9);
      expect(seen.filter(Boolean)).toEqual([]);
    },
  );
});
