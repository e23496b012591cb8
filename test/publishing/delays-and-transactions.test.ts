import { describe, expect, it } from '@jest/globals';
import { describeBrokers } from '../support/app.js';
import { uniqueName, until } from '../support/index.js';
import { bodiesOf, counted, range, useStage } from '../support/stage.js';

const WAITS = range(28).map((power) => 16 * 2 ** power);

describeBrokers('Publishing', (apps) => {
  const { stage, gate } = useStage(apps);

  /** A stage whose names all have a prefix, so that it has delay queues of its own. */
  async function namedStage({ longest = 512, ...options } = {}) {
    const witness = await apps.peer();
    const prefix = `${uniqueName('env')}.`;
    const named = (name) => prefix + name;
    const staged = await stage({ naming: named, queue: {}, ...options });
    witness.trackDelays(named, longest, `queue.${named(staged.queue)}`, `exchange.${named('shop')}`);
    witness.trackQueues(named(staged.queue), named(`${staged.queue}.retry.20`));
    witness.trackExchanges(named('shop'));
    return { ...staged, named };
  }

  describe('with a delay', () => {
    it('is never early, whatever the delay, and a short one passes a long one', async () => {
      const { subscribe, send } = await namedStage({ longest: 2 ** 19 });
      const waited = new Map();
      const subscription = await subscribe(({ delay, at }) => waited.set(delay, Date.now() - at));
      await send([{ delay: 600_000 }], { delay: 600_000 });
      const delays = [1, 15, 16, 17, 47, 100, 255, 256, 257, 500];
      await Promise.all(delays.map((delay) => send([{ delay, at: Date.now() }], { delay })));
      await counted(subscription, { acked: delays.length });
      for (const delay of delays) expect(waited.get(delay)).toBeGreaterThanOrEqual(delay);
    });

    it('holds any delay in one of 28 queues', async () => {
      const { send, witness, named } = await namedStage({ longest: Infinity });
      const delays = [2 ** 31 - 1, ...range(200).map((index) => 2 ** 20 + index * 9_999_991)];
      await Promise.all(delays.map((delay) => send([delay], { delay })));
      let held = 0;
      for (const wait of WAITS) held += await witness.depth(named(`nest-delay.2.${wait}`));
      expect(held).toBe(delays.length);
    });

    it('keeps the order of equal delays, into a quorum queue', async () => {
      const { send, witness, named, queue } = await namedStage({ queue: { type: 'quorum' } });
      await send(range(50), { delay: 48 });
      expect(bodiesOf(await witness.take(named(queue), 50))).toEqual(range(50));
    });

    it('goes through an exchange with its key and headers, also after a retry and a second delay', async () => {
      const { subscribe, broker, named } = await namedStage();
      const seen = [];
      const publish = (body, headers) =>
        broker.publish('order.paid', body, { exchange: 'shop', delay: 40, headers });
      const handler = async (body, { exchange, routingKey, attempt, headers }) => {
        seen.push([body, attempt, exchange, routingKey, headers.tenant]);
        if (body === 'again') return;
        if (attempt === 1) throw new Error('Once');
        await publish('again', headers);
      };
      const subscription = await subscribe(handler, { exchange: 'shop', routingKey: 'order.*' });
      await publish('first', { tenant: 7 });
      await counted(subscription, { acked: 2 });
      const origin = [named('shop'), 'order.paid', 7];
      expect(seen).toEqual([
        ['first', 1, ...origin],
        ['first', 2, ...origin],
        ['again', 1, ...origin],
      ]);
    });

    it('refuses a missing destination, an expiration and a bad delay', async () => {
      const { broker, send } = await namedStage();
      const refused = (code) => ({ code, outcome: 'not-sent' });
      await expect(broker.publish('none', 1, { delay: 20 })).rejects.toMatchObject(refused('UNROUTABLE'));
      const optional = broker.publish('none', 1, { delay: 20, mandatory: false });
      await expect(optional).rejects.toMatchObject(refused('UNROUTABLE'));
      await expect(send([1], { delay: 20, exchange: 'none' })).rejects.toMatchObject(
        refused('PUBLISH_REFUSED'),
      );
      await expect(send([1], { delay: 20, expiration: 5 })).rejects.toMatchObject(refused('PUBLISH_INVALID'));
      for (const delay of [-1, NaN, '5', 2 ** 31])
        await expect(send([1], { delay })).rejects.toThrow('delay');
    });

    /** The first delay queue never expires anything here: the test passes the message on when it is ready. */
    async function release(witness, named) {
      const [{ fields, content, properties }] = await witness.take(named('nest-delay.2.524288'));
      witness.channel.publish(named('nest-delay.2.262144'), fields.routingKey, content, properties);
      await witness.channel.waitForConfirms();
    }

    it('ends in nest-delay.error if its queue or exchange is deleted meanwhile', async () => {
      const { send, witness, named, queue } = await namedStage({ longest: 2 ** 19 });
      await witness.channel.assertExchange(named('shop'), 'topic');
      await send(['for the queue'], { delay: 2 ** 19 });
      await witness.channel.deleteQueue(named(queue));
      await release(witness, named);
      await send(['for the exchange'], { delay: 2 ** 19, exchange: 'shop' });
      await witness.channel.deleteExchange(named('shop'));
      await release(witness, named);
      const parked = await witness.take(named('nest-delay.error'), 2);
      expect(bodiesOf(parked)).toEqual(['for the queue', 'for the exchange']);
    });

    it('is dropped by an exchange that routes it nowhere', async () => {
      const { send, witness, named, queue } = await namedStage();
      await witness.channel.assertExchange(named('shop'), 'topic');
      await send(['dropped'], { delay: 16, exchange: 'shop' });
      await send(['behind it'], { delay: 16 });
      expect(bodiesOf(await witness.take(named(queue)))).toEqual(['behind it']);
      expect(await witness.depth(named('nest-delay.error'))).toBe(0);
    });

    it('is left to the alternate exchange of an exchange that routes it nowhere', async () => {
      const { send, witness, named } = await namedStage();
      const [fallback, unrouted] = [witness.exchangeName(), await witness.declareQueue()];
      await witness.channel.assertExchange(fallback, 'fanout');
      await witness.channel.bindQueue(unrouted, fallback, '');
      await witness.channel.assertExchange(named('shop'), 'topic', { alternateExchange: fallback });
      await send([1], { delay: 16, exchange: 'shop' });
      expect(bodiesOf(await witness.take(unrouted))).toEqual([1]);
      expect(await witness.depth(named('nest-delay.error'))).toBe(0);
    });

    it('declares its queues and exchanges again when they are deleted', async () => {
      const { send, witness, named } = await namedStage({ longest: 2 ** 16 });
      const [longest, next] = [named('nest-delay.2.65536'), named('nest-delay.2.32768')];
      await send([0], { delay: 2 ** 16 });
      await witness.channel.deleteQueue(longest);
      await witness.channel.deleteExchange(next);
      const lands = (queue, delay) => () => send([1], { delay }).then(() => witness.depth(queue));
      await until(lands(longest, 2 ** 16), 'the queue to be back', { interval: 200 });
      await until(lands(next, 2 ** 15), 'the exchange to be back', { interval: 200 });
      expect(bodiesOf(await witness.drain(longest))).toEqual([1]);
    });

    it('waits out an outage or times out in it, and is sent before a shutdown ends', async () => {
      const { send, proxy, app, witness, named, queue } = await namedStage({ proxied: true });
      proxy.refuse();
      proxy.cut();
      await expect(send([0], { delay: 20, timeout: 50 })).rejects.toMatchObject({ code: 'PUBLISH_TIMEOUT' });
      const waiting = send([1], { delay: 20 });
      proxy.accept();
      await waiting;
      await Promise.all([send([2], { delay: 200 }), app.close()]);
      expect(bodiesOf(await witness.take(named(queue), 2))).toEqual([1, 2]);
    });

    it('can be part of a transaction', async () => {
      const { broker, send, witness, named, queue } = await namedStage();
      const failed = broker.transaction(() => send([0], { delay: 16 }).then(() => JSON.parse('{')));
      await expect(failed).rejects.toThrow('JSON');
      await broker.transaction(() => Promise.all([send([2], { delay: 16 }), send([1])]));
      expect(bodiesOf(await witness.take(named(queue), 2)).sort()).toEqual([1, 2]);
    });
  });

  describe('in a transaction', () => {
    it('sends nothing until the work ends, then all in order, and leaves other publishes alone', async () => {
      const { broker, send, witness, queue } = await stage({ queue: {} });
      const { promise, resolve } = gate();
      const committed = broker.transaction(async (transaction) => {
        await transaction.publish(queue, 1);
        await send([2]);
        await broker.transaction(() => send([3]));
        await promise;
        void send([4]);
        return 'result';
      });
      await send(['outside']);
      expect(bodiesOf(await witness.drain(queue))).toEqual(['outside']);
      resolve();
      expect(await committed).toBe('result');
      expect(bodiesOf(await witness.take(queue, 4))).toEqual([1, 2, 3, 4]);
    });

    it('sends nothing whichever part fails, even if the work catches the error', async () => {
      const { broker, send, witness, queue } = await stage({ queue: {}, limits: { unconfirmedBytes: 1000 } });
      const swallow = () => {};
      const nested = () => broker.transaction(() => send([1]).then(() => Promise.reject(new Error('Inner'))));
      for (const [part, expected] of [
        [() => Promise.reject(new Error('Own')), { message: 'Own' }],
        [() => send([1], { delay: -1 }).catch(swallow), { message: expect.stringContaining('delay') }],
        [() => nested().catch(swallow), { message: 'Inner' }],
        [() => broker.publish(witness.queueName(), 1), { code: 'UNROUTABLE', outcome: 'not-sent' }],
        [
          () => send([1], { exchange: witness.exchangeName() }),
          { code: 'PUBLISH_REFUSED', outcome: 'not-sent' },
        ],
        [() => send([1], { userId: 'another' }), { code: 'PUBLISH_REFUSED', outcome: 'not-sent' }],
        [() => send(range(3).map(() => 'x'.repeat(400))), { code: 'PUBLISH_BUFFER_FULL' }],
      ]) {
        await expect(broker.transaction(() => send([0]).then(part))).rejects.toMatchObject(expected);
      }
      await send(['after']);
      expect(bodiesOf(await witness.drain(queue))).toEqual(['after']);
    });

    it('refuses what failed work has left running, but not what successful work has', async () => {
      const { broker, send, witness, queue } = await stage({ queue: {} });
      const { promise, resolve } = gate();
      let straggler, follower, handle;
      const failed = broker.transaction(() => {
        straggler = promise.then(() => send(['straggler']));
        return Promise.all([straggler, Promise.reject(new Error('Early'))]);
      });
      await expect(failed).rejects.toThrow('Early');
      await broker.transaction((transaction) => {
        handle = transaction;
        follower = promise.then(() => send(['follower']));
      });
      resolve();
      await expect(straggler).rejects.toMatchObject({ code: 'TRANSACTION_ENDED' });
      await expect(handle.publish(queue, 1)).rejects.toMatchObject({ code: 'TRANSACTION_ENDED' });
      await follower;
      expect(bodiesOf(await witness.drain(queue))).toEqual(['follower']);
    });

    it('reports a commit of which an exchange routed only a part', async () => {
      const { broker, send, witness, queue } = await stage({ queue: {} });
      const partial = broker.transaction(() =>
        Promise.all([send([1]), send([2], { exchange: 'amq.direct' })]),
      );
      await expect(partial).rejects.toMatchObject({ code: 'UNROUTABLE', outcome: 'unknown' });
      expect(bodiesOf(await witness.take(queue))).toEqual([1]);
    });

    it('reports a commit of which a full queue took only a part', async () => {
      const { broker, send, witness, queue } = await stage({
        queue: { maxLength: 1, overflow: 'reject-publish' },
      });
      await expect(broker.transaction(() => send([1, 2]))).rejects.toMatchObject({ outcome: 'unknown' });
      expect(bodiesOf(await witness.take(queue))).toEqual([1]);
    });

    it('commits after an outage during the work, and sends nothing if cut before the commit', async () => {
      const { broker, send, witness, queue, proxy, events } = await stage({ queue: {}, proxied: true });
      await broker.transaction(async () => {
        await send([1]);
        proxy.cut();
        await until(() => events.some(({ type }) => type === 'disconnected'));
        await send([2]);
      });
      proxy.stall();
      const cut = broker.transaction(() => send([3, 4]).then(() => void setImmediate(() => proxy.cut())));
      await expect(cut).rejects.toMatchObject({ code: 'PUBLISH_INTERRUPTED', outcome: 'not-sent' });
      proxy.resume();
      expect(bodiesOf(await witness.take(queue, 2))).toEqual([1, 2]);
    });

    it('sends once from a handler that is retried, and that ends during a shutdown', async () => {
      const { broker, subscribe, send, witness, app } = await stage();
      const results = await witness.declareQueue();
      const { promise, resolve } = gate();
      const subscription = await subscribe((_, { attempt }) =>
        broker.transaction(async () => {
          await broker.publish(results, attempt);
          if (attempt === 1) throw new Error('Once');
          await promise;
        }),
      );
      await send([0]);
      await counted(subscription, { received: 2 });
      const closed = app.close();
      await until(() => subscription.state === 'stopped');
      resolve();
      await closed;
      expect(bodiesOf(await witness.take(results))).toEqual([2]);
      await expect(broker.transaction(() => send([0]))).rejects.toMatchObject({ code: 'CLOSED' });
    });
  });
});
