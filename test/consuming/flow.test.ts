import { describe, expect, it } from '@jest/globals';
import { Injectable } from '@nestjs/common';
import { setImmediate as nextTurn, setTimeout as sleep } from 'node:timers/promises';
import { PermanentError, Respond, Subscribe } from 'nestjs-amqp-broker';
import { describeBrokers } from '../support/app.js';
import { until } from '../support/index.js';
import { bodiesOf, counted, NEVER, ofType, range, sorted, useStage } from '../support/stage.js';

const byLetter = ({ body }) => body[0];
const asyncSchema = (before) => ({
  '~standard': { version: 1, vendor: 'test', validate: async (value) => (await before(value), { value }) },
});

describeBrokers('Flow control', (apps) => {
  const { stage, gate } = useStage(apps);

  /** A handler that records what it starts, and holds the bodies that `held` picks until `release`. */
  function holding(held = (_body) => true) {
    const { promise, resolve: release } = gate();
    const started = [];
    return { started, release, handler: (body) => (started.push(body), held(body) ? promise : undefined) };
  }

  describe('concurrency', () => {
    it('runs that many at once, in order, while prefetch fetches ahead', async () => {
      const { subscribe, send, holds } = await stage();
      const { handler, started, release } = holding();
      const subscription = await subscribe(handler, { concurrency: 2, prefetch: 5 });
      await send(range(8));
      await counted(subscription, { pending: 5 });
      await holds(3);
      expect(started).toEqual([0, 1]);
      release();
      await counted(subscription, { acked: 8, pending: 0 });
      expect(started).toEqual(range(8));
    });

    it('gets a place back from a throw, a rejection and a timeout', async () => {
      const { subscribe, send } = await stage();
      const ways = [
        () => JSON.parse('{'),
        () => Promise.reject(new Error('No')),
        () => gate().promise,
        () => 0,
      ];
      const subscription = await subscribe((way) => ways[way](), {
        concurrency: 1,
        timeout: 20,
        retry: false,
      });
      await send(range(4));
      await counted(subscription, { parked: 3, acked: 1 });
    });

    it('still counts a handler whose link was lost', async () => {
      const { subscribe, send, proxy } = await stage({ proxied: true });
      const { handler, started, release } = holding();
      const subscription = await subscribe(handler, { concurrency: 1 });
      await send(range(3));
      await counted(subscription, { received: 3 });
      proxy.cut();
      await counted(subscription, { received: 6 });
      expect(started).toEqual([0]);
      release();
      await counted(subscription, { acked: 3 });
      expect(started).toEqual([0, 0, 1, 2]);
    });
  });

  describe('orderBy', () => {
    it('lets other keys, and messages with no key, pass a slow key that takes one place', async () => {
      const { subscribe, send } = await stage();
      const { handler, started, release } = holding((body) => body === 'a1');
      const orderBy = ({ body }) => (body[0] === '-' ? undefined : { tenant: body[0] });
      const subscription = await subscribe(handler, { orderBy, concurrency: 2 });
      await send(['a1', 'a2', 'a3', 'b1', '-1', 'b2']);
      await counted(subscription, { acked: 3 });
      expect([...started].sort()).toEqual(['-1', 'a1', 'b1', 'b2']);
      release();
      await counted(subscription, { acked: 6 });
      expect(started.slice(4)).toEqual(['a2', 'a3']);
    });

    it('stalls the other keys once a slow key has filled the prefetch', async () => {
      const { subscribe, send, holds } = await stage();
      const { handler, started, release } = holding();
      const subscription = await subscribe(handler, { orderBy: byLetter, prefetch: 3 });
      await send(['a1', 'a2', 'a3', 'b1']);
      await counted(subscription, { pending: 3 });
      await holds(1);
      expect(started).toEqual(['a1']);
      release();
      await counted(subscription, { acked: 4 });
    });

    it('keeps order behind a schema that finishes in reverse, or refuses', async () => {
      const { subscribe, send } = await stage();
      const first = gate();
      const schema = asyncSchema((body) => {
        if (body === 'a2') throw new PermanentError('Invalid');
        return body === 'a1' ? first.promise : undefined;
      });
      const { handler, started } = holding(() => false);
      const subscription = await subscribe(handler, { orderBy: byLetter, schema });
      await send(['a1', 'a2', 'a3', 'a4']);
      await counted(subscription, { received: 4, parked: 1 });
      first.resolve();
      await counted(subscription, { acked: 3 });
      expect(started).toEqual(['a1', 'a3', 'a4']);
    });

    it('holds across the handlers of one queue', async () => {
      const { handler, started, release } = holding((body) => body === 'a1');
      const providers = (queue) => {
        @Injectable()
        class Accounts {
          @Subscribe(queue, { type: 'opened', orderBy: byLetter, schema: asyncSchema(nextTurn) })
          opened(body) {
            return handler(body);
          }
          @Subscribe(queue, { type: 'closed', orderBy: byLetter })
          closed(body) {
            return handler(body);
          }
        }
        return [Accounts];
      };
      const { broker, queue, send } = await stage({ providers });
      await Promise.all([send(['a1'], { type: 'opened' }), send(['a2', 'b1'], { type: 'closed' })]);
      await counted(broker.subscription(queue), { acked: 1 });
      expect(started).toEqual(['a1', 'b1']);
      release();
      await counted(broker.subscription(queue), { acked: 3 });
    });

    it('lets later messages overtake one that is retried, and parks one whose key throws', async () => {
      const { subscribe, send } = await stage({ queue: {} });
      const runs = [];
      await send(['a1', 'a2', null]);
      const handler = (body, { attempt }) => {
        runs.push(body);
        if (body === 'a1' && attempt === 1) throw new Error('Once');
      };
      await counted(await subscribe(handler, { orderBy: byLetter }), { acked: 2, parked: 1 });
      expect(runs).toEqual(['a1', 'a2', 'a1']);
    });

    it.each([{ type: 'classic' }, { type: 'quorum', deliveryLimit: 100 }])(
      'keeps order through a pause in the middle of a key, on %j',
      async (queue) => {
        const { subscribe, send } = await stage({ queue });
        const { handler, started, release } = holding();
        const subscription = await subscribe(handler, { orderBy: byLetter, prefetch: 3 });
        const bodies = range(6).map((index) => `a${index}`);
        await send(bodies);
        await counted(subscription, { received: 3 });
        await subscription.pause();
        await subscription.resume();
        release();
        await counted(subscription, { acked: 6, requeued: 0 });
        expect(started).toEqual(bodies);
      },
    );

    it('keeps order through a lost link', async () => {
      const { subscribe, send, proxy } = await stage({ proxied: true });
      const { handler, started, release } = holding();
      const subscription = await subscribe(handler, { orderBy: byLetter });
      await send(['a1', 'a2', 'a3']);
      await counted(subscription, { received: 3 });
      proxy.cut();
      await counted(subscription, { received: 6 });
      expect(started).toEqual(['a1']);
      release();
      await counted(subscription, { acked: 3 });
      expect(started).toEqual(['a1', 'a1', 'a2', 'a3']);
    });
  });

  describe('batch', () => {
    it('starts a full batch at once, and gives a partial one back at shutdown', async () => {
      const { subscribe, send, app, holds } = await stage();
      const { handler, started } = holding(() => false);
      const subscription = await subscribe(handler, { batch: { size: 60, wait: NEVER } });
      await send(range(125));
      await counted(subscription, { acked: 120, pending: 5 });
      await app.close();
      await holds(5);
      expect(started).toEqual([range(60), range(60, 60)]);
    });

    it('starts after `wait` although messages keep coming', async () => {
      const { subscribe, send } = await stage();
      const { handler, started } = holding(() => false);
      await subscribe(handler, { batch: { size: 10_000, wait: 200 } });
      await until(async () => (await send([0]), started.length > 0));
      expect(started[0].length).toBeLessThan(10_000);
    });

    it('gives each message its own outcome, and a throw to those that have none', async () => {
      const { subscribe, send, witness, queue } = await stage();
      const batches = [];
      const handler = (bodies, messages) => {
        if (batches.push(bodies) > 1) return;
        messages[0].ack();
        messages[1].park('Unknown customer');
        messages[2].reject();
        messages[3].retry();
        throw new Error('The rest failed');
      };
      const subscription = await subscribe(handler, { batch: { size: 7, wait: NEVER } });
      await witness.send(queue, '{', { contentType: 'application/json' });
      await send(range(7));
      await counted(subscription, { acked: 1, parked: 2, rejected: 1, retried: 4, pending: 4 });
      await send(range(3, 7));
      await counted(subscription, { acked: 8 });
      expect(batches.map(sorted)).toEqual([range(7), range(7, 3)]);
      const parked = await witness.take(`${queue}.error`, 2);
      expect(parked.map(({ content }) => String(content)).sort()).toEqual(['1', '{']);
    });

    it('fails every message of a batch that times out, and aborts their signals', async () => {
      const { subscribe, send } = await stage();
      let signals;
      const handler = (_, messages) => ((signals = messages.map(({ signal }) => signal)), gate().promise);
      const route = { batch: { size: 2, wait: NEVER }, timeout: 20, retry: false };
      const subscription = await subscribe(handler, route);
      await send(range(2));
      await counted(subscription, { parked: 2, pending: 0 });
      expect(signals.map(({ reason }) => reason.code)).toEqual(['HANDLER_TIMEOUT', 'HANDLER_TIMEOUT']);
    });

    it.each(['a pause', 'a lost link'])('collects a partial batch afresh after %s', async (cause) => {
      const { subscribe, send, proxy } = await stage({ proxied: true });
      const { handler, started } = holding(() => false);
      const subscription = await subscribe(handler, { batch: { size: 3, wait: NEVER } });
      await send(range(2));
      await counted(subscription, { received: 2 });
      if (cause === 'a pause') await subscription.pause().then(() => subscription.resume());
      else proxy.cut((_, index) => index > 0);
      await counted(subscription, { received: 4, pending: 2 });
      await send([2]);
      await counted(subscription, { acked: 3 });
      expect(started).toEqual([range(3)]);
    });

    it('takes one message of each key with orderBy', async () => {
      const { subscribe, send } = await stage();
      const { handler, started } = holding(() => false);
      const subscription = await subscribe(handler, { batch: { size: 2, wait: NEVER }, orderBy: byLetter });
      await send(['a1', 'a2', 'b1', 'b2']);
      await counted(subscription, { acked: 4 });
      expect(started.map(String)).toEqual(['a1,b1', 'a2,b2']);
    });

    it('counts as one call for concurrency and the rate, and ends before shutdown does', async () => {
      const { subscribe, send, app, holds } = await stage();
      const { handler, started, release } = holding();
      const rateLimit = { limit: 2, interval: NEVER };
      const subscription = await subscribe(handler, {
        batch: { size: 2, wait: NEVER },
        concurrency: 2,
        rateLimit,
      });
      await send(range(6));
      await counted(subscription, { received: 6 });
      const closed = app.close();
      await holds(2);
      release();
      await closed;
      expect(started.map(String)).toEqual(['0,1', '2,3']);
      expect(subscription.counts).toMatchObject({ acked: 4, requeued: 2 });
    });
  });

  describe('rateLimit', () => {
    it('spreads calls over intervals, retries included', async () => {
      const { subscribe, send } = await stage();
      const starts = [];
      const handler = (body, { attempt }) => {
        starts.push(performance.now());
        if (body < 2 && attempt === 1) throw new Error('Once');
      };
      const subscription = await subscribe(handler, { rateLimit: { limit: 2, interval: 60 } });
      const since = performance.now();
      await send(range(6));
      await counted(subscription, { acked: 6 });
      expect(starts).toHaveLength(8);
      starts.forEach((at, index) => expect(at - since).toBeGreaterThanOrEqual(Math.floor(index / 2) * 60));
    });

    it('is not reset by a pause or a lost link, and does not hold up a shutdown', async () => {
      const { subscribe, send, proxy, app, holds } = await stage({ proxied: true });
      const { handler, started } = holding(() => false);
      const subscription = await subscribe(handler, { rateLimit: { limit: 2, interval: NEVER } });
      await send(range(5));
      await counted(subscription, { received: 5, acked: 2 });
      await subscription.pause();
      await subscription.resume();
      await counted(subscription, { received: 8 });
      proxy.cut();
      await counted(subscription, { received: 11 });
      await app.close();
      await holds(3);
      expect(started).toEqual([0, 1]);
    });
  });

  describe('circuitBreaker', () => {
    const fail = () => Promise.reject(new Error('The database is down'));

    it('opens after exactly `failures` calls, and leaves the rest in the queue', async () => {
      const { subscribe, send, holds, events, witness, queue, broker } = await stage();
      let calls = 0;
      const circuitBreaker = { failures: 3, cooldown: NEVER };
      const subscription = await subscribe(() => (calls++, fail()), { circuitBreaker, concurrency: 1 });
      await send(range(10));
      await until(() => subscription.state === 'tripped');
      await holds(10);
      await subscription.resume();
      expect(calls).toBe(3);
      expect(await witness.consumerCount(queue)).toBe(0);
      expect(broker.subscription(queue).state).toBe('tripped');
      expect(ofType(events, 'circuitOpened')).toMatchObject([{ error: { message: 'The database is down' } }]);
    });

    it.each([
      ['single messages', {}],
      ['batches', { batch: { size: 3, wait: 10 } }],
      ['keys and a rate', { orderBy: ({ body }) => body % 2, rateLimit: { limit: 5, interval: 10 } }],
      ['timeouts', { timeout: 10 }],
    ])('rides out an outage with %s, parking nothing', async (_, route) => {
      const { subscribe, send, events, proxy } = await stage({ proxied: true });
      const done = new Set();
      let down = true;
      const handler = (body) => {
        if (down) return route.timeout ? gate().promise : fail();
        for (const one of [body].flat()) done.add(one);
      };
      const circuitBreaker = { failures: 1, cooldown: 20 };
      const subscription = await subscribe(handler, { ...route, circuitBreaker, retry: { attempts: 2 } });
      await send(range(4));
      await until(() => ofType(events, 'circuitOpened').length >= 7);
      proxy.cut();
      down = false;
      await until(() => done.size === 4 && subscription.state === 'consuming');
      expect(subscription.counts.parked).toBe(0);
      expect(ofType(events, 'circuitClosed')).toHaveLength(1);
    });

    it('counts only failures in a row that `when` blames on the dependency', async () => {
      const { subscribe, send, events } = await stage();
      const errors = { down: new Error('down'), own: new Error('own'), bad: new PermanentError('down') };
      const circuitBreaker = { failures: 2, when: (error) => error.message === 'down' };
      const handler = (kind) => (errors[kind] ? Promise.reject(errors[kind]) : undefined);
      const subscription = await subscribe(handler, { circuitBreaker, concurrency: 1, retry: false });
      await send(['down', 'fine', 'down', 'own', 'own', 'bad', 'bad', 'fine']);
      await counted(subscription, { parked: 6, acked: 2 });
      expect(ofType(events, 'circuitOpened')).toEqual([]);
    });

    it('probes with a lone bad message until a good one closes it, and then parks the bad one', async () => {
      const { subscribe, send, events, witness, queue } = await stage();
      const route = { circuitBreaker: { failures: 1, cooldown: 20 }, retry: { attempts: 2 } };
      const subscription = await subscribe((body) => (body === 'bad' ? fail() : undefined), route);
      await send(['bad']);
      await until(() => ofType(events, 'circuitOpened').length >= 4);
      expect(subscription.counts.parked).toBe(0);
      await send(['good']);
      expect(bodiesOf(await witness.take(`${queue}.error`))).toEqual(['bad']);
    });

    it('does not probe while paused, and probes with one message after that', async () => {
      const { subscribe, send, holds } = await stage();
      const { handler, started, release } = holding();
      let paused;
      const route = { circuitBreaker: { failures: 1, cooldown: 1 }, concurrency: 1 };
      const subscription = await subscribe(
        (body) => (paused ? handler(body) : ((paused = subscription.pause()), fail())),
        route,
      );
      await send(range(3));
      await holds(3);
      await until(() => subscription.counts.retried === 1);
      await sleep(1);
      expect([subscription.state, started]).toEqual(['paused', []]);
      await subscription.resume();
      await until(() => started.length === 1);
      await holds(2);
      expect(subscription.state).toBe('probing');
      release();
      await counted(subscription, { acked: 3 });
    });
  });

  describe('a subscription', () => {
    it('pauses without waiting for handlers, resumes, stops, and can be made again', async () => {
      const { subscribe, send, holds, broker, queue } = await stage();
      const { handler, started, release } = holding();
      const subscription = await subscribe(handler, { concurrency: 1 });
      expect(broker.subscription(queue)).toBe(subscription);
      await expect(subscribe(handler)).rejects.toThrow('already has a subscription');
      await send(range(3));
      await counted(subscription, { pending: 3 });

      await subscription.pause();
      await holds(2);
      release();
      await counted(subscription, { acked: 1, requeued: 2, pending: 0 });
      expect([subscription.state, started]).toEqual(['paused', [0]]);

      await Promise.all([subscription.resume(), subscription.pause(), subscription.resume()]);
      expect(subscription.state).toBe('consuming');
      await counted(subscription, { acked: 3 });

      await subscription.stop();
      await expect(subscription.resume()).rejects.toMatchObject({ code: 'SUBSCRIPTION_STOPPED' });
      expect(() => broker.subscription(queue)).toThrow('There is no subscription');
      await send([3]);
      await counted(await subscribe(handler), { acked: 1 });
    });

    it('stays paused through a reconnect, and can be resumed during an outage', async () => {
      const { subscribe, send, proxy, broker, witness, queue } = await stage({ proxied: true });
      const subscription = await subscribe(() => {});
      const connected = () => subscription.link.connection;
      await subscription.pause();
      const before = connected();
      proxy.cut();
      await until(() => connected() && connected() !== before);
      await send([1]);
      expect(await witness.consumerCount(queue)).toBe(0);
      proxy.refuse();
      proxy.cut();
      await until(() => !connected());
      await subscription.resume();
      expect(broker.subscription(queue).state).toBe('reconnecting');
      proxy.accept();
      await counted(subscription, { acked: 1 });
    });

    it('drains at a message on its quit queue, and leaves a second one for another instance', async () => {
      const { subscribe, send, holds, events, witness, queue, broker } = await stage();
      const { handler, release } = holding();
      const subscription = await subscribe(handler, { quitQueue: true, concurrency: 1 });
      await send(range(3));
      await counted(subscription, { received: 3 });
      await until(() => witness.consumerCount(`${queue}.quit`));
      await Promise.all([broker.publish(`${queue}.quit`, 1), broker.publish(`${queue}.quit`, 2)]);
      await holds(2);
      expect(ofType(events, 'quit')).toEqual([]);
      release();
      await until(() => ofType(events, 'quit').length === 1);
      expect(broker.subscription(queue)).toMatchObject({ state: 'stopped', counts: { acked: 1 } });
      expect(bodiesOf(await witness.take(`${queue}.quit`))).toEqual([2]);
    });

    it('hears its quit queue while paused, and after a reconnect', async () => {
      const { subscribe, events, witness, queue, proxy } = await stage({ proxied: true });
      await (await subscribe(() => {}, { quitQueue: true })).pause();
      await until(() => witness.consumerCount(`${queue}.quit`));
      proxy.cut();
      await witness.send(`${queue}.quit`, '');
      await until(() => ofType(events, 'quit').length === 1);
    });
  });

  it('loses and parks nothing with every option at once, through pauses and lost links', async () => {
    const { subscribe, send, proxy, holds, app } = await stage({ proxied: true });
    const done = new Set();
    const busy = new Set();
    let [calls, overlaps] = [0, 0];
    const handler = async (bodies) => {
      for (const body of bodies) overlaps += Number(busy.size === busy.add(body % 7).size);
      const call = ++calls;
      await nextTurn();
      for (const body of bodies) busy.delete(body % 7);
      if (call === 8 || call === 30) proxy.cut();
      if (call % 13 === 0) void subscription.pause().then(() => subscription.resume());
      if (call % 10 < 2) throw new Error('Now and then');
      for (const body of bodies) done.add(body);
    };
    const subscription = await subscribe(handler, {
      concurrency: 2,
      orderBy: ({ body }) => body % 7,
      batch: { size: 3, wait: 2 },
      rateLimit: { limit: 4, interval: 5 },
      circuitBreaker: { failures: 2, cooldown: 5 },
      retry: { attempts: 100 },
      schema: asyncSchema(() => nextTurn()),
    });
    await subscription.pause();
    await send(range(120));
    await holds(120);
    await subscription.resume();
    await until(() => done.size === 120);
    await app.close();
    expect({ overlaps, ...subscription.counts }).toMatchObject({ overlaps: 0, parked: 0, pending: 0 });
  });

  it('refuses the combinations that cannot work, and says why', async () => {
    const { subscribe } = await stage();
    const temporary = { temporary: true, exchange: 'amq.topic' };
    for (const [route, why] of [
      [{ concurrency: 5, prefetch: 2 }, 'concurrency is above prefetch'],
      [{ batch: { size: 5, wait: 1 }, prefetch: 2 }, 'no batch can fill'],
      [{ batch: { size: 5 } }, 'batch.wait'],
      [{ rateLimit: { limit: 0 } }, 'rateLimit.limit'],
      [{ ...temporary, quitQueue: true }, 'no name for a quitQueue'],
      [{ ...temporary, offset: 'first' }, 'offset is for streams'],
      [{ offset: 'first', retry: { attempts: 2 } }, 'Remove retry'],
      [{ offset: 'first', circuitBreaker: true }, 'which a stream cannot'],
    ]) {
      await expect(subscribe(() => {}, route)).rejects.toThrow(why);
    }
    for (const [decorate, first, second, why] of [
      [Respond, { batch: { size: 2, wait: 1 } }, {}, '@Respond cannot take a batch'],
      [Respond, { circuitBreaker: true }, {}, 'would leave callers waiting'],
      [Subscribe, { concurrency: 1 }, { concurrency: 2 }, 'differ in concurrency'],
    ]) {
      const providers = (queue) => {
        @Injectable()
        class Pair {
          @decorate(queue, { type: 'first', ...first })
          first() {}
          @decorate(queue, { type: 'second', ...second })
          second() {}
        }
        return [Pair];
      };
      await expect(stage({ providers })).rejects.toThrow(why);
    }
  });
});
