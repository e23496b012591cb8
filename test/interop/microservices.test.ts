import { afterEach, expect, it } from '@jest/globals';
import { Controller, Injectable, Logger, UseGuards, UseInterceptors } from '@nestjs/common';
import { NestFactory } from '@nestjs/core';
import {
  ClientProxyFactory,
  Ctx,
  EventPattern,
  MessagePattern,
  Payload,
  RmqRecord,
  RpcException,
  Transport,
} from '@nestjs/microservices';
import { Message, Respond, Subscribe } from 'nestjs-amqp-broker';
import { concat, lastValueFrom, of, throwError, toArray } from 'rxjs';
import { QUICK_RETRY, settled } from '../nest/setup.js';
import { useApps } from '../support/app.js';
import { describeRabbit, until } from '../support/index.js';

describeRabbit('With @nestjs/microservices', () => {
  const others: { close(): unknown }[] = [];
  afterEach(async () => void (await Promise.all(others.splice(0).map((other) => other.close()))));
  const { boot, peer, url } = useApps();
  Logger.overrideLogger(false);

  const transport = (queue, options = {}) => ({
    transport: Transport.RMQ as const,
    options: { urls: [url()], queue, queueOptions: { durable: true }, ...options },
  });

  function client(queue, options = {}) {
    const proxy = ClientProxyFactory.create(transport(queue, options));
    others.push(proxy);
    return {
      emit: (pattern, data) => lastValueFrom(proxy.emit(pattern, data)),
      send: (pattern, data) => lastValueFrom(proxy.send(pattern, data).pipe(toArray())),
    };
  }

  async function server(queue, controller, options = {}) {
    const module = { module: class Theirs {}, controllers: [controller] };
    const app = await NestFactory.createMicroservice(module, { logger: false, ...transport(queue, options) });
    others.push(app);
    await app.listen();
  }

  it('their events reach our handlers by pattern, also after a retry', async () => {
    const witness = await peer();
    const queue = witness.queueName();
    witness.trackQueues(`${queue}.retry.10`);
    const seen: unknown[] = [];
    @Injectable()
    class Ours {
      @Subscribe('order.created')
      created(@Payload('id') id, @Ctx() message) {
        seen.push(['created', id, message.headers.tenant, message instanceof Message]);
      }

      @Subscribe('paid', { pattern: { role: 'order', cmd: 'paid' }, retry: QUICK_RETRY })
      paid(body, { attempt }) {
        if (attempt === 1) throw new Error('Once more');
        seen.push(['paid', body]);
      }
    }
    const { events } = await boot(
      { defaults: { incoming: { from: queue, envelope: 'nest' } } },
      { providers: [Ours] },
    );
    const theirs = client(queue);

    await theirs.emit('order.created', new RmqRecord({ id: 1 }, { headers: { tenant: 'acme' } }));
    await theirs.emit({ cmd: 'paid', role: 'order' }, 2);
    await theirs.emit('unknown', 3);

    await settled(events, 4);
    expect(seen).toEqual([
      ['created', 1, 'acme', true],
      ['paid', 2],
    ]);
    const [parked] = await witness.take(`${queue}.error`);
    expect(JSON.parse(parked.content.toString())).toEqual({ pattern: 'unknown', data: 3 });
    expect(parked.properties.deliveryMode).toBe(2);
  });

  it('their requests get our replies, series and errors', async () => {
    const queue = (await peer()).queueName();
    @Injectable()
    class Ours {
      @Respond('echo')
      echo(body) {
        return body.value;
      }

      @Respond('intercepted', { pattern: 7 })
      @UseInterceptors({ intercept: (_, next) => next.handle() })
      intercepted(body) {
        return body.value;
      }

      @Respond('count', { pattern: { cmd: 'count' } })
      count(fails) {
        return concat(of(1, 2), fails ? throwError(() => new Error('Midway')) : of(3));
      }

      @Respond('fail')
      fail(error) {
        throw new RpcException(error);
      }

      @Respond('guarded')
      @UseGuards({ canActivate: () => Promise.reject(new RpcException('No entry')) })
      guarded() {}
    }
    await boot({ defaults: { incoming: { from: queue, envelope: 'nest' } } }, { providers: [Ours] });
    const theirs = client(queue);

    for (const pattern of ['echo', 7]) {
      for (const value of [{ id: 1 }, 0, '', false, null])
        expect(await theirs.send(pattern, { value })).toEqual([value]);
      expect(await theirs.send(pattern, {})).toEqual([]);
    }
    expect(await theirs.send({ cmd: 'count' }, false)).toEqual([1, 2, 3]);
    await expect(theirs.send({ cmd: 'count' }, true)).rejects.toMatchObject({ message: 'Midway' });
    await expect(theirs.send('fail', 'Sold out')).rejects.toMatchObject({
      status: 'error',
      message: 'Sold out',
    });
    await expect(theirs.send('fail', { statusCode: 410 })).rejects.toEqual({ statusCode: 410 });
    await expect(theirs.send('guarded', 1)).rejects.toMatchObject({ code: 'FORBIDDEN' });
    await expect(theirs.send('unknown', 1)).rejects.toMatchObject({ code: 'NO_HANDLER' });
  });

  it('our events and requests reach their handlers, and bring back replies and errors', async () => {
    const queue = (await peer()).queueName();
    const seen: unknown[] = [];
    @Controller()
    class Theirs {
      @EventPattern('order.created')
      created(body) {
        seen.push(body);
      }

      @MessagePattern({ role: 'math', cmd: 'echo' })
      echo(body) {
        return body.value;
      }

      @MessagePattern('count')
      count() {
        return of(1, 2, 3);
      }

      @MessagePattern('fail')
      fail(error) {
        throw error ? new RpcException(error) : new Error('Secret');
      }
    }
    await server(queue, Theirs);
    const { broker } = await boot({
      defaults: { outgoing: { to: queue, envelope: 'nest' } },
      outgoing: { echo: { pattern: { role: 'math', cmd: 'echo' } } },
    });

    await broker.publish('order.created', { id: 1 });

    for (const value of [{ id: 1 }, 0, '', false, null, undefined])
      expect(await broker.request('echo', { value })).toEqual(value);
    expect(seen).toEqual([{ id: 1 }]);
    expect(await broker.request('count', {})).toBe(3);
    await expect(broker.request('fail', 'Sold out')).rejects.toMatchObject({
      code: 'REMOTE_ERROR',
      message: 'Sold out',
    });
    await expect(broker.request('fail', { message: 'Gone', code: 410 })).rejects.toMatchObject({
      message: 'Gone',
      remoteCode: 410,
    });
    await expect(broker.request('fail', null)).rejects.toThrow('Internal server error');
    await expect(broker.request('unknown', {})).rejects.toThrow('no matching message handler');
  });

  it('wildcards work in both directions', async () => {
    const witness = await peer();
    const [ourQueue, theirQueue, exchange] = [
      witness.queueName(),
      witness.queueName(),
      witness.exchangeName(),
    ];
    const seen: string[] = [];
    @Controller()
    class Theirs {
      @EventPattern('invoice.*')
      invoice(body) {
        seen.push(`theirs ${body}`);
      }
    }
    @Injectable()
    class Ours {
      @Subscribe(ourQueue, { exchange, routingKey: 'order.*', envelope: 'nest' })
      order(body) {
        seen.push(`ours ${body}`);
      }
    }
    await server(theirQueue, Theirs, { exchange, wildcards: true });
    const { broker } = await boot(
      { defaults: { outgoing: { exchange, envelope: 'nest' } } },
      { providers: [Ours] },
    );

    await client(ourQueue, { exchange, wildcards: true }).emit('order.paid', 1);
    await broker.publish('invoice.sent', 2);

    await until(() => seen.length === 2);
    expect(seen.sort()).toEqual(['ours 1', 'theirs 2']);
  });

  it('their client declares the queue too, so a quorum queue needs noAssert', async () => {
    const name = (await peer()).queueName();
    const { broker, events } = await boot({ topology: { queues: [{ name, type: 'quorum' }] } });
    await broker.subscribe(name, () => {}, { envelope: 'nest' });

    await expect(client(name).emit('paid', 1)).rejects.toThrow('PRECONDITION_FAILED');
    await client(name, { noAssert: true }).emit('paid', 2);

    expect(await settled(events)).toMatchObject([{ body: 2 }]);
  });
});
