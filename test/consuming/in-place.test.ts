import { expect, it } from '@jest/globals';
import { deduplicate, retry } from 'nestjs-amqp-broker';
import { describeBrokers } from '../support/app.js';
import { until } from '../support/index.js';
import { counted, range } from './setup.js';

describeBrokers('A retry in place', ({ boot, peer, gate }) => {
  /** A body is a key and a number, such as `a1`. */
  async function consuming(work, route = {}, options = {}) {
    const witness = await peer();
    const queue = witness.queueName();
    const app = await boot(options);
    const runs = [];
    const handler = (body, message) => {
      runs.push(`${body}#${message.attempt}`);
      return work(body, message);
    };
    const all = {
      orderBy: ({ body }) => body[0],
      ...route,
      retry: { inPlace: true, delay: 5, factor: 1, ...route.retry },
    };
    const subscription = await app.broker.subscribe(queue, handler, all);
    const send = (...bodies) => Promise.all(bodies.map((body) => app.broker.publish(queue, body)));
    return { ...app, witness, queue, subscription, runs, send };
  }
  const failing =
    (bad, times) =>
    (body, { attempt }) => {
      if (body === bad && attempt <= times) throw new Error('Not yet');
    };

  it('holds up its own key, lets other keys go on, and needs no retry queue', async () => {
    const otherKeyRan = gate();
    const work = async (body, message) => {
      if (body === 'b1') otherKeyRan.resolve();
      if (body === 'a1' && message.attempt === 2) await otherKeyRan.promise;
      failing('a1', 2)(body, message);
    };
    const { send, runs, subscription, witness, queue, events } = await consuming(work);
    await send('a1', 'a2');
    await until(() => runs.includes('a1#2'));
    await send('b1');

    await counted(subscription, { received: 3, acked: 3, retried: 2 });
    expect(runs).toEqual(['a1#1', 'a1#2', 'b1#1', 'a1#3', 'a2#1']);
    expect(events.filter(({ type }) => type === 'retried').map(({ delay }) => delay)).toEqual([5, 5]);
    await expect(witness.depth(`${queue}.retry.5`)).rejects.toThrow('NOT_FOUND');
  });

  it('frees the key only when the message is parked, with all its attempts', async () => {
    const parkedBefore = [];
    const work = (body, message) => {
      if (body === 'a2') parkedBefore.push(subscription.counts.parked);
      failing('a1', 9)(body, message);
    };
    const { send, subscription, witness, queue } = await consuming(work, {
      retry: { attempts: 3 },
      pipeThrough: [deduplicate()],
    });
    await send('a1', 'a2');

    await counted(subscription, { acked: 1, parked: 1, retried: 2 });
    expect(parkedBefore).toEqual([1]);
    expect((await witness.take(`${queue}.error`, 1))[0].properties.headers).toMatchObject({
      'retry-attempt': 3,
      'error-message': 'Not yet',
    });
  });

  it('keeps the turn of a message that fails before its key is known', async () => {
    const lookUp = async (message, next) => {
      if (String(message.raw).includes('a1') && message.attempt === 1) throw new Error('No tenant');
      await next();
    };
    const { send, runs, subscription } = await consuming(() => {}, {}, { plugs: { incoming: [lookUp] } });
    await send('a1', 'a2');

    await counted(subscription, { acked: 2 });
    expect(runs).toEqual(['a1#2', 'a2#1']);
  });

  it('keeps the turn through requeue(), which cannot go on for ever', async () => {
    const { send, runs, subscription } = await consuming(
      (body, message) => body === 'a1' && message.requeue(),
      { maxDeliveries: 2 },
    );
    await send('a1', 'a2');

    await counted(subscription, { acked: 1, requeued: 1, parked: 1 });
    expect(runs).toEqual(['a1#1', 'a1#1', 'a2#1']);
  });

  it('names a key that fills the prefetch in the log and in health, and gives its messages back at a stop', async () => {
    const route = { prefetch: 4, retry: { delay: 200_000 } };
    const { send, broker, logs, subscription, witness, queue, runs } = await consuming(
      failing('a0', 9),
      route,
    );
    await send(...range(5).map((n) => `a${n}`));

    await until(() => logs.some((line) => line.includes('4 message(s) of the key "a" wait for a retry')));
    expect(broker.health()).toMatchObject({
      status: 'down',
      subscriptions: [{ reason: expect.stringContaining('the key "a"') }],
    });
    await subscription.stop();
    expect((await witness.take(queue, 5)).map(({ content }) => JSON.parse(content))).toEqual([
      'a0',
      'a1',
      'a2',
      'a3',
      'a4',
    ]);
    expect(runs).toEqual(['a0#1']);
  });

  it('parks a message whose handler asks for a wait near the consumer timeout', async () => {
    const { send, subscription, logs } = await consuming((_, message) => message.retry(3_600_000));
    await send('a1');
    await counted(subscription, { parked: 1, retried: 0 });
    expect(logs.join()).toContain('over half of the consumer timeout');
  });

  it('is refused with a schedule near the consumer timeout, and in a plug', async () => {
    await expect(consuming(() => {}, { retry: { delay: 400_000 } })).rejects.toThrow(
      'half of the consumer timeout of 1800000 ms',
    );
    expect(() => retry({ inPlace: true })).toThrow('Set it in the retry of the route');
  });

  it.each([
    ['with keys', 'classic', {}],
    ['with keys', 'quorum', {}],
    ['without keys', 'classic', { orderBy: undefined }],
    ['with slow failures', 'quorum', { timeout: 60, concurrency: 1 }],
  ])(
    'lets other messages probe the breaker after bad ones have failed to, %s, on %s',
    async (_, queueType, route) => {
      const work = (body, { signal }) => {
        if (!body.includes('bad')) return;
        if (!route.timeout) throw new Error('It is bad');
        return new Promise((resolve) => signal.addEventListener('abort', resolve));
      };
      const circuitBreaker = { failures: 3, cooldown: 40 };
      const { send, subscription, events, runs } = await consuming(
        work,
        { ...route, circuitBreaker, retry: { attempts: 2 } },
        { topology: { queueType } },
      );
      await send('x bad', 'y bad', 'z bad');
      await until(() => events.filter(({ type }) => type === 'circuitOpened').length >= 2);

      await send('a1', 'a2', 'b1');

      await counted(subscription, { acked: 3 });
      expect(runs.filter((run) => run[0] === 'a')).toEqual(['a1#1', 'a2#1']);
    },
  );

  it.each(['classic', 'quorum'])(
    'parks bad messages that trip the breaker again and again, on %s',
    async (queueType) => {
      const work = (body) => {
        if (body.includes('bad')) throw new Error('It is bad');
      };
      const route = {
        concurrency: 1,
        circuitBreaker: { failures: 1, cooldown: 30 },
        retry: { attempts: 3, delay: 0 },
      };
      const { send, subscription } = await consuming(work, route, { topology: { queueType } });
      await send('x bad');

      await until(
        async () => {
          await send('a1');
          return subscription.counts.parked === 1;
        },
        'the parking',
        { interval: 100 },
      );
    },
  );

  it('keeps its count of attempts through a pause', async () => {
    const { send, subscription, runs } = await consuming(failing('a1', 1), { retry: { delay: 60_000 } });
    await send('a1');
    await counted(subscription, { retried: 1 });

    await subscription.pause();
    await counted(subscription, { requeued: 1 });
    await subscription.resume();

    await counted(subscription, { acked: 1 });
    expect(runs).toEqual(['a1#1', 'a1#2']);
  });

  it('lets other keys probe the breaker without the bad message that has failed their batch', async () => {
    const work = (batch) => {
      if (batch.includes('x bad')) throw new Error('It is bad');
    };
    const route = { batch: { size: 10, wait: 150 }, circuitBreaker: { failures: 1, cooldown: 50 } };
    const { broker, witness } = await consuming(() => {});
    const queue = witness.queueName();
    const subscription = await broker.subscribe(queue, work, {
      ...route,
      orderBy: ({ body }) => body[0],
      retry: { inPlace: true, delay: 5 },
    });

    await Promise.all(['x bad', 'a1', 'b1'].map((body) => broker.publish(queue, body)));

    await until(() => subscription.counts.acked > 0);
  });

  it('keeps the order of a serial route through an outage', async () => {
    let failures = 4;
    const work = () => {
      if (failures-- > 0) throw new Error('Away');
    };
    const route = { orderBy: undefined, concurrency: 1, circuitBreaker: { failures: 1, cooldown: 20 } };
    const { send, subscription, runs } = await consuming(work, route);

    await send('a', 'b', 'c');

    await counted(subscription, { acked: 3 });
    expect(runs.map((run) => run[0]).join('')).toBe('aaaaabc');
  });

  it('probes the breaker with the same message again if there is no other', async () => {
    let failures = 4;
    const work = () => {
      if (failures-- > 0) throw new Error('Away');
    };
    const { send, subscription } = await consuming(work, { circuitBreaker: { failures: 1, cooldown: 10 } });
    await send('a1', 'a2');
    await counted(subscription, { acked: 2, parked: 0 });
  });

  it('says so when a message whose key is unknown holds up a full prefetch', async () => {
    const orderBy = ({ body }) => body.account.id;
    const { send, broker } = await consuming(() => {}, { orderBy, prefetch: 3, retry: { delay: 60_000 } });

    await send({}, ...range(5).map((id) => ({ account: { id } })));

    await until(() => broker.health().subscriptions[0].reason?.includes('before its key was read'));
    expect(broker.health().status).toBe('down');
  });
});
