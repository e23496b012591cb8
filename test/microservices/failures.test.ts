import { expect, it } from '@jest/globals';
import { Catch, Injectable, Scope, UseFilters, UseGuards } from '@nestjs/common';
import { EventPattern, MessagePattern, RpcException } from '@nestjs/microservices';
import { RpcExceptionsHandler } from '@nestjs/microservices/exceptions/rpc-exceptions-handler.js';
import { PermanentError } from 'nestjs-amqp-broker';
import { throwError } from 'rxjs';
import { startProxy, until } from '../support/index.js';
import { describeTransport, packetsOf, QUICK_RETRY } from './setup.js';

const nestsHandle = RpcExceptionsHandler.prototype.handle;

describeTransport('when a message fails', ({ server, client, peer, url, gate, logged, queue: newQueue }) => {
  /** A server with one handler, of the pattern `job`, and a client. */
  async function serve(handle, options = {}, decorators: any[] = [EventPattern('job')]) {
    const queue = await newQueue();
    const runs: unknown[] = [];
    const job = (data, context) => {
      runs.push(data);
      return handle(context.getChannelRef(), context.getMessage(), data);
    };
    const app = await server('ours', { queue, retry: QUICK_RETRY, ...options }, { job: [decorators, job] });
    const witness = await peer();
    return {
      ...(await client('ours', { queue })),
      app,
      queue,
      runs,
      parked: async (count = 1) =>
        (await witness.take(`${queue}.error`, count)).map(({ properties }) => properties.headers),
      /** How many messages are queued and parked after a clean shutdown. */
      async left() {
        await app.close();
        return [await witness.depth(queue), await witness.depth(`${queue}.error`).catch(() => 0)];
      },
    };
  }

  function outOfInk() {
    throw new RangeError('out of ink');
  }

  @Catch()
  class Masking {
    catch() {
      return throwError(() => ({ message: 'masked' }));
    }
  }

  @Injectable({ scope: Scope.REQUEST })
  class ScopedGuard {
    canActivate = outOfInk;
  }

  it.each([
    ['a request-scoped guard', {}, () => {}, [UseGuards(ScopedGuard)]],
    ['a handler', {}, outOfInk, []],
    ['a handler that was to ack', { noAck: false }, outOfInk, []],
    ['an Observable', {}, () => throwError(outOfInk), []],
    ['a handler behind a filter', {}, outOfInk, [UseFilters(new Masking())]],
    ['a guard', {}, () => {}, [UseGuards({ canActivate: outOfInk as any })]],
  ])('retries an event, and parks it with the real error of %s', async (_, options, handle, enhancers) => {
    const { emit, parked } = await serve(handle, options, [EventPattern('job'), ...enhancers]);
    await emit('job', 1);
    expect(await parked()).toMatchObject([
      {
        'error-name': 'RangeError',
        'error-message': 'out of ink',
        'error-stack': expect.stringContaining('outOfInk'),
      },
    ]);
    expect(logged(/runs again/)).toHaveLength(2);
  });

  it('parks at once after a PermanentError, and a message with no handler, no pattern or too many bytes', async () => {
    const { emit, parked, runs, queue } = await serve(() => Promise.reject(new PermanentError('never')), {
      maxMessageSize: 100,
    });
    await emit('job', 1);
    await emit('other', 2);
    await emit('job', 'x'.repeat(100));
    await (await peer()).send(queue, 'not a packet');
    expect((await parked(4)).map((headers) => headers['error-message']).sort()).toEqual([
      expect.stringMatching(/more than the 100 of maxMessageSize/),
      'No handler takes the pattern "other".',
      expect.stringMatching(/^The message has no pattern/),
      'never',
    ]);
    expect(runs).toEqual([1]);
  });

  it("logs an event's RpcException itself, and Nest does not log it again", async () => {
    const { emit, parked } = await serve(() => throwError(() => new RpcException('out of paper')));
    await emit('job', 1);
    await parked();

    expect(logged(/failed in AmqpServer.*out of paper/)).toHaveLength(1);
    expect(logged(/out of paper/).filter((line) => !line.includes('Attempt'))).toEqual([]);
  });

  it('warns once if Nest hides the error, and still parks the message', async () => {
    const { emit, parked } = await serve(outOfInk);
    const wrapped = RpcExceptionsHandler.prototype.handle;
    RpcExceptionsHandler.prototype.handle = nestsHandle;
    try {
      await emit('job', 1);
      expect((await parked())[0]['error-message']).toContain('Internal server error');
    } finally {
      RpcExceptionsHandler.prototype.handle = wrapped;
    }
    expect(logged(/hides the errors/)).toHaveLength(1);
  });

  it.each([true, false])(
    'answers a failed request once, and keeps nothing, with noAck: %s',
    async (noAck) => {
      const handle = (_, __, kind) =>
        kind === 'bug' ? outOfInk() : throwError(() => new RpcException('no'));
      const { send, runs, left } = await serve(handle, { noAck }, [MessagePattern('job')]);
      expect((await send('job', 'bug')).error.message).toBe('Internal server error');
      expect((await send('job', 'meant')).error.message).toBe('no');
      expect(await left()).toEqual([0, 0]);
      expect(runs).toEqual(['bug', 'meant']);
      expect(logged(/failed in AmqpServer/)).toEqual([expect.stringContaining('out of ink')]);
    },
  );

  it('tells a caller of a timeout, and of a reply that has no JSON form', async () => {
    const never = gate();
    const handle = (_, __, kind) => (kind === 'slow' ? never.promise : 1n);
    const { send, runs } = await serve(handle, { timeout: 200 }, [MessagePattern('job')]);
    expect((await send('job', 'slow')).error.message).toMatch(/200 ms/);
    expect((await send('job', 'odd')).error.message).toBe('Internal server error');
    await until(() => logged(/reply cannot be sent.*BigInt/).length);
    expect(runs).toEqual(['slow', 'odd']);
  });

  it.each([
    ['nack', (channel, message) => channel.nack(message), /asked for the message again/],
    ['late reject', (channel, message) => void setTimeout(() => channel.reject(message), 5), /asked for/],
    [
      'nack before a throw',
      (channel, message) => {
        channel.nack(message);
        outOfInk();
      },
      /out of ink/,
    ],
  ])('uses an attempt for each %s, so that it cannot loop', async (_, handle, error) => {
    const { emit, parked, runs } = await serve(handle, { noAck: false });
    await emit('job', 1);
    expect((await parked())[0]['error-message']).toMatch(error);
    expect(runs).toEqual([1, 1, 1]);
  });

  it('logs a throw after an ack and a second call, and settles nothing again', async () => {
    const work = gate();
    const handle = async (channel, message) => {
      channel.ack(message);
      await work.promise;
      channel.nack(message);
      outOfInk();
    };
    const { emit, runs, left } = await serve(handle, { noAck: false, prefetchCount: 1 });
    await Promise.all([emit('job', 1), emit('job', 2)]);
    await until(() => runs.length === 2);
    setTimeout(work.resolve, 50);
    expect(await left()).toEqual([0, 0]);
    expect(logged(/after it was settled.*out of ink/)).toHaveLength(1);
    expect(logged(/channel.nack\(\).*settled already/)).toHaveLength(1);
  });

  it('keeps to concurrency also when handlers ack first', async () => {
    let [running, most] = [0, 0];
    const handle = async (channel, message) => {
      channel.ack(message);
      most = Math.max(most, ++running);
      await new Promise((resolve) => setTimeout(resolve, 20));
      running--;
    };
    const { emit, runs } = await serve(handle, { noAck: false, concurrency: 2 });
    await Promise.all([1, 2, 3, 4, 5, 6].map((n) => emit('job', n)));
    await until(() => runs.length === 6);
    expect(most).toBeLessThanOrEqual(2);
  });

  it('gives the prefetched messages back at a shutdown, and names a handler that outlasts it after its ack', async () => {
    const work = gate();
    const handle = (channel, message) => {
      channel.ack(message);
      return work.promise;
    };
    const { emit, runs, app, queue } = await serve(handle, {
      noAck: false,
      concurrency: 1,
      gracePeriod: 1500,
    });
    for (const n of [1, 2, 3]) await emit('job', n);
    await until(async () => runs.length > 0 && (await (await peer()).depth(queue)) === 0);
    await app.close();
    expect(packetsOf(await (await peer()).take(queue, 2)).map(({ data }) => data)).toEqual([2, 3]);
    expect(runs).toEqual([1]);
    expect(logged(/^warn/)).toEqual([expect.stringMatching(/1 handler\(s\) .* still running/)]);
  });

  it('retries in place after a nack and after a throw', async () => {
    const handle = (channel, message) => {
      if (runs.length === 2) outOfInk();
      return runs.length === 1 ? channel.nack(message) : channel.ack(message);
    };
    const retry = { ...QUICK_RETRY, inPlace: true };
    const { emit, runs, left } = await serve(handle, { noAck: false, retry });
    await emit('job', 1);
    await until(() => runs.length === 3);
    expect(await left()).toEqual([0, 0]);
  });

  it('names a handler that never answers, and parks its message without running it again', async () => {
    const { emit, parked, runs } = await serve(() => {}, { noAck: false, timeout: 300, prefetchCount: 1 });
    await Promise.all([emit('job', 1), emit('job', 2)]);
    expect((await parked(2))[0]['error-message']).toMatch(/handler of "job" .* without calling ack/);
    expect(logged(/^warn: The handler of "job" .* without calling ack/)).toHaveLength(1);
    expect(runs).toEqual([1, 2]);
  });

  it('gives an unanswered message back at a shutdown', async () => {
    const { emit, runs, app, queue } = await serve(() => {}, { noAck: false, timeout: 2000 });
    await emit('job', 1);
    await until(() => runs.length);
    await app.close();
    expect(await (await peer()).take(queue)).toHaveLength(1);
  });

  it('opens the circuit breaker for failed events, and not for failed requests', async () => {
    const circuitBreaker = { failures: 1, cooldown: 50 };
    let down = true;
    const { emit, send, runs, left } = await serve(() => down && outOfInk(), { circuitBreaker });
    await send('job', 'request');
    expect(logged(/circuit breaker/)).toEqual([]);
    await emit('job', 'event');
    await until(() => runs.length > 1 + QUICK_RETRY.attempts);
    expect(logged(/circuit breaker has paused/).length).toBeGreaterThan(0);
    down = false;
    const failed = runs.length;
    await until(() => runs.length > failed);
    expect(await left()).toEqual([0, 0]);
  });

  it('runs a message again whose ack came after its connection was lost', async () => {
    const proxy = await startProxy(await url());
    const acks: (() => void)[] = [];
    const handle = (channel, message) => void acks.push(() => channel.ack(message));
    const { emit, app, queue } = await serve(handle, { noAck: false, urls: [proxy.url] });
    await emit('job', 1);
    await until(() => acks.length === 1);
    proxy.cut();
    await until(() => acks.length === 2);
    acks[0]();
    expect(logged(/channel.ack\(\).*lost channel/)).toHaveLength(1);
    acks[1]();
    await app.close();
    await proxy.close();
    expect(await (await peer()).depth(queue)).toBe(0);
  });

  it('rejects after an internal error with nackOnInternalError', async () => {
    const witness = await peer();
    const [queue, dead] = [await newQueue(), await witness.declareQueue()];
    const queueOptions = { deadLetterExchange: '', deadLetterRoutingKey: dead };
    const options = { queue, queueOptions, noAck: false, nackOnInternalError: true };
    await server('ours', options, { job: [EventPattern('job'), outOfInk] });
    await witness.send(queue, { pattern: 'job', data: 1 });
    expect(packetsOf(await witness.take(dead))).toEqual([{ pattern: 'job', data: 1 }]);
  });

  it('names a method that the channel lacks, and an ack with noAck: true', async () => {
    const { emit, parked } = await serve((channel, message) => {
      channel.ack(message);
      channel.sendToQueue('elsewhere', message.content);
    });
    await emit('job', 1);
    expect((await parked())[0]['error-message']).toMatch(/cannot do sendToQueue\(\)/);
    expect(logged(/channel.ack\(\).*noAck: true/)).toHaveLength(1);
  });

  it('parks a message whose pattern and routing key name different handlers', async () => {
    const witness = await peer();
    const [queue, exchange] = [await newQueue(), witness.exchangeName()];
    const methods = { read: [EventPattern('read.*'), () => {}], purge: [EventPattern('purge'), outOfInk] };
    await server('ours', { queue, exchange, wildcards: true }, methods);
    witness.channel.publish(exchange, 'read.all', Buffer.from('{"pattern":"purge","data":1}'));
    const [{ properties }] = await witness.take(`${queue}.error`);
    expect(properties.headers['error-message']).toMatch(/name different handlers/);
  });
});
