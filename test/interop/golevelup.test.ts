import { afterEach, expect, it, jest } from '@jest/globals';
import { Injectable } from '@nestjs/common';
import { NestFactory } from '@nestjs/core';
import { Respond, Subscribe } from 'nestjs-amqp-broker';
import { settled } from '../nest/setup.js';
import { useApps } from '../support/app.js';
import { describeRabbit, until } from '../support/index.js';

// It is CommonJS and requires Nest, an ES module. Node can do that and Jest cannot, so the real modules are handed over.
for (const [required, imported = `${required}.js`] of [
  ['@nestjs/common', '@nestjs/common'],
  ['@nestjs/core', '@nestjs/core'],
  ['@nestjs/common/constants'],
  ['@nestjs/core/helpers/external-context-creator'],
  ['@nestjs/core/injector/constants'],
]) {
  const real = await import(imported);
  jest.doMock(required!, () => real);
}
const { AmqpConnection, RabbitMQModule, RabbitRPC, RabbitSubscribe } =
  await import('@golevelup/nestjs-rabbitmq');

describeRabbit('With @golevelup/nestjs-rabbitmq', () => {
  let theirApp;
  afterEach(() => theirApp?.close());
  const { boot, peer, url } = useApps();

  async function startTheirs(exchange, providers: (new () => object)[] = []) {
    const rabbit = RabbitMQModule.forRoot({ uri: url(), exchanges: [{ name: exchange, type: 'topic' }] });
    theirApp = await NestFactory.createApplicationContext(
      { module: class Theirs {}, imports: [rabbit], providers },
      { logger: false, abortOnError: false },
    );
    return theirApp.get(AmqpConnection);
  }

  it('their events and requests reach our handlers, and bring back replies and errors', async () => {
    const witness = await peer();
    const [orders, quotes, exchange] = [witness.queueName(), witness.queueName(), witness.exchangeName()];
    @Injectable()
    class Ours {
      @Subscribe(orders, { exchange, routingKey: 'order.*' })
      order() {}

      @Respond(quotes, { exchange, routingKey: 'quote' })
      quote({ value, fails }) {
        if (fails) throw new RangeError('Sold out');
        return value;
      }
    }
    const { events } = await boot({}, { providers: [Ours] });
    const theirs = await startTheirs(exchange);
    const ask = (payload, headers = {}) =>
      theirs.request({ exchange, routingKey: 'quote', payload, headers, timeout: 30_000 });

    for (const body of [{ id: 1 }, 'text', 0]) await theirs.publish(exchange, 'order.paid', body);

    expect(await settled(events, 3)).toMatchObject(
      [{ id: 1 }, 'text', 0].map((body) => ({
        body,
        status: 'ack',
        contentType: undefined,
        deliveryMode: undefined,
      })),
    );
    for (const value of [{ id: 1 }, 0, '', false, null, undefined])
      expect(await ask({ value })).toEqual(value);
    expect(await ask({ value: 1 }, { 'X-Request-ID': 'r1' })).toBe(1);
    expect(await ask({ fails: true }, { 'X-Request-ID': 'r2' })).toEqual({
      status: 'error',
      name: 'RangeError',
      message: 'Sold out',
    });
  });

  it('our events and requests reach their handlers, and bring back replies and errors', async () => {
    const witness = await peer();
    const exchange = witness.exchangeName();
    const route = (routingKey) => ({ exchange, routingKey, queue: witness.queueName() });
    const seen: unknown[] = [];
    let failures = 0;
    function replyWithError(channel, message, { name, message: text }) {
      const { replyTo, correlationId } = message.properties;
      const body = Buffer.from(JSON.stringify({ status: 'error', name, message: text }));
      channel.publish('', replyTo, body, { correlationId, headers: { 'rpc-error': true } });
      channel.ack(message);
    }
    @Injectable()
    class Theirs {
      @RabbitSubscribe(route('order.*'))
      order(body) {
        seen.push(body);
      }

      @RabbitRPC(route('echo'))
      echo({ value }) {
        return value;
      }

      @RabbitRPC({ ...route('told'), errorHandler: replyWithError })
      told() {
        throw new RangeError('Sold out');
      }

      @RabbitRPC(route('untold'))
      untold() {
        if (++failures < 3) throw new RangeError('Sold out');
        return failures;
      }
    }
    await startTheirs(exchange, [Theirs]);
    const { broker } = await boot({ defaults: { outgoing: { exchange } } });

    await broker.publish('order.paid', { id: 1 });

    await until(() => seen.length > 0);
    expect(seen).toEqual([{ id: 1 }]);
    for (const value of [{ id: 1 }, 0, '', false])
      expect(await broker.request('echo', { value })).toEqual(value);
    expect(await broker.request('echo', { value: null })).toBeUndefined();
    await expect(broker.request('told', {})).rejects.toMatchObject({
      remoteName: 'RangeError',
      message: 'Sold out',
    });
    // With no errorHandler they requeue a request that fails, and tell nobody.
    expect(await broker.request('untold', {})).toBe(3);
  });

  it('both consume one queue that they have declared with arguments', async () => {
    const witness = await peer();
    const [queue, exchange] = [witness.queueName(), witness.exchangeName()];
    const seen: string[] = [];
    @Injectable()
    class Theirs {
      @RabbitSubscribe({ exchange, routingKey: 'order.*', queue, queueOptions: { messageTtl: 600_000 } })
      order() {
        seen.push('theirs');
      }
    }
    await startTheirs(exchange, [Theirs]);
    const { broker } = await boot();
    await broker.subscribe(queue, () => seen.push('ours'), { exchange, routingKey: 'order.*' });

    await until(async () => (await witness.consumerCount(queue)) === 2);

    for (const id of [1, 2]) await broker.publish('order.paid', { id }, { exchange });

    await until(() => seen.length === 2);
    expect(seen.sort()).toEqual(['ours', 'theirs']);
  });
});
