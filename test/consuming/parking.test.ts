import { describe, expect, it } from '@jest/globals';
import { PermanentError } from 'nestjs-amqp-broker';
import { describeBrokers, useApps } from '../support/app.js';
import { deferred, until } from '../support/index.js';
import { bodies, fail, inMemory, never, ofType, proxyTo, QUICK, range, scripted } from '../support/faults.js';

const RETRY = { attempts: 3, delay: 20, factor: 1 };
const FULL = { arguments: { 'x-max-length': 0, 'x-overflow': 'reject-publish' } };

describeBrokers('A failing message', ({ boot, peer, url }) => {
  async function failing(handler: any = fail, { type = 'classic', route = {}, options = {} } = {}) {
    const witness = await peer();
    const queue = witness.queueName();
    const [retries, errors] = [`${queue}.retry.20`, `${queue}.error`];
    witness.trackQueues(retries);
    const app = await boot({ ...QUICK, topology: { queues: [{ name: queue, type }] }, ...options });
    const runs: any[] = [];
    const record = (body, message) => (runs.push(message), handler(body, message));
    const subscription = await app.broker.subscribe(queue, record, { retry: RETRY, ...route });
    const settled = (counts) =>
      until(
        () => (expect(subscription.counts).toMatchObject({ ...counts, pending: 0 }), true),
        () => `${JSON.stringify(counts)}, not ${JSON.stringify(subscription.counts)}`,
      );
    return { ...app, witness, queue, retries, errors, runs, subscription, settled };
  }

  it.each(['classic', 'quorum'])(
    'is retried and parked in stored format 2, from a %s queue',
    async (type) => {
      const exchange = (await peer()).exchangeName();
      const { witness, queue, retries, errors, runs, events, settled } = await failing(fail, {
        type,
        route: { exchange },
      });
      const bystander = await witness.declareQueue();
      await witness.channel.bindQueue(bystander, exchange, '#');
      const properties = {
        messageId: 'm-1',
        correlationId: 'c-1',
        type: 'order',
        priority: 3,
        deliveryMode: 2,
      };

      witness.channel.publish(exchange, 'a.b', Buffer.from('{ "n" : 1 }'), {
        ...properties,
        headers: { mine: [1] },
      });

      await settled({ retried: 2, parked: 1 });
      const [parked] = await witness.take(errors);
      expect(runs.map((run) => [run.attempt, run.exchange, run.routingKey])).toEqual(
        [1, 2, 3].map((attempt) => [attempt, exchange, 'a.b']),
      );
      expect(parked.content.toString()).toBe('{ "n" : 1 }');
      expect(parked.properties).toMatchObject(properties);
      const { 'x-delivery-count': _, ...headers } = parked.properties.headers;
      expect(headers).toEqual({
        mine: [1],
        'retry-attempt': 3,
        'original-exchange': exchange,
        'original-routing-key': 'a.b',
        'original-queue': queue,
        'error-name': 'Error',
        'error-message': 'It broke',
        'error-stack': expect.stringContaining('faults.ts'),
        'error-time': expect.stringMatching(/^\d{4}-.*Z$/),
      });
      expect(await witness.depth(bystander)).toBe(1);
      expect(ofType(events, 'retried').map(({ delay }) => delay)).toEqual([20, 20]);
      expect(ofType(events, 'parked')).toMatchObject([
        { errorQueue: errors, error: { message: 'It broke' } },
      ]);

      // The broker refuses a declaration whose arguments differ.
      const quorum = type === 'quorum';
      await witness.channel.assertQueue(errors, {
        arguments: { 'x-queue-type': type, ...(quorum && { 'x-delivery-limit': 2 ** 31 - 1 }) },
      });
      await witness.channel.assertQueue(retries, {
        arguments: {
          'x-queue-type': 'quorum',
          'x-message-ttl': 20,
          'x-dead-letter-exchange': `${queue}.retry.due`,
          'x-dead-letter-strategy': 'at-least-once',
          'x-overflow': 'reject-publish',
        },
      });
    },
  );

  it('is parked exactly once, whatever its headers and properties', async () => {
    const { witness, queue, retries, errors, runs, settled } = await failing();
    const copied = await witness.declareQueue();
    const death = { queue: retries, reason: 'expired', count: 1, exchange: '', 'routing-keys': [retries] };
    const cases: [options: object, runs: number][] = [
      [{ expiration: '60000' }, 3],
      [{ userId: 'guest' }, 3],
      [{ CC: [copied] }, 3],
      [{ headers: { 'x-death': [death, { ...death, queue }] } }, 3],
      [{ headers: { 'x-death': 'nonsense', 'x-delivery-count': 99 } }, 3],
      [{ headers: { 'x-stream-offset': 5 } }, 3],
      [{ headers: { 'retry-attempt': -5 } }, 3],
      [{ headers: { 'retry-attempt': 'two', 'original-exchange': 7, 'error-name': {} } }, 3],
      [{ headers: { 'retry-attempt': 0.5 } }, 3],
      [{ headers: { 'retry-attempt': 2, 'original-queue': 'another' } }, 3],
      [{ headers: { 'retry-attempt': Number.MAX_SAFE_INTEGER } }, 1],
    ];

    for (const [n, [options]] of cases.entries()) await witness.send(queue, n, options);

    await settled({ parked: cases.length });
    const parked = await witness.drain(errors);
    expect(bodies(parked).sort((a, b) => a - b)).toEqual(range(cases.length));
    expect(cases.map((_, n) => runs.filter(({ body }) => body === n).length)).toEqual(
      cases.map(([, n]) => n),
    );
    expect(parked.filter(({ properties }) => properties.expiration)).toEqual([]);
    expect(bodies(parked.filter(({ properties }) => properties.userId))).toEqual([1]);
    expect(await witness.depth(copied)).toBe(1);
  });

  it('is parked even when its headers leave no room for ours', async () => {
    const { broker, queue, errors, settled } = await failing();
    const sizes = [126_000, 130_300, 130_850];
    for (const size of sizes)
      await broker.publish(queue, size, { appId: 'a', headers: { big: 'x'.repeat(size) } });
    await settled({ parked: 3 });

    const parked: any[] = [];
    await broker.subscribe(errors, (body, { headers }) => void parked.push([body, headers.big.length]));
    await until(() => parked.length === 3);
    expect(parked.sort()).toEqual(sizes.map((size) => [size, size]));
  });

  it('is parked with a cause, whatever is thrown', async () => {
    const circular: any = {};
    circular.self = circular;
    const revoked = Proxy.revocable({}, {});
    revoked.revoke();
    const thrown = [
      undefined,
      null,
      'text\nwith a line break',
      Symbol('odd'),
      10n,
      circular,
      Object.create(null),
      revoked.proxy,
      Object.defineProperty(new Error(), 'message', { get: fail }),
      Object.assign(new Error(), { name: 7, message: { not: 'text' }, stack: null }),
      new Error('€'.repeat(500_000)),
      new Error('half a pair \ud83d'),
    ];
    const raise = (n) => {
      throw thrown[n % thrown.length];
    };
    const { witness, queue, errors, logs, settled } = await failing((n) =>
      n < thrown.length ? raise(n) : Promise.resolve(n).then(raise),
    );

    for (const n of range(thrown.length * 2)) await witness.send(queue, n);

    await settled({ parked: thrown.length * 2, acked: 0 });
    const parked = await witness.drain(errors);
    expect(new Set(bodies(parked)).size).toBe(thrown.length * 2);
    expect(parked.filter(({ properties }) => !properties.headers['error-message'])).toEqual([]);
    expect(logs.filter((line) => line.includes('\n') || line.length > 5000)).toEqual([]);
  });

  it('is parked at once when trying again cannot help', async () => {
    const errors = [new PermanentError('No such customer'), new RangeError('Not worth it')];
    const route = { retry: { ...RETRY, when: (error) => !(error instanceof RangeError) } };
    const { witness, queue, settled } = await failing((n) => Promise.reject(errors[n]), { route });
    for (const n of [0, 1]) await witness.send(queue, n);
    await settled({ received: 2, retried: 0, parked: 2 });
  });

  it('gets the status that its handler sets', async () => {
    const { witness, queue, errors, runs, settled } = await failing((status, message) => {
      if (!message.redelivered) message[status](status === 'park' ? 'By hand' : undefined);
    });

    for (const status of ['ack', 'reject', 'requeue', 'retry', 'park'])
      await witness.send(queue, `"${status}"`);

    await settled({ acked: 2, rejected: 1, requeued: 1, retried: 2, parked: 2 });
    const causes = (await witness.drain(errors)).map(({ properties }) => properties.headers['error-message']);
    expect(causes.sort()).toEqual(['By hand', 'retry() was called on the last of 3 attempts.']);
    expect(runs).toHaveLength(8);
  });

  it('does not spin when it is always requeued', async () => {
    const times: number[] = [];
    const { witness, queue } = await failing((_, message) => {
      times.push(performance.now());
      message.requeue();
    });
    await witness.send(queue, 1);
    await until(() => times.length >= 3);
    expect(times[2] - times[1]).toBeGreaterThan(900);
  });

  it('has its retry and error queues declared again when they are gone', async () => {
    const { witness, queue, retries, errors, settled } = await failing();
    for (const round of [1, 2]) {
      await witness.send(queue, round);
      await settled({ retried: 2 * round, parked: round });
      expect(bodies(await witness.drain(errors))).toEqual([round]);
      for (const name of [retries, errors]) await witness.channel.deleteQueue(name);
    }
  });

  it('is parked with its own error when the retry queue is full', async () => {
    const { witness, queue, retries, errors, logs, settled } = await failing();
    await witness.channel.assertQueue(retries, FULL);
    await witness.send(queue, 1);

    await settled({ received: 1, parked: 1 });
    expect((await witness.drain(errors))[0].properties.headers['error-message']).toBe('It broke');
    expect(logs).toContainEqual(expect.stringContaining('cannot be retried, so it is parked'));
  });

  it('is held, not run again, while the error queue is full', async () => {
    const { witness, queue, errors, runs, logs, settled, subscription } = await failing(
      (n) => n === 1 && fail(),
      {
        route: { retry: false },
      },
    );
    await witness.channel.assertQueue(errors, { maxLength: 1, overflow: 'reject-publish' });
    await witness.send(errors, 0);
    await witness.send(queue, 1);
    await until(() => logs.some((line) => line.includes('cannot be parked')));
    await witness.send(queue, 2);
    await until(() => subscription.counts.acked === 1);
    expect(subscription.counts.pending).toBe(1);

    // Not by deleting the queue: the broker would confirm a copy that is under way, and drop it with the rest.
    await witness.channel.get(errors, { noAck: true });

    await settled({ parked: 1 });
    expect([runs.length, bodies(await witness.drain(errors))]).toEqual([2, [1]]);
    expect(logs.filter((line) => line.includes('cannot be parked'))).toHaveLength(1);
  });

  it('goes back to its queue at shutdown if it cannot be parked', async () => {
    const { app, witness, queue, errors, logs } = await failing(fail, { route: { retry: false } });
    await witness.channel.assertQueue(errors, FULL);
    await witness.send(queue, 1);
    await until(() => logs.some((line) => line.includes('cannot be parked')));
    await app.close();
    expect(bodies(await witness.take(queue))).toEqual([1]);
    expect(logs.join()).not.toContain('shutdownTimeout');
  });

  it("fails at its route's timeout, which aborts the signal and frees its place", async () => {
    const route = { timeout: 30, concurrency: 1 };
    const { witness, queue, errors, runs, settled } = await failing((n) => n === 1 && never(), { route });
    for (const n of [1, 2]) await witness.send(queue, n);

    await settled({ acked: 1, retried: 2, parked: 1 });
    const reasons = runs.filter(({ body }) => body === 1).map(({ signal }) => signal.reason.code);
    expect(reasons).toEqual(Array(3).fill('HANDLER_TIMEOUT'));
    expect((await witness.drain(errors))[0].properties.headers['error-name']).toBe('TimeoutError');
  });

  it('is parked when it ends its consumer again and again, and those behind it are not', async () => {
    const proxy = await proxyTo(url());
    const handled = new Set();
    const crash = (n, { signal }) => {
      if (n === 0) return (proxy.cut(), never());
      // The others are still running when the link goes, unless they run after the culprit has been parked.
      if (subscription.counts.parked > 0) return void handled.add(n);
      return new Promise((resolve) => signal.addEventListener('abort', resolve));
    };
    const { witness, queue, errors, runs, subscription } = await failing(crash, {
      type: 'quorum',
      options: { url: proxy.url, shutdownTimeout: 100 },
    });
    await subscription.pause();
    for (const n of range(5)) await witness.send(queue, n);
    await subscription.resume();

    await until(() => handled.size === 4);
    const parked = await witness.drain(errors);
    expect(bodies(parked)).toEqual([0]);
    expect(parked[0].properties.headers['error-message']).toContain('maxDeliveries');
    expect(runs.filter(({ body }) => body === 0)).toHaveLength(10);
  });
});

