import { setImmediate as tick } from 'node:timers/promises';
import { gzipSync } from 'node:zlib';
import { expect, it } from '@jest/globals';
import { Inject, Injectable } from '@nestjs/common';
import * as amqp from 'nestjs-amqp-broker';
import * as v from 'valibot';
import { z } from 'zod';
import { describeBrokers } from '../support/app.js';
import { deferred, until } from '../support/index.js';

const { ackOnError, decode, encode, errorQueue, format, logIncoming, logOutgoing, nackOnError } = amqp;
const { parse, PermanentError, putHeaders, requeueOnce, retry, stamp, validate } = amqp;

const fail = () => {
  throw new Error('Out of stock');
};
const json = ({ content }) => JSON.parse(content.toString());
const tracing = (trail, name) => async (_message, next) => {
  trail.push(`${name} in`);
  await next();
  trail.push(`${name} out`);
};

describeBrokers('Pipelines', ({ boot, peer }) => {
  /** A subscription on a new queue. It parks at the first failure unless the route says otherwise. */
  async function consuming(handler, route = {}, options = {}, module = {}) {
    const witness = await peer();
    const queue = witness.queueName();
    witness.trackQueues(...[10, 20, 30, 130].map((delay) => `${queue}.retry.${delay}`));
    const booted = await boot(options, module);
    const subscription = await booted.broker.subscribe(queue, handler, { retry: false, ...route });
    return {
      ...booted,
      witness,
      queue,
      subscription,
      send: (body = {}, properties = {}) => witness.send(queue, body, properties),
      counted: (outcome, count = 1) => until(() => subscription.counts[outcome] >= count, outcome),
      parked: async (count) =>
        (await witness.take(`${queue}.error`, count)).map((one) => one.properties.headers),
    };
  }

  async function publishing(route, options = {}) {
    const witness = await peer();
    const queue = await witness.declareQueue();
    const booted = await boot({ ...options, outgoing: { out: { to: queue, ...route } } });
    const publish = (body, call) => booted.broker.publish('out', body, call);
    return { ...booted, witness, queue, publish, arrived: () => witness.drain(queue) };
  }

  it('gives a handler every property, the raw bytes and scratch space', async () => {
    let seen;
    const scratch = (message, next) => ((message.assigns.tenant = 'acme'), next());
    const { send, queue } = await consuming((_body, message) => void (seen = message), {
      pipeThrough: [scratch],
    });
    const properties = {
      ...{ contentType: 'application/json', contentEncoding: 'gzip', headers: { a: 1 }, deliveryMode: 2 },
      ...{ priority: 3, correlationId: 'c', replyTo: 'r', expiration: '60000', messageId: 'm' },
      ...{ timestamp: 1_700_000_000, type: 't', appId: 'a' },
    };

    await send(gzipSync('{"id":1}'), properties);

    await until(() => seen);
    expect(seen).toBeInstanceOf(amqp.Message);
    expect(seen).toMatchObject({ ...properties, body: { id: 1 }, queue, exchange: '', routingKey: queue });
    expect(seen).toMatchObject({ redelivered: false, attempt: 1, status: 'ack' });
    expect([seen.raw, seen.assigns, seen.signal.aborted]).toEqual([
      gzipSync('{"id":1}'),
      { tenant: 'acme' },
      false,
    ]);
  });

  it('runs functions, named pipelines and injected classes, the first outermost, in both directions', async () => {
    const trail = [];
    @Injectable()
    class Provided {
      constructor(@Inject('name') readonly name) {}
      call(message, next) {
        return tracing(trail, this.name)(message, next);
      }
    }
    class Unlisted {
      constructor(@Inject(amqp.Broker) readonly broker) {}
      call(message, next) {
        return tracing(trail, this.broker.constructor.name)(message, next);
      }
    }
    const pipeThrough = [tracing(trail, 'a'), 'outer', Unlisted];
    const pipelines = { outer: ['inner', Provided], inner: [tracing(trail, 'b')] };
    const providers = [Provided, { provide: 'name', useValue: 'injected' }];
    const app = await consuming(() => trail.push('handler'), { pipeThrough }, { pipelines }, { providers });
    const [into, outOf] = [
      ['a in', 'b in', 'injected in', 'Broker in'],
      ['Broker out', 'injected out', 'b out', 'a out'],
    ];

    await app.send();
    await app.counted('acked');
    expect(trail.splice(0)).toEqual([...into, 'handler', ...outOf]);

    await app.broker.publish(await app.witness.declareQueue(), {}, { pipeThrough });
    expect(trail).toEqual([...into, ...outOf]);
  });

  it('settles once, with the status that the outermost plug leaves', async () => {
    const decide = (message, status) => message[status](...(status === 'park' ? ['By choice'] : []));
    const overrule = async (message, next) => {
      await next().catch(() => {});
      decide(message, message.attempt > 1 || message.redelivered ? 'ack' : message.body.outer);
    };
    const app = await consuming(
      ({ inner }, message) => (inner === 'throw' ? fail() : decide(message, inner)),
      {
        pipeThrough: [overrule],
        retry: { delay: 10 },
      },
    );
    const statuses = ['ack', 'requeue', 'reject', 'retry', 'park'];

    for (const outer of statuses)
      for (const inner of [...statuses, 'throw']) await app.send({ inner, outer });

    await app.counted('acked', 18);
    await app.counted('parked', 6);
    expect(app.subscription.counts).toEqual({
      ...{ received: 42, acked: 18, requeued: 6, rejected: 6, retried: 6, parked: 6, pending: 0 },
      ...{ duplicates: 0, expired: 0 },
    });
    expect((await app.parked(6)).map((headers) => headers['error-message'])).toEqual(
      Array(6).fill('By choice'),
    );
  });

  it('ends the pipeline at a plug that does not call next', async () => {
    const seen = [];
    const onlyEven = (message, next) => (message.body % 2 ? undefined : next());
    const app = await consuming((body) => seen.push(body), { pipeThrough: [onlyEven] });
    for (const number of [1, 2]) await app.send(number);
    for (const number of [3, 4]) await app.broker.publish(app.queue, number, { pipeThrough: [onlyEven] });
    await until(() => seen.length === 2 && app.subscription.counts.acked === 3);
    expect(seen).toEqual([2, 4]);
  });

  const careless = {
    'does not return next()': (_message, next) => void next(),
    'does not await next()': async (_message, next) => void next(),
    'awaits something else': async (_message, next) => void (next(), await tick()),
    'calls next twice and awaits neither': (_message, next) => void (next(), next()),
    'awaits only its second next()': async (_message, next) => void (next(), await next()),
  };
  it.each(Object.keys(careless))('loses no failure when a plug %s', async (name) => {
    const release = deferred();
    const started = new Set();
    const pipeThrough = [careless[name]];
    const app = await consuming(
      (body) => {
        if (started.has(body)) return;
        started.add(body);
        return body === 1 ? fail() : release.promise.then(fail);
      },
      { pipeThrough },
    );

    await app.send(2);
    await app.send(1);
    await app.counted('parked');
    expect(app.subscription.counts).toMatchObject({ acked: 0, pending: 1 });
    release.resolve();

    expect((await app.parked(2)).map((headers) => headers['error-message'])).toEqual(
      Array(2).fill('Out of stock'),
    );
    await expect(app.broker.publish(app.witness.queueName(), {}, { pipeThrough })).rejects.toMatchObject({
      code: 'UNROUTABLE',
    });
  });

  it('says so when a plug calls next after it has returned', async () => {
    const later = deferred();
    const lookUp = (_message, next) => void later.promise.then(next);
    const app = await consuming(fail, { pipeThrough: [lookUp] });
    await app.send({}, { messageId: 'm1' });
    await app.counted('acked');
    later.resolve();
    await until(() => app.logs.some((line) => /^error: Message "m1".*failed.*Out of stock/.test(line)));
    expect(app.logs).toContainEqual(
      expect.stringMatching(/^error: .*plug lookUp called next.*return a promise/),
    );
  });

  it('runs the rest again, on the same body, for a plug that calls next twice', async () => {
    const seen = [];
    const again = (_message, next) => next().catch(() => next());
    const app = await consuming((body) => seen.push(body) === 1 && fail(), {
      basePipeline: [again, decode(), parse(), validate()],
      schema: z.number().transform((euros) => euros * 100),
    });
    await app.send(gzipSync('2'), { contentEncoding: 'gzip' });
    await app.counted('acked');
    expect(seen).toEqual([200, 200]);

    const twice = async (_message, next) => void (await next(), await next());
    const out = await publishing({ basePipeline: [format(), twice, encode()] });
    await out.publish({ id: 1 });
    expect((await out.arrived()).map(json)).toEqual([{ id: 1 }, { id: 1 }]);
  });

  it("puts the route's plugs where basePipeline has 'pipeThrough', and else next to the user's code", async () => {
    const seen = [];
    const look = (message, next) => (seen.push(message.body), next());
    for (const basePipeline of [[decode(), 'pipeThrough', parse()], [parse()], []]) {
      const app = await consuming(() => {}, { basePipeline, pipeThrough: [look] });
      await app.send([1]);
      await app.counted('acked');
    }
    expect(seen.splice(0)).toEqual([Buffer.from('[1]'), [1], Buffer.from('[1]')]);

    const out = await publishing({ pipeThrough: [look] });
    await out.publish([1], { basePipeline: [stamp(), format(), 'pipeThrough'] });
    await out.publish([1], { basePipeline: [format()] });
    await expect(out.publish([1], { basePipeline: [] })).rejects.toThrow('Put format() in basePipeline');
    expect(seen).toEqual(['[1]', [1], [1]]);
    expect((await out.arrived()).map(({ properties }) => typeof properties.messageId)).toEqual([
      'string',
      'undefined',
    ]);
  });

  it('parks a failure even when basePipeline has no errorQueue()', async () => {
    const app = await consuming(fail, { basePipeline: [], retry: { delay: 10 } });
    await app.send();
    expect(await app.parked()).toMatchObject([{ 'error-message': 'Out of stock', 'retry-attempt': 1 }]);
  });

  it('retry() waits longer each time, and an outer plug sees what errorQueue() decided', async () => {
    const statuses = [];
    const watch = async (message, next) => (
      await next(),
      void statuses.push([message.attempt, message.status])
    );
    const app = await consuming(fail, {
      retry: { delay: 10, factor: 2, attempts: 2 },
      basePipeline: [watch, errorQueue(), retry({ attempts: 4, maxDelay: 30 })],
    });
    await app.send();
    expect(await app.parked()).toMatchObject([{ 'retry-attempt': 4 }]);
    expect(statuses).toEqual([
      [1, 'retry'],
      [2, 'retry'],
      [3, 'retry'],
      [4, 'park'],
    ]);
    expect(app.events.filter(({ type }) => type === 'retried').map(({ delay }) => delay)).toEqual([
      10, 20, 30,
    ]);
  });

  it('retry() leaves out permanent errors and those that `when` refuses, and takes a delay from the handler', async () => {
    const handlers = {
      permanent: () => Promise.reject(new PermanentError('permanent')),
      refused: () => Promise.reject(new RangeError('refused')),
      asked: (message) => message.retry(123),
    };
    const app = await consuming((kind, message) => handlers[kind](message), {
      retry: { attempts: 2, delay: 10, when: (error) => !(error instanceof RangeError) },
    });
    for (const [index, kind] of Object.keys(handlers).entries()) {
      await app.send(kind);
      await app.counted('parked', index + 1);
    }
    expect(await app.parked(3)).toMatchObject([
      { 'error-message': 'permanent', 'retry-attempt': 1 },
      { 'error-message': 'refused', 'retry-attempt': 1 },
      { 'error-message': expect.stringContaining('last of 2 attempts'), 'retry-attempt': 2 },
    ]);
    expect(app.events.filter(({ type }) => type === 'retried')).toMatchObject([{ delay: 130 }]);
  });

  it.each([
    ['ackOnError()', ackOnError(), 'acked', { received: 1 }, /dropped/],
    ['nackOnError()', nackOnError(), 'requeued', { parked: 0, retried: 0 }, /is requeued/],
    [
      'nackOnError({ requeue: false })',
      nackOnError({ requeue: false }),
      'rejected',
      { received: 1 },
      /rejected/,
    ],
    ['requeueOnce()', requeueOnce(), 'parked', { received: 2, requeued: 1 }, /requeued once/],
  ])('%s decides a failure, and logs it', async (_name, plug, outcome, counts, line) => {
    const app = await consuming(async () => fail(), { pipeThrough: [plug], retry: { delay: 10 } });
    await app.send();
    await app.counted(outcome);
    expect(app.subscription.counts).toMatchObject({ retried: 0, ...counts });
    expect(app.logs.find((one) => line.test(one))).toMatch(/^warn: .*Out of stock/);
  });

  it('logIncoming() and logOutgoing() write one safe line each, without the body', async () => {
    const app = await consuming((body) => body.bad && fail(), { pipeThrough: [logIncoming()] });
    const pipeThrough = [logOutgoing()];
    app.logs.length = 0;
    await app.broker.publish(app.queue, { card: 'secret' }, { pipeThrough, messageId: 'a\nb' });
    await app.send({ bad: true, card: 'secret' });
    await app.counted('parked');
    await expect(app.broker.publish('nowhere.at.all', {}, { pipeThrough })).rejects.toThrow();
    for (const line of [
      /^log: Message "a\\nb" .* was published to .* in [\d.]+ ms$/,
      /^log: Message "a\\nb" .* was handled \(ack, attempt 1\) in [\d.]+ ms$/,
      /^warn: A message .* failed after [\d.]+ ms: Out of stock$/,
      /^warn: .* on route "nowhere.at.all" failed after/,
    ]) {
      expect(app.logs.filter((one) => line.test(one))).toHaveLength(1);
    }
    expect(app.logs.join()).not.toContain('secret');
  });

  it('putHeaders() takes a table or a function, and a parked copy keeps the headers as received', async () => {
    const pipeThrough = [
      putHeaders({ fixed: 1 }),
      putHeaders(({ body }) => ({ id: body.id })),
      putHeaders(async () => ({ token: 't' })),
    ];
    const given = { own: true };
    const out = await publishing({ pipeThrough });
    await out.publish({ id: 7 }, { headers: given });
    expect((await out.arrived())[0].properties.headers).toEqual({ own: true, fixed: 1, id: 7, token: 't' });
    expect(given).toEqual({ own: true });

    const app = await consuming((_body, message) => message.park(message.headers.token), { pipeThrough });
    await app.send({ id: 7 }, { headers: { token: 'old' } });
    expect(await app.parked()).toMatchObject([{ 'error-message': 't', token: 'old' }]);
  });

  it('stamp() sets what is missing, and nothing else', async () => {
    const out = await publishing({}, { appName: 'billing' });
    const before = Math.floor(Date.now() / 1000);
    await Promise.all([out.publish(1), out.publish(2)]);
    await out.publish(3, { messageId: 'm', appId: 'other', timestamp: new Date(5000) });
    const [first, second, own] = (await out.arrived()).map(({ properties }) => properties);
    expect(first).toMatchObject({ appId: 'billing', messageId: expect.stringMatching(/^[\da-f-]{36}$/) });
    expect(first.timestamp).toBeGreaterThanOrEqual(before);
    expect(first.timestamp).toBeLessThanOrEqual(Date.now() / 1000);
    expect(first.correlationId).toBeUndefined();
    expect(second.messageId).not.toBe(first.messageId);
    expect(own).toMatchObject({ messageId: 'm', appId: 'other', timestamp: 5 });
  });

  it("hands each handler's correlation id to its own publishes, and to no others", async () => {
    const target = await (await peer()).declareQueue();
    const allRunning = deferred();
    const audit = async (message, next) => (await app.broker.publish(target, `plug ${message.body}`), next());
    let running = 0;
    const app = await consuming(
      async (name) => {
        running++;
        await allRunning.promise;
        await app.broker.publish(target, name, name === 'own' ? { correlationId: 'chosen' } : undefined);
      },
      { pipeThrough: [audit] },
    );
    const ids = { a: 'id-a', none: undefined, b: 'id-b', own: 'id-own' };
    for (const [name, correlationId] of Object.entries(ids)) await app.send(name, { correlationId });
    await until(() => running === 4);
    await app.broker.publish(target, 'outside');
    allRunning.resolve();

    const arrived = await app.witness.take(target, 9);
    expect(Object.fromEntries(arrived.map((one) => [json(one), one.properties.correlationId]))).toEqual({
      ...{ a: 'id-a', b: 'id-b', own: 'chosen' },
      ...{ 'plug a': 'id-a', 'plug b': 'id-b', 'plug own': 'id-own' },
    });
  });

  it('keeps the order of a route when plugs finish in reverse, fail or are skipped', async () => {
    const gates = Array.from({ length: 12 }, deferred);
    const held = async ({ body }, next) => {
      await gates[body].promise;
      if (body === 4) fail();
      if (body !== 7) await next();
    };
    const out = await publishing({ pipeThrough: [held] });
    const results = Promise.allSettled(
      gates.map((_, n) => out.publish(n, n % 3 === 2 ? { pipeThrough: [] } : {})),
    );
    await out.broker.publish(out.queue, 'another route');
    for (const gate of gates.toReversed()) await (gate.resolve(), tick());

    expect((await results).findIndex(({ status }) => status === 'rejected')).toBe(4);
    expect((await out.arrived()).map(json)).toEqual(['another route', 0, 1, 2, 3, 5, 6, 8, 9, 10, 11]);
  });

  it('does not hold a route behind a publish that has timed out in a plug', async () => {
    const stuck = deferred();
    const out = await publishing({
      pipeThrough: [({ body }, next) => (body === 1 ? stuck.promise.then(next) : next())],
    });
    const [first, second] = [out.publish(1, { timeout: 50 }), out.publish(2)];
    await expect(first).rejects.toMatchObject({ code: 'PUBLISH_TIMEOUT' });
    await second;
    stuck.resolve();
    await out.publish(3);
    expect((await out.arrived()).map(json)).toEqual([2, 3]);
  });

  const positive = async (quantity) => (await tick(), quantity > 0);
  const zodLines = (quantity) =>
    z.object({ lines: z.array(z.object({ quantity })), currency: z.string().default('EUR') });
  const currency = v.optional(v.string(), 'EUR');
  const schemas = {
    Zod: zodLines(z.number().positive()),
    'async Zod': zodLines(z.number().refine(positive)),
    Valibot: v.object({
      lines: v.array(v.object({ quantity: v.pipe(v.number(), v.minValue(1)) })),
      currency,
    }),
    'async Valibot': v.objectAsync({
      lines: v.arrayAsync(v.objectAsync({ quantity: v.pipeAsync(v.number(), v.checkAsync(positive)) })),
      currency,
    }),
  };
  it.each(Object.keys(schemas))(
    'validates with %s in both directions, and passes on its output',
    async (name) => {
      const schema = schemas[name];
      const [good, bad] = [1, 0].map((quantity) => ({ lines: [{ quantity }] }));
      const seen = [];
      const app = await consuming((body) => seen.push(body), { schema, retry: { delay: 10 } });
      await app.send(bad);
      await app.send(good);
      expect(await app.parked()).toMatchObject([
        {
          'error-name': 'ValidationError',
          'error-message': expect.stringContaining('lines.0.quantity: '),
          'retry-attempt': 1,
        },
      ]);
      await app.counted('acked');
      expect(seen).toEqual([{ ...good, currency: 'EUR' }]);

      const target = await app.witness.declareQueue();
      for (const options of [{ schema }, { pipeThrough: [validate(schema)] }]) {
        await expect(app.broker.publish(target, bad, options)).rejects.toMatchObject({
          code: 'INVALID_MESSAGE',
          issues: [{ path: 'lines.0.quantity' }],
        });
        await app.broker.publish(target, good, options);
        expect((await app.witness.drain(target)).map(json)).toEqual([{ ...good, currency: 'EUR' }]);
      }
    },
  );
});
