import { getEventListeners } from 'node:events';
import { decode, encode } from '@msgpack/msgpack';
import { expect, it } from '@jest/globals';
import { Injectable, NotFoundException } from '@nestjs/common';
import {
  ClosedError,
  PermanentError,
  RemoteError,
  RequestError,
  Respond,
  TimeoutError,
} from 'nestjs-amqp-broker';
import { RpcException } from '@nestjs/microservices';
import { of } from 'rxjs';
import { z } from 'zod';
import { QUICK_RETRY, settled } from '../nest/setup.js';
import { describeBrokers } from '../support/app.js';
import { deferred, startProxy, until } from '../support/index.js';

const failure = (promise) =>
  promise.then(
    (value) => ({ resolvedWith: value }),
    (error) => error,
  );

describeBrokers('Request and reply', ({ boot, peer, url }) => {
  /** An app that answers on a new queue. */
  async function serve(answer, route = {}, options = {}) {
    const witness = await peer();
    const queue = witness.queueName();
    witness.trackQueues(`${queue}.retry.10`);
    @Injectable()
    class Server {
      @Respond(queue, route)
      answer(body, message) {
        return answer(body, message);
      }
    }
    return { ...(await boot(options, { providers: [Server] })), queue, witness };
  }

  /** An app whose requests the test answers by hand. */
  async function caller(options = {}) {
    const witness = await peer();
    const queue = await witness.declareQueue();
    const reply = ({ properties: { replyTo, correlationId } }, body, properties = {}) =>
      witness.send(replyTo, body, { correlationId, ...properties });
    return { ...(await boot(options)), queue, witness, reply };
  }

  it('matches thousands of calls that are in flight at once', async () => {
    const witness = await peer();
    const queue = await witness.declareQueue();
    const count = 2000;
    const all = deferred();
    let arrived = 0;
    const { broker } = await serve(
      async (number) => {
        if (++arrived === count) all.resolve();
        await all.promise;
        return -number;
      },
      { from: queue, prefetch: count },
    );
    const numbers = Array.from({ length: count }, (_, index) => index + 1);
    const { signal } = new AbortController();

    const replies = await Promise.all(
      numbers.map((n) => broker.request(queue, n, { signal, persistent: false })),
    );

    expect(replies).toEqual(numbers.map((number) => -number));
    expect(getEventListeners(signal, 'abort')).toEqual([]);
  });

  it('keeps falsy values and bytes, and replies with the last value of a series', async () => {
    const { broker, queue } = await serve((body) => (body === 'series' ? of(1, 2) : body));
    for (const value of [0, '', false, null, undefined, [], Buffer.from([0, 255])]) {
      expect(await broker.request(queue, value)).toEqual(value);
    }
    expect(await broker.request(queue, 'series')).toBe(2);
  });

  it("mirrors a request's persistence and content type, and adds the handler's headers", async () => {
    const serializers = { 'application/msgpack': { format: encode, parse: decode } };
    const { broker, queue, witness } = await serve(
      (body, message) => ((message.replyHeaders.version = 2), body === 'count' ? 1 : body),
      {},
      { serializers },
    );
    const replyTo = await witness.declareQueue();
    const ask = async (body, properties) => {
      await witness.send(queue, body, { replyTo, correlationId: 'c', ...properties });
      return (await witness.take(replyTo))[0];
    };

    const packed = await ask(encode({ id: 1 }), { contentType: 'application/msgpack', persistent: true });
    const text = await ask('hello', { contentType: 'text/plain' });
    const notText = await ask('count', { contentType: 'text/plain' });

    expect(decode(packed.content)).toEqual({ id: 1 });
    expect(packed.properties).toMatchObject({
      contentType: 'application/msgpack',
      correlationId: 'c',
      deliveryMode: 2,
      headers: { version: 2 },
    });
    expect([text.content.toString(), text.properties]).toMatchObject([
      'hello',
      { contentType: 'text/plain', deliveryMode: 1 },
    ]);
    expect(notText.properties.contentType).toBe('application/json');
    expect(
      await broker.request(queue, [1], { contentType: 'application/msgpack', contentEncoding: 'gzip' }),
    ).toEqual([1]);
  });

  it('takes both through the default pipelines, whose plugs cannot break the correlation', async () => {
    const log: string[] = [];
    const incoming = (message, next) => (log.push(`in ${message.body}`), next());
    const outgoing = (message, next) => (
      log.push(`out ${message.body}`),
      (message.correlationId = 'trace'),
      next()
    );
    const defaults = { incoming: { pipeThrough: [incoming] }, outgoing: { pipeThrough: [outgoing] } };
    const { broker, queue } = await serve(() => 'pong', {}, { defaults });

    expect(await broker.request(queue, 'ping')).toBe('pong');
    expect(log).toEqual(['out ping', 'in ping', 'out pong', 'in pong']);
  });

  it('rejects with the mistake in the pipeline for replies, and sends nothing', async () => {
    const { broker, queue, witness } = await caller({
      consume: false,
      defaults: { incoming: { pipeThrough: ['missing'] } },
    });
    await expect(broker.request(queue, 1)).rejects.toThrow('There is no pipeline "missing"');
    expect(await witness.depth(queue)).toBe(0);
  });

  it('sends whatever is thrown at once, without a stack, a retry or a parked copy', async () => {
    const thrown = [
      [
        Object.assign(new RangeError('Too big'), { code: 'E_BIG' }),
        { name: 'RangeError', message: 'Too big', code: 'E_BIG' },
      ],
      [
        new NotFoundException('No such cart'),
        { name: 'NotFoundException', message: 'No such cart', code: 404 },
      ],
      [new RpcException({ message: 'Gone', code: 410 }), { name: 'Error', message: 'Gone', code: 410 }],
      ['Just text', { name: 'Error', message: 'Just text' }],
      [
        { message: 'Sold out', code: 409, cause: new Error() },
        { name: 'Error', message: 'Sold out', code: 409 },
      ],
      [{ cause: new Error() }, { name: 'Error', message: 'The handler of the request failed.' }],
    ] as [unknown, { name: string; message: string; code?: unknown }][];
    const defaults = { incoming: { retry: QUICK_RETRY } };
    const { broker, queue, events, logs } = await serve(
      (index) => Promise.reject(thrown[index]![0]),
      {},
      { defaults },
    );

    for (const [index, [, { name, message, code }]] of thrown.entries()) {
      const error = await failure(broker.request(queue, index));
      expect(error).toBeInstanceOf(RemoteError);
      expect(error).toMatchObject({ code: 'REMOTE_ERROR', message, remoteName: name, remoteCode: code });
      expect(error.body).toEqual({ status: 'error', name, message, code });
    }

    await settled(events, thrown.length);
    expect(broker.subscription(queue).counts).toMatchObject({ received: 6, acked: 6, retried: 0, parked: 0 });
    expect(logs.join('\n')).toMatch(/warn: .*its caller has been told.*Too big/);
  });

  it('does not take a result that looks like an error for one', async () => {
    const { broker, queue } = await serve((body) => body);
    expect(await broker.request(queue, { status: 'error', err: 1 })).toEqual({ status: 'error', err: 1 });
  });

  it.each([
    ['is invalid', { schema: z.string() }, () => 1, 'INVALID_MESSAGE', 'parked'],
    ['fails for good', {}, () => Promise.reject(new PermanentError('Never')), 'PERMANENT_FAILURE', 'parked'],
    ['is rejected', {}, (_, message) => message.reject(), undefined, 'rejected'],
    ['has a result that cannot be written', {}, () => new Map([[1, 1]]), 'ENCODE_FAILED', 'acked'],
    ['runs out of time', { timeout: 10 }, () => new Promise(() => {}), 'HANDLER_TIMEOUT', 'acked'],
  ])('tells the caller of a request that %s', async (_, route, answer, remoteCode, outcome) => {
    const { broker, queue } = await serve(answer, route, { shutdownTimeout: 100 });
    expect(await failure(broker.request(queue, 1))).toMatchObject({ code: 'REMOTE_ERROR', remoteCode });
    await until(() => broker.subscription(queue).counts[outcome] === 1);
  });

  it('retries a job whose route asks for it, and replies once, at the end', async () => {
    const { broker, queue, witness } = await serve(
      (needed, { attempt }) => (attempt < needed ? Promise.reject(new Error(`Attempt ${attempt}`)) : attempt),
      { retry: QUICK_RETRY },
    );
    expect(await broker.request(queue, 2)).toBe(2);
    await expect(broker.request(queue, 3)).rejects.toThrow('Attempt 2');
    expect(await witness.take(`${queue}.error`)).toHaveLength(1);
  });

  it('parks a failure that nobody waits for, and carries on when a reply queue has gone', async () => {
    const { queue, witness, events, logs } = await serve((fails) =>
      fails ? Promise.reject(new Error('Broken')) : 1,
    );
    await witness.send(queue, true);
    await settled(events);
    await witness.send(queue, false, { replyTo: witness.queueName() });
    expect(await settled(events, 2)).toMatchObject([{ status: 'park' }, { status: 'ack' }]);
    expect(logs.join('\n')).toContain('its reply queue has gone');
  });

  it('rejects a request to no queue or no exchange, and no other', async () => {
    const answer = deferred();
    const { broker, queue, witness } = await serve(() => answer.promise);
    const other = broker.request(queue, 1);

    for (const options of [{}, { exchange: witness.exchangeName() }]) {
      const error = await failure(broker.request(witness.queueName(), 1, options));
      expect(error).toBeInstanceOf(RequestError);
      expect(error.code).toBe('NO_RESPONDER');
    }

    answer.resolve('fine');
    expect(await other).toBe('fine');
  });

  it("sends the call's, the route's or the default timeout as the expiration", async () => {
    const { broker, queue } = await serve(
      (_, message) => message.expiration,
      {},
      { request: { timeout: 40_000 } },
    );
    const routed = await boot({ outgoing: { slow: { to: queue, timeout: 50_000 } } });

    expect(await routed.broker.request(queue, 1)).toBe('30000');
    expect(await broker.request(queue, 1)).toBe('40000');
    expect(await routed.broker.request('slow', 1)).toBe('50000');
    expect(await routed.broker.request('slow', 1, { timeout: 60_000 })).toBe('60000');
  });

  it('times out or aborts, and a late, duplicate or undecodable reply harms no other call', async () => {
    const { broker, queue, witness, reply } = await caller();
    const aborter = new AbortController();
    const ask = (options = {}) => failure(broker.request(queue, {}, options));
    const [aborted, doubled, garbled, healthy] = [ask({ signal: aborter.signal }), ask(), ask(), ask()];
    const requests = await witness.take(queue, 4);

    const timedOut = await ask({ timeout: 20, expiration: 60_000 });
    expect(timedOut).toBeInstanceOf(TimeoutError);
    expect(timedOut.code).toBe('REQUEST_TIMEOUT');
    aborter.abort('Enough');
    expect(await aborted).toMatchObject({ code: 'REQUEST_ABORTED', cause: 'Enough' });
    expect(await ask({ signal: aborter.signal })).toMatchObject({ code: 'REQUEST_ABORTED' });

    const [late, ...unsent] = await witness.take(queue);
    await reply(late, 'late');
    await reply(requests[0], 'late');
    await reply(requests[1], 1);
    await reply(requests[1], 2);
    await reply(requests[2], '{"id":', { contentType: 'application/json' });
    await reply(requests[3], 'stray', { correlationId: undefined });
    await reply(requests[3], 3);

    expect(unsent).toEqual([]);
    expect(await Promise.all([doubled, garbled, healthy])).toMatchObject([
      { resolvedWith: 1 },
      { code: 'UNDECODABLE' },
      { resolvedWith: 3 },
    ]);
  });

  it('reads the replies to one call in order, however long a plug holds the first', async () => {
    const other = deferred();
    const hold = async (message, next) => {
      if (message.body.response) await other.promise;
      return next();
    };
    const { broker, queue, witness, reply } = await caller({
      defaults: { incoming: { pipeThrough: [hold] } },
    });
    const calls = [
      broker.request(queue, 1, { envelope: 'nest' }),
      broker.request(queue, 2).then(other.resolve),
    ];
    const [first, second] = await witness.take(queue, 2);

    await reply(first, { response: 'value' });
    await reply(first, { isDisposed: true });
    await reply(second, {});

    expect(await calls[0]).toBe('value');
  });

  it('rejects when the link is lost, and holds a new request until it is back', async () => {
    const proxy = await startProxy(await url());
    try {
      const { app, broker, queue, witness, reply } = await caller({ url: proxy.url, backoff: [10] });
      const interrupted = failure(broker.request(queue, 1));
      await witness.take(queue);

      proxy.refuse();
      proxy.cut();
      expect(await interrupted).toMatchObject({ code: 'REQUEST_INTERRUPTED' });
      const held = broker.request(queue, 2);
      expect(await failure(broker.request(queue, 3, { timeout: 20 }))).toMatchObject({
        code: 'REQUEST_TIMEOUT',
        message: expect.stringContaining('It was not sent'),
      });
      proxy.accept();

      const [request] = await witness.take(queue);
      await reply(request, `got ${request.content}`);
      expect(await held).toBe('got 2');
      expect(await witness.depth(queue)).toBe(0);
      await app.close();
    } finally {
      await proxy.close();
    }
  });

  it('rejects at shutdown, which a request that was never sent does not hold up', async () => {
    const proxy = await startProxy(await url());
    try {
      const connected = await caller();
      const away = await caller({ url: proxy.url, shutdownTimeout: 3_600_000 });
      proxy.refuse();
      proxy.cut();
      await until(() => away.events.some(({ type }) => type === 'disconnected'));
      const calls = [connected, away].map(({ broker, queue }) =>
        failure(broker.request(queue, 1, { timeout: 3_600_000 })),
      );
      await connected.witness.take(connected.queue);

      await Promise.all([connected.app.close(), away.app.close()]);

      calls.push(failure(connected.broker.request(connected.queue, 1)));
      for (const call of calls) expect(await call).toBeInstanceOf(ClosedError);
    } finally {
      await proxy.close();
    }
  });
});
