// One suite for Nest's transport and ours, at each end. docs/reference/transport.md lists every branch on the make.
import { describe, expect, it } from '@jest/globals';
import { Catch, UseFilters, UseGuards, UseInterceptors } from '@nestjs/common';
import {
  EventPattern,
  MessagePattern,
  RmqContext,
  RmqRecord,
  RpcException,
  Transport,
} from '@nestjs/microservices';
import { concat, map, of, throwError, timer } from 'rxjs';
import { until } from '../support/index.js';
import { NEST } from '../nest/version.js';
import { describeTransport, packetsOf, QUICK_RETRY } from './setup.js';

const MAKES = ['nest', 'ours'];
// Before 12, Nest's own server throws at a close with unconfirmed replies, and never reports a failed start.
const SERVERS = NEST < 12 ? ['ours'] : MAKES;
const INTERNAL = { status: 'error', message: 'Internal server error' };
const fail = (error) => () => {
  throw error;
};

describeTransport('as a contract', (tools) => {
  const { peer, queue: newQueue } = tools;

  describe.each(SERVERS.flatMap((server) => MAKES.map((client) => ({ server, client }))))(
    'from a client of $client to a server of $server',
    (makes) => {
      async function pair(methods, both = {}, serverOnly = {}) {
        const options = { queue: await newQueue(), ...both };
        await tools.server(makes.server, { ...options, ...serverOnly }, methods);
        return { ...options, ...(await tools.client(makes.client, options)) };
      }

      it('gives an event to each of its handlers, with an RmqContext and the record', async () => {
        const seen: any[] = [];
        const note = (data, context) => void seen.push({ data, context });
        const { emit, queue } = await pair(
          {
            first: [EventPattern({ role: 'order', cmd: 'paid' }), note],
            second: [
              EventPattern({ cmd: 'paid', role: 'order' }, Transport.RMQ),
              (...args) => note(args[0], args[1]),
            ],
            foreign: [
              EventPattern({ cmd: 'paid', role: 'order' }, Transport.KAFKA),
              () => void seen.push('kafka'),
            ],
          },
          { headers: { tenant: 'a', source: 'shop' } },
        );
        const options = { headers: { tenant: 'b' }, priority: 3, messageId: 'm1', contentType: 'text/plain' };
        await emit({ role: 'order', cmd: 'paid' }, new RmqRecord({ id: 2 ** 60 }, options));
        await until(() => seen.length === 2);
        expect(seen.map(({ data }) => data)).toEqual([{ id: 2 ** 60 }, { id: 2 ** 60 }]);
        const { context } = seen[0];
        expect(context).toBeInstanceOf(RmqContext);
        expect(context.getPattern()).toBe('{"role":"order","cmd":"paid"}');
        expect(packetsOf([context.getMessage()])).toEqual([
          { pattern: { role: 'order', cmd: 'paid' }, data: { id: 2 ** 60 } },
        ]);
        expect(context.getMessage()).toMatchObject({
          fields: { exchange: '', routingKey: queue, redelivered: false, deliveryTag: 1 },
          properties: { ...options, headers: { tenant: 'b', source: 'shop' } },
        });
        expect(context.getMessage().properties.deliveryMode).toBe(makes.client === 'ours' ? 2 : 1);
      });

      it('answers with values, series and errors', async () => {
        const broken = concat(
          of(1, 2),
          throwError(() => new RpcException('late')),
        );
        const { send } = await pair({
          echo: [MessagePattern('echo'), async (data) => data],
          number: [MessagePattern(7), () => null],
          nothing: [MessagePattern('nothing'), () => undefined],
          series: [MessagePattern('series'), () => concat(of(1, 2), timer(5).pipe(map(() => 3)))],
          broken: [MessagePattern('broken'), () => broken],
          fields: [MessagePattern('fields'), fail(new RpcException({ statusCode: 404, field: 'id' }))],
          bug: [MessagePattern('bug'), fail(new Error('the password is hunter2'))],
          event: [EventPattern('event'), () => 'answered'],
        });
        for (const value of [0, '', false, { a: [1] }])
          expect(await send('echo', value)).toEqual({ values: [value] });
        expect(await send(7, 1)).toEqual({ values: [null] });
        expect(await send('nothing', 1)).toEqual({ values: [] });
        expect(await send('series', 1)).toEqual({ values: [1, 2, 3] });
        expect(await send('broken', 1)).toEqual({
          values: [1, 2],
          error: { status: 'error', message: 'late' },
        });
        expect(await send('fields', 1)).toEqual({ values: [], error: { statusCode: 404, field: 'id' } });
        expect(await send('bug', 1)).toEqual({ values: [], error: INTERNAL });
        expect(await send('event', 1)).toEqual({ values: ['answered'] });
        expect((await send('unknown', 1)).error).toBe(
          'There is no matching message handler defined in the remote service.',
        );
      });

      it('runs guards, interceptors and filters in a context of the type rpc', async () => {
        @Catch()
        class Rewording {
          catch(error) {
            return error.message === 'mild' ? of('rescued') : throwError(() => ({ reworded: error.message }));
          }
        }
        const guard = { canActivate: (context) => context.switchToRpc().getData() === 'open' };
        const typed = {
          intercept: (context, next) => next.handle().pipe(map((value) => [context.getType(), value])),
        };
        const { send } = await pair({
          guarded: [[MessagePattern('guarded'), UseGuards(guard), UseInterceptors(typed)], () => 'in'],
          filtered: [
            [MessagePattern('filtered'), UseFilters(new Rewording())],
            (text) => fail(new Error(text))(),
          ],
        });
        expect(await send('guarded', 'open')).toEqual({ values: [['rpc', 'in']] });
        expect((await send('guarded', 'shut')).error).toEqual({
          status: 'error',
          message: 'Forbidden resource',
        });
        expect(await send('filtered', 'mild')).toEqual({ values: ['rescued'] });
        expect((await send('filtered', 'bad')).error).toEqual({ reworded: 'bad' });
      });

      it('keeps an event and a request until the server first starts', async () => {
        const options = { queue: await newQueue(), queueOptions: { durable: true, maxLength: 10 } };
        const { emit, send } = await tools.client(makes.client, options);
        await emit('note', 'early');
        const asking = send('note', 'asked');
        await until(async () => (await (await peer()).depth(options.queue)) === 2);
        const seen: any[] = [];
        const note = (data, context) => seen.push([data, context.getMessage().properties.expiration]);
        await tools.server(makes.server, options, { note: [MessagePattern('note'), note] });
        expect(await asking).toEqual({ values: [2] });
        expect(seen).toEqual([
          ['early', undefined],
          ['asked', undefined],
        ]);
      });

      it('uses the serializers and deserializers of both ends', async () => {
        const queue = await newQueue();
        const wrapping = (key) => ({ serialize: (packet) => ({ [key]: packet }) });
        const opening = (key) => ({ deserialize: async (value) => value[key] });
        const methods = { twice: [MessagePattern('twice'), (n) => of(n, 2 * n)] };
        await tools.server(
          makes.server,
          { queue, serializer: wrapping('out'), deserializer: opening('in') },
          methods,
        );
        const { send } = await tools.client(makes.client, {
          queue,
          serializer: wrapping('in'),
          deserializer: opening('out'),
        });
        expect(await send('twice', 4)).toEqual({ values: [4, 8] });
      });

      // The client of Nest 10 cannot publish to an exchange.
      if (NEST === 10 && makes.client === 'nest') return;

      it('routes by wildcards: an exact handler, else the first that fits', async () => {
        const { send } = await pair(
          {
            wide: [MessagePattern('order.#'), (_, context) => `wide ${context.getPattern()}`],
            narrow: [MessagePattern('order.*'), () => 'narrow'],
            exact: [MessagePattern('order.paid'), () => 'exact'],
          },
          { wildcards: true, exchange: (await peer()).exchangeName() },
        );
        expect(await send('order.paid', 1)).toEqual({ values: ['exact'] });
        expect(await send('order.made', 1)).toEqual({ values: ['wide order.made'] });
      });

      it('gives an event on a fanout exchange to each queue, and takes one that has no subscriber', async () => {
        const options = { exchange: (await peer()).exchangeName(), exchangeType: 'fanout' };
        const { emit } = await tools.client(makes.client, options);
        await emit('news', 'unheard');
        const seen: string[] = [];
        const methods = () => ({ news: [EventPattern('news'), (text) => void seen.push(text)] });
        await tools.server(makes.server, { ...options, queue: await newQueue() }, methods());
        await tools.server(makes.server, { ...options, queue: await newQueue() }, methods());
        await emit('news', 'heard');
        await until(() => seen.length === 2);
        expect(seen).toEqual(['heard', 'heard']);
      });
    },
  );

  describe.each(SERVERS)('a server of %s', (make) => {
    const retry = make === 'ours' ? { retry: QUICK_RETRY } : {};

    it('writes one packet for one value, to a reply queue', async () => {
      const witness = await peer();
      const [queue, replyTo] = [await newQueue(), await witness.declareQueue()];
      await tools.server(make, { queue }, { one: [MessagePattern('one'), () => 1] });
      await witness.send(queue, { pattern: 'one', data: 0, id: 'a' }, { replyTo, correlationId: 'c' });
      const replies = await witness.take(replyTo);
      expect(packetsOf(replies)).toEqual([{ response: 1, isDisposed: true }]);
      expect(replies[0].properties.correlationId).toBe('c');
    });

    it("gives a deserializer another sender's text and properties", async () => {
      const queue = await newQueue();
      const seen: unknown[] = [];
      const deserializer = { deserialize: (data, { type }) => ({ pattern: type, data }) };
      await tools.server(
        make,
        { queue, deserializer },
        { on: [EventPattern('csv'), (data) => void seen.push(data)] },
      );
      await (await peer()).send(queue, 'a,b', { type: 'csv', contentType: 'application/unheard-of' });
      expect(await until(() => seen[0])).toBe('a,b');
    });

    it('settles as the handler calls: early, late, in bulk, again or to the dead-letter exchange', async () => {
      const witness = await peer();
      const [queue, dead] = [await newQueue(), await witness.declareQueue()];
      const seen: string[] = [];
      const work = tools.gate();
      const actions = {
        early: (channel, message) => {
          channel.ack(message);
          return work.promise;
        },
        late: (channel, message) => void setTimeout(() => channel.ack(message), 20),
        left: () => {},
        bulk: (channel, message) => channel.ack(message, true),
        again: (channel, message) => channel.nack(message, false, !message.fields.redelivered),
      };
      const on = (action, context) => {
        seen.push(action);
        return actions[action](context.getChannelRef(), context.getMessage());
      };
      const queueOptions = { deadLetterExchange: '', deadLetterRoutingKey: dead };
      const options = { queue, queueOptions, noAck: false, prefetchCount: 2, ...retry };
      const app = await tools.server(make, options, { on: [EventPattern('do'), on] });
      for (const data of ['early', 'early', 'late', 'left', 'bulk', 'again'])
        await witness.send(queue, { pattern: 'do', data });
      expect(packetsOf(await witness.take(dead))).toEqual([{ pattern: 'do', data: 'again' }]);
      work.resolve();
      await app.close();
      expect(seen).toEqual(['early', 'early', 'late', 'left', 'bulk', 'again', 'again']);
      expect(await witness.depth(queue)).toBe(0);
    });

    it('runs 70 messages whose handler acks only after the last', async () => {
      const witness = await peer();
      const queue = await witness.declareQueue();
      for (let n = 1; n <= 70; n++)
        witness.channel.sendToQueue(queue, Buffer.from(`{"pattern":"n","data":${n}}`));
      let runs = 0;
      const on = (_, context) => void (++runs === 70 && context.getChannelRef().ackAll());
      await tools.server(make, { queue, noAck: false }, { on: [EventPattern('n'), on] });
      await until(() => runs === 70);
      expect(tools.logged(/parked/)).toEqual([]);
    });

    it('fails to start with noAssert if the queue is missing', async () => {
      await expect(tools.server(make, { queue: await newQueue(), noAssert: true }, {})).rejects.toThrow(
        /NOT.FOUND|no queue/,
      );
    });
  });

  describe.each(MAKES)('a client of %s', (make) => {
    it('refuses data that is null, sends nothing until it is subscribed to, and works again after close', async () => {
      const queue = await newQueue();
      const { proxy, emit } = await tools.client(make, { queue, persistent: false });
      await expect(emit('a', null)).rejects.toThrow(/invalid data or message pattern/);
      proxy.send('cold', 1);
      await emit('a', 1);
      await proxy.close();
      await emit('b', 2);
      const messages = await (await peer()).take(queue, 2);
      expect(packetsOf(messages)).toEqual([
        { pattern: 'a', data: 1 },
        { pattern: 'b', data: 2 },
      ]);
      expect(messages[0].properties.deliveryMode).toBe(1);
    });

    it('fails a request that a full queue refuses', async () => {
      const queueOptions = { maxLength: 1, arguments: { 'x-overflow': 'reject-publish' } };
      const { emit, send } = await tools.client(make, { queue: await newQueue(), queueOptions });
      await emit('a', 1);
      expect((await send('b', 1)).error.message).toMatch(/nack|queue is full/);
    });
  });
});
