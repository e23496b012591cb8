import { expect, it } from '@jest/globals';
import { Injectable } from '@nestjs/common';
import { AmqpModule, Broker, Respond, Subscribe } from 'nestjs-amqp-broker';
import { describeBrokers, useApps } from '../support/app.js';
import { describeRabbit, startProxy, until } from '../support/index.js';

const json = ({ content }) => JSON.parse(content.toString());

/** A module with one handler. */
function subscriber(route, options = {}, handle = () => {}) {
  @Injectable()
  class Worker {
    @Subscribe(route, options)
    work(body, message) {
      return handle(body, message);
    }
  }
  return { providers: [Worker] };
}

describeBrokers('Topology', ({ boot, peer, url }) => {
  const exists = async (queue) =>
    (await peer()).depth(queue).then(
      () => true,
      () => false,
    );
  // The broker refuses a second declaration that differs from the first.
  const expectQueue = async (name, args, flags = {}) => {
    expect(await exists(name)).toBe(true);
    await (await peer()).withChannel((channel) => channel.assertQueue(name, { ...flags, arguments: args }));
  };
  const expectExchange = async (name, type, options = {}) =>
    (await peer()).withChannel(async (channel) => {
      await channel.checkExchange(name);
      await channel.assertExchange(name, type, options);
    });

  it('declares classic and quorum queues with their typed options', async () => {
    const witness = await peer();
    const [classic, quorum] = [witness.queueName(), witness.queueName()];
    const deadLetters = { deadLetterExchange: '', deadLetterRoutingKey: 'dead', overflow: 'reject-publish' };
    const queues = [
      {
        ...{ name: classic, messageTtl: 2 ** 31, expires: 600_000, maxLength: 5, maxLengthBytes: 2 ** 33 },
        ...{ ...deadLetters, maxPriority: 3, singleActiveConsumer: true },
      },
      {
        name: quorum,
        type: 'quorum',
        ...deadLetters,
        deadLetterStrategy: 'at-least-once',
        deliveryLimit: 7,
        initialGroupSize: 1,
      },
    ];

    await boot({ topology: { queues } });

    const dead = {
      'x-dead-letter-exchange': '',
      'x-dead-letter-routing-key': 'dead',
      'x-overflow': 'reject-publish',
    };
    await expectQueue(classic, {
      ...{ 'x-queue-type': 'classic', 'x-message-ttl': 2 ** 31, 'x-expires': 600_000, 'x-max-length': 5 },
      ...{ 'x-max-length-bytes': 2 ** 33, ...dead, 'x-max-priority': 3, 'x-single-active-consumer': true },
    });
    await expectQueue(quorum, {
      ...{ 'x-queue-type': 'quorum', ...dead, 'x-dead-letter-strategy': 'at-least-once' },
      ...{ 'x-delivery-limit': 7, 'x-quorum-initial-group-size': 1 },
    });
  });

  it('routes through every kind of exchange and binding, from onModuleInit on', async () => {
    const witness = await peer();
    const [topic, direct, headers, audit, spare] = Array.from({ length: 5 }, () => witness.exchangeName());
    const [orders, named, matched, audited, strays] = Array.from({ length: 5 }, () => witness.queueName());
    @Injectable()
    class Early {
      constructor(readonly broker: Broker) {}
      async onModuleInit() {
        for (const to of ['order.paid', 'refund', 'user.left']) await this.broker.publish('shop', to, { to });
        for (const to of [named, 'stray']) await this.broker.publish(to, to, { exchange: direct });
        await this.broker.publish('any', 'eu', { exchange: headers, headers: { region: 'eu' } });
      }
    }
    const topology = {
      exchanges: [
        { name: topic },
        { name: direct, type: 'direct', alternateExchange: spare },
        { name: headers, type: 'headers' },
        { name: audit, type: 'fanout', internal: true },
        { name: spare, type: 'fanout' },
      ],
      queues: [
        { name: orders, exchange: topic, routingKey: ['order.*', 'refund'] },
        { name: named, exchange: direct },
        { name: audited, exchange: audit },
        { name: strays, exchange: spare },
      ],
      bindings: [
        { type: 'exchange', source: topic, destination: audit },
        { source: headers, destination: matched, arguments: { 'x-match': 'all', region: 'eu' } },
      ],
    };

    const { broker } = await boot(
      { topology, outgoing: { shop: { exchange: topic } } },
      { providers: [Early] },
    );

    const contents = await Promise.all([orders, named, matched, audited, strays].map(witness.drain));
    expect(contents.map((messages) => messages.map(json))).toEqual([
      ['order.paid', 'refund'],
      [named],
      ['eu'],
      ['order.paid', 'refund', 'user.left'],
      ['stray'],
    ]);
    await expect(broker.publish('any', 1, { exchange: headers })).rejects.toMatchObject({
      code: 'UNROUTABLE',
    });
    await expectExchange(topic, 'topic');
    await expectExchange(audit, 'fanout', { internal: true });
  });

  it('declares what an incoming route implies, and nothing for an outgoing one', async () => {
    const witness = await peer();
    const [queue, exchange, unmade] = [witness.queueName(), witness.exchangeName(), witness.exchangeName()];
    const seen = [];
    const { broker } = await boot(
      { outgoing: { out: { exchange: unmade } } },
      subscriber(queue, { exchange, routingKey: 'a.*' }, (_body, message) => seen.push(message)),
    );

    await broker.publish('a.b', 1, { exchange });

    await until(() => seen.length > 0);
    expect(seen).toMatchObject([{ exchange, routingKey: 'a.b', queue }]);
    await expectQueue(queue, { 'x-queue-type': 'classic' });
    await expectExchange(exchange, 'topic');
    await expect(broker.publish('out', 1)).rejects.toThrow(unmade);
    expect(JSON.parse(JSON.stringify(broker.topology))).toEqual({
      exchanges: [
        {
          name: exchange,
          type: 'topic',
          durable: true,
          autoDelete: false,
          internal: false,
          arguments: {},
          implied: true,
        },
      ],
      queues: [expect.objectContaining({ name: queue, type: 'classic', durable: true, implied: true })],
      bindings: [{ type: 'queue', source: exchange, destination: queue, routingKey: 'a.*', arguments: {} }],
    });
  });

  it('uses an unlisted queue and exchange as they are', async () => {
    const witness = await peer();
    const queue = await witness.declareQueue('queue', {
      arguments: { 'x-queue-type': 'quorum', 'x-max-length': 9 },
    });
    const exchange = witness.exchangeName();
    await witness.channel.assertExchange(exchange, 'fanout', { durable: false });
    const { broker } = await boot({}, subscriber(queue, { exchange }));
    await broker.publish('any', 1, { exchange });
    await until(() => broker.subscription(queue).counts.acked === 1);
    expect(await witness.consumerCount(queue)).toBe(1);
  });

  it('names the queue or exchange and the argument in a conflict', async () => {
    const witness = await peer();
    const name = await witness.declareQueue('queue', {
      arguments: { 'x-queue-type': 'classic', 'x-max-length': 9 },
    });
    const exchange = witness.exchangeName();
    await witness.channel.assertExchange(exchange, 'fanout');
    for (const [topology, subject, argument] of [
      [{ queues: [{ name, maxLength: 10 }] }, name, 'x-max-length'],
      [{ queues: [{ name, maxLength: 9, type: 'quorum' }] }, name, 'x-queue-type'],
      [{ queues: [{ name, maxLength: 9, autoDelete: true }] }, name, 'auto_delete'],
      [{ exchanges: [{ name: exchange }] }, exchange, 'type'],
    ]) {
      await expect(boot({ topology })).rejects.toMatchObject({
        code: 'TOPOLOGY_CONFLICT',
        message: expect.stringMatching(`"${subject}" conflicts .* "${argument}".*Make topology match it`),
      });
    }
  });

  it('takes a listed queue that another client has declared with no type', async () => {
    const name = await (await peer()).declareQueue();
    const { broker } = await boot({ topology: { queues: [{ name }] } });
    await broker.publish(name, 1);
    expect(await (await peer()).depth(name)).toBe(1);
  });

  it('stops the start at once when the broker refuses by closing the connection', async () => {
    const name = (await peer()).exchangeName();
    await expect(
      boot({ topology: { exchanges: [{ name, type: 'x-no-such-plugin' }] } }),
    ).rejects.toMatchObject({
      code: 'TOPOLOGY_FAILED',
      message: expect.stringMatching(`${name}.*x-no-such-plugin`),
    });
  });

  it('checks the whole topology before it sends any of it', async () => {
    const fine = (await peer()).queueName();
    const queues = [
      { name: fine },
      { name: 'a', type: 'quorum', maxPriority: 3 },
      { name: 'b', type: 'stream', exclusive: true },
      { name: 'c', deadLetterRoutingKey: 'x' },
      { name: 'd', type: 'quorum', deadLetterExchange: '', deadLetterStrategy: 'at-least-once' },
      { name: 'e', routingKey: 'k' },
      { name: 'f', maxLength: 1 },
      { name: 'f', maxLength: 2 },
      { name: 'g', arguments: { 'x-delivery-limit': 1 } },
      { name: 'h', exchange: '' },
      { name: 'amq.mine' },
      { name: '' },
    ];
    const error = await boot({ topology: { queues } }).catch((thrown) => thrown);
    expect(error.code).toBe('INVALID_CONFIG');
    for (const problem of [
      /"a": maxPriority .* is for classic queues/,
      /"b": a stream queue must be durable/,
      /"c": deadLetterRoutingKey needs a deadLetterExchange/,
      /"d": at-least-once .* 'reject-publish'/,
      /"e" has a routingKey, but no exchange/,
      /"f" is listed twice/,
      /"g": deliveryLimit .* is for quorum queues/,
      /"h": the default exchange cannot be bound/,
      /"amq.mine": .* belong to the broker/,
      /"": .*temporary: true/,
    ]) {
      expect(error.message).toMatch(problem);
    }
    expect(await exists(fine)).toBe(false);
  });

  it('runs steps after what is listed and before what is implied, with the earlier results', async () => {
    const witness = await peer();
    const [listed, implied] = [witness.queueName(), witness.queueName()];
    let results;
    const steps = [
      async (channel) => (await channel.declareQueue(listed, { passive: true })).queue,
      (channel) => channel.declareQueue('nothing.here', { passive: true }).catch(() => 'missing'),
      async (channel) => void (await channel.declareQueue(implied, { arguments: { 'x-max-length': 3 } })),
    ];
    const feature = AmqpModule.forFeature({
      topology: { steps: [(_channel, earlier) => (results = earlier)] },
    });

    await boot(
      { topology: { queues: [{ name: listed }], steps } },
      { ...subscriber(implied), imports: [feature] },
    );

    expect(results).toEqual([listed, 'missing', undefined]);
    await expectQueue(implied, { 'x-max-length': 3 });
    await expect(
      boot({ topology: { steps: [() => 1, () => Promise.reject(new Error('No plugin'))] } }),
    ).rejects.toMatchObject({
      code: 'TOPOLOGY_FAILED',
      message: 'Cannot set up topology step 2: No plugin',
    });
  });

  it('is put back after a reconnect, and a conflict then keeps nothing else from working', async () => {
    const witness = await peer();
    const [clashing, deleted, exchange] = [witness.queueName(), witness.queueName(), witness.exchangeName()];
    const proxy = await startProxy(await url());
    let runs = 0;
    const topology = {
      queues: [
        { name: clashing, maxLength: 2 },
        { name: deleted, exchange },
      ],
      steps: [() => runs++],
    };
    const { app, broker, logs, events } = await boot({ url: proxy.url, topology, backoff: [20] });
    try {
      for (const queue of [clashing, deleted]) await witness.channel.deleteQueue(queue);
      await witness.channel.deleteExchange(exchange);
      await witness.channel.assertQueue(clashing, { maxLength: 1 });

      proxy.cut();
      await until(() => events.some(({ type }) => type === 'topologyFailed'));
      await broker.publish('key', 'again', { exchange });

      expect((await witness.drain(deleted)).map(json)).toEqual(['again']);
      expect(runs).toBeGreaterThan(1);
      expect(logs.filter((line) => line.includes('x-max-length'))).toHaveLength(1);
      await witness.channel.deleteQueue(clashing);
      await until(() => exists(clashing));
    } finally {
      await app.close();
      await proxy.close();
    }
  });

  it("in 'check' mode changes nothing, and names what is missing", async () => {
    const witness = await peer();
    const [present, absent, exchange] = [
      await witness.declareQueue(),
      witness.queueName(),
      witness.exchangeName(),
    ];
    const missing = (name) => ({
      code: 'TOPOLOGY_MISSING',
      message: expect.stringMatching(`${name}.*'declare'`),
    });
    const check = (topology, module) => boot({ topology: { mode: 'check', ...topology } }, module);
    await expect(check({ queues: [{ name: absent }] })).rejects.toMatchObject(missing(absent));
    await expect(check({}, subscriber(absent))).rejects.toMatchObject(missing(absent));
    await expect(check({ exchanges: [{ name: exchange }] })).rejects.toMatchObject(missing(exchange));

    await witness.channel.assertExchange(exchange, 'topic');
    const steps = [() => Promise.reject(new Error('A step ran'))];
    const { broker } = await check({ queues: [{ name: present, exchange }], steps }, subscriber(present));

    await expect(broker.publish('key', 1, { exchange })).rejects.toMatchObject({ code: 'UNROUTABLE' });
    await expect(broker.subscribe(absent, () => {})).rejects.toMatchObject(missing(absent));
    expect(await exists(absent)).toBe(false);
  });

  it("in 'off' mode asks the broker nothing, and a missing queue still stops the start", async () => {
    const witness = await peer();
    const [present, absent] = [await witness.declareQueue(), witness.queueName()];
    const sent = [];
    const connection = { onFrame: (direction, { name }) => direction === 'out' && sent.push(name) };
    const topology = { mode: 'off', queues: [{ name: absent, exchange: 'amq.topic' }] };

    await boot({ topology, connection }, subscriber(present));

    expect(sent).toContain('basic.consume');
    expect(sent.filter((name) => /^(queue|exchange)\./.test(name))).toEqual([]);
    await expect(boot({ topology, startupTimeout: 20_000 }, subscriber(absent))).rejects.toThrow(absent);
  });

  it('consumes from an exclusive queue, whichever size the pool has', async () => {
    const witness = await peer();
    const [first, second, exchange] = [witness.queueName(), witness.queueName(), witness.exchangeName()];
    const queues = [first, second].map((name) => ({ name, exclusive: true, exchange }));
    const providers = [first, second].flatMap((name) => subscriber(name).providers);
    const { app, broker } = await boot(
      { topology: { queues }, pool: { consumers: 3, publishers: 2 } },
      { providers },
    );
    await broker.publish('key', 1, { exchange });
    await until(() => [first, second].every((name) => broker.subscription(name).counts.acked === 1));
    await app.close();
    await until(() => witness.depth(first).catch(({ code }) => code === 404));
    await until(() => witness.depth(second).catch(({ code }) => code === 404));
    expect(await exists(first)).toBe(false);
  });

  it('maps every queue and exchange through naming, once, and no routing key', async () => {
    const witness = await peer();
    const prefix = witness.queueName('env');
    const naming = (name, kind) => `${prefix}.${kind[0]}.${name}`;
    const queue = (name) => naming(name, 'queue');
    witness.trackQueues(...['work', 'work.retry.10', 'dead', 'double'].map(queue));
    @Injectable()
    class Doubler {
      @Respond('double')
      double(number) {
        return number * 2;
      }
    }
    const worker = subscriber('work', { retry: { attempts: 2, delay: 10 } }, (body, message) =>
      body === 'reject' ? message.reject() : Promise.reject(new Error('Down')),
    );
    const topology = {
      exchanges: [{ name: 'shop', type: 'direct', autoDelete: true }],
      queues: [
        { name: 'work', exchange: 'shop', deadLetterExchange: '', deadLetterRoutingKey: 'dead' },
        { name: 'dead', exchange: 'amq.direct', routingKey: prefix },
      ],
    };
    const { broker } = await boot({ naming, topology }, { providers: [...worker.providers, Doubler] });

    await broker.publish('work', 'fail', { exchange: 'shop' });
    await broker.publish('work', 'reject');
    await broker.publish(prefix, 'built in', { exchange: 'amq.direct' });

    expect(await broker.request('double', 21)).toBe(42);
    expect((await witness.take(queue('dead'), 2)).map(json).sort()).toEqual(['built in', 'reject']);
    expect((await witness.take(`${queue('work')}.error`))[0].properties.headers).toMatchObject({
      'retry-attempt': 2,
      'original-exchange': naming('shop', 'exchange'),
      'original-routing-key': 'work',
    });
    expect(broker.topology.queues.map(({ name }) => name)).toEqual(['work', 'dead', 'double'].map(queue));
    expect(broker.routes.incoming[0]).toMatchObject({ name: 'work', queue: queue('work') });
  });
});

describeRabbit('Topology with a stream', () => {
  const { boot, peer } = useApps();

  it('declares it with its typed options', async () => {
    const witness = await peer();
    const name = witness.queueName();
    await boot({
      topology: { queues: [{ name, type: 'stream', maxAge: 60_001, maxSegmentBytes: 1_000_000 }] },
    });
    const declareAgain = (maxAge) => {
      const args = {
        'x-queue-type': 'stream',
        'x-max-age': maxAge,
        'x-stream-max-segment-size-bytes': 1_000_000,
      };
      return witness.withChannel((channel) => channel.assertQueue(name, { arguments: args }));
    };
    await expect(declareAgain('60s')).rejects.toThrow('x-max-age');
    await expect(declareAgain('61s')).resolves.toMatchObject({ queue: name });
  });
});
