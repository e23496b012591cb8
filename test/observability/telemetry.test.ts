import { describe, expect, it } from '@jest/globals';
import { Injectable } from '@nestjs/common';
import { context, propagation, SpanKind, SpanStatusCode } from '@opentelemetry/api';
import { ackOnError, Publish, Respond, Subscribe } from 'nestjs-amqp-broker';
import { describeBrokers, useApps } from '../support/app.js';
import { deferred, describeRabbit, spawnFixture, until } from '../support/index.js';
import { idOf, linksOf, parentOf, traceOf, useSdk } from './sdk.js';

const sdk = useSdk();
const { spans, counts, inSpan } = sdk;
const telemetry = true;
const FOREIGN = { trace: '4bf92f3577b34da6a3ce929d0e0e4736', span: '00f067aa0ba902b7' };
const traceparent = `00-${FOREIGN.trace}-${FOREIGN.span}-01`;
const total = async (name) => (await counts(name)).reduce((sum, { count }) => sum + count, 0);

describeBrokers('Telemetry', ({ boot, peer, url }) => {
  /** An app with one subscription on a queue of its own. */
  async function consume(handler, route = {}, options = {}) {
    const witness = await peer();
    const queue = witness.queueName();
    witness.trackQueues(`${queue}.retry.10`);
    const { broker } = await boot({ telemetry, ...options });
    await broker.subscribe(queue, handler, route);
    return { broker, queue, witness };
  }

  it('names the route, and not a partition or its router', async () => {
    const route = { orderBy: ({ body }) => body, partitions: 2 };
    const { broker, queue, witness } = await consume(() => {}, route);
    witness.trackQueues(`${queue}.partition.0`, `${queue}.partition.1`);
    for (const key of [1, 2, 3, 4]) await broker.publish(queue, key);

    await until(async () => (await total('messaging.client.consumed.messages')) === 4);
    const recorded = JSON.stringify(await counts('messaging.client.consumed.messages'));
    expect(recorded).toContain(queue);
    expect(recorded).not.toContain('partition');
  });

  it('makes one trace of a publish, its handler and the result, by the conventions', async () => {
    const witness = await peer();
    const [shop, orders, invoices] = [
      witness.exchangeName(),
      witness.queueName(),
      await witness.declareQueue(),
    ];
    @Injectable()
    class Billing {
      @Subscribe(orders, { exchange: shop, routingKey: 'order.*' })
      @Publish(invoices)
      invoice() {
        return inSpan('query', () => ({ tenant: propagation.getActiveBaggage()?.getEntry('tenant')?.value }));
      }
    }
    const outgoing = { placed: { exchange: shop, to: 'order.placed' } };
    const { broker } = await boot({ telemetry, outgoing }, { providers: [Billing] });
    const baggage = propagation.createBaggage({ tenant: { value: 'acme' } });

    const message = await context.with(propagation.setBaggage(context.active(), baggage), () =>
      inSpan('checkout', () => broker.publish('placed', { id: 7 }, { correlationId: 'cart-1' })),
    );

    const names = [
      'checkout',
      `send ${shop}:order.placed`,
      `process ${shop}:{key}:${orders}`,
      'query',
      `send ${invoices}`,
    ];
    const [checkout, send, process, query, result] = (
      await Promise.all(names.map((name) => spans(name)))
    ).flat();
    expect([send, process, query, result].map(parentOf)).toEqual(
      [checkout, send, process, process].map(idOf),
    );
    expect([send.kind, process.kind]).toEqual([SpanKind.PRODUCER, SpanKind.CONSUMER]);
    expect(linksOf(process)).toEqual([idOf(send)]);
    expect(process.status.code).toBe(SpanStatusCode.UNSET);
    const common = {
      'messaging.system': 'rabbitmq',
      'messaging.rabbitmq.destination.routing_key': 'order.placed',
      'messaging.message.id': message.messageId,
      'messaging.message.conversation_id': 'cart-1',
      'messaging.message.body.size': 8,
      'server.address': new URL(await url()).hostname,
      'server.port': Number(new URL(await url()).port),
    };
    expect(send.attributes).toEqual({
      ...common,
      'messaging.operation.name': 'send',
      'messaging.operation.type': 'send',
      'messaging.destination.name': `${shop}:order.placed`,
      'amqp.route': 'placed',
    });
    expect(process.attributes).toEqual({
      ...common,
      'messaging.operation.name': 'process',
      'messaging.operation.type': 'process',
      'messaging.destination.name': `${shop}:order.placed:${orders}`,
      'messaging.destination.template': `${shop}:{key}:${orders}`,
      'messaging.destination.subscription.name': orders,
      'messaging.rabbitmq.message.delivery_tag': 1,
      'amqp.route': orders,
      'amqp.attempt': 1,
      'amqp.status': 'ack',
    });
    const [invoice] = await witness.take(invoices);
    expect(JSON.parse(invoice.content)).toEqual({ tenant: 'acme' });
    expect(invoice.properties.headers.traceparent).toBe(`00-${traceOf(checkout)}-${idOf(result)}-01`);
    expect(await total('messaging.client.sent.messages')).toBe(2);
    expect(await total('messaging.client.operation.duration')).toBe(2);
    expect(await total('messaging.client.consumed.messages')).toBe(1);
    const { descriptor, dataPoints } = await sdk.metric('messaging.process.duration');
    expect(descriptor.unit).toBe('s');
    expect(dataPoints[0].value.buckets.boundaries[0]).toBe(0.005);
    expect(dataPoints[0].value.sum).toBeCloseTo(process.duration[0] + process.duration[1] / 1e9, 0);
  });

  it('keeps retries and a replay in the trace, and counts what is retried and parked', async () => {
    let mended = false;
    const handler = () => (mended ? undefined : Promise.reject(new RangeError('Out of stock')));
    const { broker, queue } = await consume(handler, { retry: { attempts: 3, delay: 10, factor: 1 } });

    await broker.publish(queue, {});
    await until(() => broker.subscription(queue).counts.parked === 1);
    mended = true;
    await inSpan('operator', () => broker.queue(queue).errors.replay());

    const runs = await spans(`process ${queue}`, 4);
    const sends = await spans(`send ${queue}`);
    expect(runs.map(parentOf)).toEqual(Array(4).fill(idOf(sends[0])));
    expect(runs.map(({ attributes: a }) => [a['amqp.attempt'], a['amqp.status'], a['error.type']])).toEqual([
      [1, 'retry', 'RangeError'],
      [2, 'retry', 'RangeError'],
      [3, 'park', 'RangeError'],
      [1, 'ack', undefined],
    ]);
    expect(runs[0].status).toEqual({ code: SpanStatusCode.ERROR, message: 'Out of stock' });
    expect(runs[0].events[0].attributes['exception.stacktrace']).toContain('RangeError: Out of stock');
    const series = { 'messaging.destination.subscription.name': queue };
    expect(await counts('amqp.retried.messages')).toMatchObject([{ ...series, count: 2 }]);
    expect(await counts('amqp.parked.messages')).toMatchObject([{ ...series, count: 1 }]);
    expect(await total('messaging.client.consumed.messages')).toBe(4);
    expect(await total('messaging.client.sent.messages')).toBe(1);
  });

  it.each([
    ['a text given to park()', (_, message) => message.park('Not today'), {}, 'park', '_OTHER'],
    ['a thrown undefined', () => Promise.reject(undefined), { retry: false }, 'park', '_OTHER'],
    [
      'an error that a plug drops',
      () => JSON.parse('{'),
      { pipeThrough: [ackOnError()] },
      'ack',
      'SyntaxError',
    ],
    ['an error that no plug catches', () => JSON.parse('{'), { basePipeline: [] }, 'park', 'SyntaxError'],
    ['a timeout', () => new Promise(() => {}), { timeout: 10, retry: false }, 'park', 'HANDLER_TIMEOUT'],
    ['reject(), which is no error', (_, message) => message.reject(), {}, 'reject', undefined],
  ])('reports %s', async (_, handler, route, status, type) => {
    const { broker, queue } = await consume(handler, route);
    await broker.publish(queue, {});
    const [{ attributes, status: spanStatus }] = await spans(`process ${queue}`);
    expect([attributes['amqp.status'], attributes['error.type']]).toEqual([status, type]);
    expect(spanStatus.code).toBe(type ? SpanStatusCode.ERROR : SpanStatusCode.UNSET);
    expect((await counts('messaging.process.duration')).map((one) => one['error.type'])).toEqual([type]);
  });

  it('counts a message whose expiration passes before its retry', async () => {
    const { broker, queue } = await consume((_, message) => message.retry(3_600_000));
    expect(await counts('amqp.expired.messages')).toMatchObject([{ count: 0 }]);

    await broker.publish(queue, 1, { expiration: 600_000 });

    await until(() => broker.subscription(queue).counts.parked === 1);
    expect(await total('amqp.expired.messages')).toBe(1);
  });

  it('has a span for a message that is parked before its pipeline', async () => {
    const { broker, queue } = await consume(() => {}, {}, { limits: { incomingBody: 4 } });
    await broker.publish(queue, { too: 'large' });
    const [process] = await spans(`process ${queue}`);
    expect(parentOf(process)).toBe(idOf((await spans(`send ${queue}`))[0]));
    expect(process.attributes).toMatchObject({ 'amqp.status': 'park', 'error.type': 'LIMIT_EXCEEDED' });
    expect(await counts('amqp.parked.messages')).toMatchObject([{ count: 1 }]);
  });

  it.each([
    ['concurrency', { concurrency: 1 }],
    ['orderBy', { orderBy: () => 'one line' }],
    ['rateLimit', { rateLimit: { limit: 1, interval: 20 } }],
  ])('gives each handler its own span after a wait for %s', async (_, route) => {
    const gate = deferred();
    const { broker, queue } = await consume((id) => inSpan(`work ${id}`, () => gate.promise), route);
    for (const id of [1, 2, 3]) await broker.publish(queue, id, { messageId: String(id) });
    await until(() => broker.subscription(queue).counts.received === 3);
    gate.resolve();

    const runs = await spans(`process ${queue}`, 3);

    for (const run of runs) {
      const [work] = await spans(`work ${run.attributes['messaging.message.id']}`);
      expect(parentOf(work)).toBe(idOf(run));
    }
    expect(new Set(runs.map(traceOf)).size).toBe(3);
  });

  it('gives a batch a trace of its own, linked with each of its messages', async () => {
    const handler = async (_, messages) => {
      await inSpan('insert');
      messages[0].ack();
      throw new TypeError('Bad row');
    };
    const { broker, queue } = await consume(handler, { batch: { size: 3, wait: 600_000 }, retry: false });
    for (const id of [1, 2, 3]) await broker.publish(queue, id);

    const [batch, ...members] = await spans(`process ${queue}`, 4);

    const sends = await spans(`send ${queue}`, 3);
    expect(batch.attributes).toMatchObject({ 'messaging.batch.message_count': 3, 'error.type': 'TypeError' });
    expect(parentOf(batch)).toBeUndefined();
    expect(linksOf(batch)).toEqual(sends.map(idOf));
    expect(batch.links[0].attributes['messaging.message.id']).toBe(
      sends[0].attributes['messaging.message.id'],
    );
    expect(parentOf((await spans('insert'))[0])).toBe(idOf(batch));
    const inOrder = sends.map((send) => members.find((member) => parentOf(member) === idOf(send)));
    expect(inOrder.map(linksOf)).toEqual(sends.map((send) => [idOf(send), idOf(batch)]));
    expect(inOrder.map(({ attributes }) => attributes['amqp.status'])).toEqual(['ack', 'park', 'park']);
    expect(await total('messaging.process.duration')).toBe(3);
  });

  it.each([
    ['its result', 2, undefined],
    ['an error', 3, 'REMOTE_ERROR'],
  ])('traces a request through to %s', async (_, number, errorType) => {
    const queue = (await peer()).queueName();
    @Injectable()
    class Calculator {
      @Respond(queue)
      halve(value) {
        if (value % 2) throw new RangeError('It is odd');
        return value / 2;
      }
    }
    // What is active while the app starts must not become the parent of anything later.
    const { broker } = await inSpan('start', () => boot({ telemetry }, { providers: [Calculator] }));

    const outcome = await inSpan('caller', () => broker.request(queue, number).catch((error) => error.code));

    expect(outcome).toBe(errorType ?? 1);
    const names = ['caller', `request ${queue}`, `send ${queue}`, `process ${queue}`, 'send {key}'];
    const chain = (await Promise.all(names.map((name) => spans(name)))).flat();
    expect(chain.slice(1).map(parentOf)).toEqual(chain.slice(0, -1).map(idOf));
    expect([chain[1].kind, chain[1].attributes['error.type']]).toEqual([SpanKind.CLIENT, errorType]);
    expect(chain[4].attributes['messaging.destination.anonymous']).toBe(true);
    expect(JSON.stringify(await counts('messaging.client.operation.duration'))).not.toContain('reply-to');
  });

  it('reports a request that gets no reply, and a publish that reaches no queue', async () => {
    const witness = await peer();
    const [silent, missing] = [await witness.declareQueue(), witness.queueName()];
    const { broker } = await boot({ telemetry });

    await expect(broker.request(silent, {}, { timeout: 50 })).rejects.toMatchObject({
      code: 'REQUEST_TIMEOUT',
    });
    await expect(broker.publish(missing, {})).rejects.toMatchObject({ code: 'UNROUTABLE' });

    expect((await spans(`request ${silent}`))[0].attributes['error.type']).toBe('REQUEST_TIMEOUT');
    expect((await spans(`send ${missing}`))[0].status.code).toBe(SpanStatusCode.ERROR);
    expect(await counts('messaging.client.sent.messages')).toContainEqual(
      expect.objectContaining({
        'messaging.destination.name': missing,
        'error.type': 'UNROUTABLE',
        count: 1,
      }),
    );
  });

  it('counts only the messages of a transaction that was committed', async () => {
    const { broker, queue } = await consume(() => {});
    const undone = broker.transaction(async () => {
      await broker.publish(queue, 1);
      throw new Error('Changed my mind');
    });
    await expect(undone).rejects.toThrow('Changed my mind');
    await broker.transaction(() => broker.publish(queue, 2));
    expect(await total('messaging.client.sent.messages')).toBe(1);
  });

  it('keeps changing routing keys and generated queue names out of span names and metrics', async () => {
    const witness = await peer();
    const [exchange, route] = [witness.exchangeName(), witness.queueName()];
    const outgoing = { seen: { exchange, to: ({ body }) => `user.${body}` } };
    const { broker } = await boot({ telemetry, outgoing });
    await broker.subscribe(route, () => {}, { exchange, temporary: true });

    await broker.publish('seen', 1);
    await broker.publish('seen', 2);
    await broker.publish('seen', 3, { to: 'user.3' });

    await spans(`send ${exchange}:{key}`, 3);
    await spans(`process ${exchange}:{key}:{queue}`, 3);
    expect(await counts('messaging.client.sent.messages')).toMatchObject([{ count: 3 }]);
    const consumed = await counts('messaging.client.consumed.messages');
    expect(consumed).toMatchObject([{ 'messaging.destination.subscription.name': route, count: 3 }]);
    expect(JSON.stringify(consumed)).not.toContain('amq.gen');
  });

  it('reads a context that came as bytes, and starts a trace for one that is malformed', async () => {
    const { queue, witness } = await inSpan('start', () => consume(() => {}));
    for (const value of [Buffer.from(traceparent), 'nonsense', 7, { nested: true }, [traceparent], null]) {
      await witness.send(queue, {}, { headers: { traceparent: value, baggage: value } });
    }
    const runs = await spans(`process ${queue}`, 6);
    expect(runs.map(parentOf)).toEqual([FOREIGN.span, ...Array(5).fill(undefined)]);
    expect(runs.map(({ attributes }) => attributes['amqp.status'])).toEqual(Array(6).fill('ack'));
  });

  it('continues a trace that a publish names in its headers, also over a forward', async () => {
    const copies = await (await peer()).declareQueue();
    const { broker, queue } = await consume((body, { headers }) => broker.publish(copies, body, { headers }));
    const headers = { traceparent };

    await inSpan('relay', () => broker.publish(queue, {}, { headers }));

    const names = ['relay', `send ${queue}`, `process ${queue}`, `send ${copies}`];
    const [relay, send, process, forward] = (await Promise.all(names.map((name) => spans(name)))).flat();
    expect([send, process, forward].map(parentOf)).toEqual([FOREIGN.span, idOf(send), idOf(process)]);
    expect(linksOf(send)).toEqual([idOf(relay)]);
    expect(headers).toEqual({ traceparent });
  });

  it('works with no SDK, and begins to report when one starts', async () => {
    sdk.stop();
    const seen = [];
    const { broker, queue } = await consume((_, { headers }) => void seen.push(Object.keys(headers)));
    await broker.publish(queue, 1);
    await until(() => seen.length === 1);

    sdk.start();
    await broker.publish(queue, 2);

    await spans(`process ${queue}`);
    expect(seen).toEqual([[], ['traceparent']]);
    expect(await total('messaging.client.consumed.messages')).toBe(1);
  });

  it('records nothing and adds no header without the option', async () => {
    const { broker, queue } = await consume(() => {}, {}, { telemetry: undefined });
    const { headers } = await inSpan('caller', () => broker.publish(queue, {}));
    await until(() => broker.subscription(queue).counts.acked === 1);
    expect(headers).toEqual({});
    expect(sdk.finished().map(({ name }) => name)).toEqual(['caller']);
    expect(await counts('messaging.client.sent.messages')).toEqual([]);
  });
});