describe('The copy of a failing message', () => {
  const { boot } = useApps();

  async function unconfirmedCopy(options = {}) {
    const server = await scripted({ 'basic.publish': () => {} });
    const app = await boot({ url: server.url, ...options });
    await app.broker.subscribe('q', (n) => n === 1 && fail());
    const [consume] = server.received('basic.consume');
    consume.link.deliver(consume, '1');
    const [copy] = await server.waitFor('basic.publish');
    return {
      ...app,
      server,
      consume,
      copy,
      acks: () => server.received('basic.ack').map(({ fields }) => fields),
    };
  }

  it('is confirmed before the original is acked, also across a lost link', async () => {
    const { server, consume, copy, acks } = await unconfirmedCopy();
    copy.link.cut();
    const [, again] = await server.waitFor('basic.publish', 2);
    consume.link.deliver(consume, '2');
    await server.waitFor('basic.ack');
    expect(acks()).toEqual([{ deliveryTag: 2, multiple: false }]);

    again.proceed();
    await server.waitFor('basic.ack', 2);
    expect([again.fields.exchange, acks()[1].deliveryTag]).toEqual(['q.retry.1000', 1]);
  });

  it('is sent again when the retry queue refuses it for a moment, and nothing is parked', async () => {
    const { server, broker, copy, acks } = await unconfirmedCopy();
    copy.reply('basic.nack', { deliveryTag: copy.sequence });
    const [, again] = await server.waitFor('basic.publish', 2);
    expect([again.fields.exchange, acks()]).toEqual(['q.retry.1000', []]);

    again.proceed();
    await server.waitFor('basic.ack');
    expect(broker.subscription('q').counts).toMatchObject({ retried: 1, parked: 0 });
  });

  it('is waited for at shutdown', async () => {
    const { app, server, copy, acks } = await unconfirmedCopy();
    const closing = app.close();
    await server.waitFor('basic.cancel');
    copy.proceed();
    await closing;
    expect(acks()).toHaveLength(1);
  });

  it('leaves the original unacked if shutdown cannot wait any longer', async () => {
    const { app, acks, logs } = await unconfirmedCopy({ shutdownTimeout: 100 });
    await app.close();
    expect(acks()).toEqual([]);
    expect(logs).toContainEqual(expect.stringContaining('1 message(s) from "q" were unfinished'));
  });

  it('waits 1, 5 and 25 seconds in the broker, or less with jitter, or as the handler asks', async () => {
    const { memory, url } = await inMemory();
    const { broker, events } = await boot({ url });
    await broker.subscribe('plain', fail);
    await broker.subscribe('capped', fail, { retry: { delay: 60_000, maxDelay: 100_000, jitter: 0.5 } });
    await broker.subscribe('asked', (_, message) => message.retry(61_234));
    for (const queue of ['plain', 'capped', 'asked']) await broker.publish(queue, 1);

    for (const round of [1, 2, 3]) {
      await until(() => ofType(events, 'retried').length >= round * 3);
      await memory.advance(100_000);
    }

    await until(() => ofType(events, 'parked').length === 3);
    const retryQueues = memory.queues().flatMap(({ name }) => (name.includes('.retry.') ? name : []));
    expect(retryQueues.sort().join(' ')).toBe(
      'asked.retry.62000 capped.retry.100000 capped.retry.60000 plain.retry.1000 plain.retry.25000 plain.retry.5000',
    );
    const jittered = ofType(events, 'retried').filter(({ message }) => message.queue === 'capped');
    const shares = jittered.map(({ delay }, n) => delay / (n === 0 ? 60_000 : 100_000));
    expect(shares.filter((share) => share < 0.5 || share > 1)).toEqual([]);
    expect(Math.min(...shares)).toBeLessThan(1);
  });

  it('is not made for a neighbour of a poison message that arrives after that was parked', async () => {
    const server = await scripted();
    const topology = { queues: [{ name: 'q', type: 'quorum' }] };
    const { broker } = await boot({ url: server.url, topology });
    const handled = deferred();
    const subscription = await broker.subscribe('q', handled.resolve);
    const [consume] = server.received('basic.consume');
    const deliver = (body) =>
      consume.link.deliver(consume, body, { headers: { 'x-delivery-count': 10 } }, { redelivered: true });

    deliver('"poison"');
    await server.waitFor('basic.qos', 2);
    // A round trip on the same connection, after which the first suspect's turn is over.
    await broker.subscribe('other', () => {});
    deliver('"neighbour"');

    await server.waitFor('basic.ack', 2);
    expect(subscription.counts).toMatchObject({ parked: 1, acked: 1 });
    expect(await handled.promise).toBe('neighbour');
  });
});