describeRabbit('Telemetry, with an instrumented amqplib', () => {
  const { boot, peer, url } = useApps();

  it("continues the producer's trace", async () => {
    const queue = (await peer()).queueName();
    const { broker } = await boot({ telemetry });
    await broker.subscribe(queue, () => {});

    const file = new URL('./amqplib-producer.fixture.ts', import.meta.url);
    const producer = spawnFixture(file, { BROKER_URL: url(), QUEUE: queue });

    const sent = JSON.parse(await producer.waitForLine('traceId'));
    const [process] = await spans(`process ${queue}`);
    expect(sent.scope).toBe('@opentelemetry/instrumentation-amqplib');
    expect([traceOf(process), parentOf(process)]).toEqual([sent.traceId, sent.spanId]);
    expect((await producer.exited).code).toBe(0);
  });
});

describe('The telemetry option', () => {
  const { boot } = useApps(() => 'memory://');

  it('loads nothing when it is off, and names the missing package when it is on', async () => {
    const app = spawnFixture(new URL('./without-api.fixture.ts', import.meta.url));
    await app.exited;
    expect(app.lines.slice(0, 2)).toEqual(['ran without telemetry', 'import ../observability/telemetry.js']);
    expect(app.lines.filter((line) => !line.startsWith('import ')).at(-1)).toMatch(
      /^ConfigError: telemetry: true needs .* npm install @opentelemetry\/api$/,
    );
  });

  it('must be a boolean', async () => {
    await expect(boot({ telemetry: 'yes' })).rejects.toThrow(/telemetry must be .*'yes'/);
  });
});
