import { gzipSync } from 'node:zlib';
import { afterAll, beforeAll, describe, expect, it } from '@jest/globals';
import { Injectable } from '@nestjs/common';
import { Test } from '@nestjs/testing';
import { AmqpModule, Broker, PermanentError, Subscribe } from 'nestjs-amqp-broker';
import { describeBrokers, useApps } from '../support/app.js';
import { describePrivateRabbit, describeRabbit, startProxy, startRabbit, until } from '../support/index.js';
import { bodiesOf, contentsOf, fill, parkedHeaders, range, withErrorQueue } from './setup.js';

const QUORUM = { arguments: { 'x-queue-type': 'quorum' } };

describeBrokers('A queue handle', ({ boot, peer, url }) => {
  async function start(options = {}) {
    return { witness: await peer(), ...(await boot(options)) };
  }

  describe.each(['classic', 'quorum'])('on a %s error queue', (type) => {
    async function filled(count) {
      const { witness, broker } = await start();
      const queue = await withErrorQueue(witness, type);
      await fill(witness, `${queue}.error`, range(count), () => ({ headers: parkedHeaders(queue) }));
      return { witness, broker, queue, errors: broker.queue(queue).errors };
    }

    it('reads like an array, and keeps every message in its place through any number of looks', async () => {
      const { witness, queue, errors } = await filled(70);
      const model = range(70);

      for (let look = 0; look < 22; look++) expect((await errors.peek()).body).toBe(0);
      for (const bounds of [[2, 5], [-3], [1, -66], [5, 2], [68, 500], [-500, 2], [70]])
        expect(bodiesOf(await errors.slice(...bounds))).toEqual(model.slice(...bounds));
      for (const index of [3, -1, 70, -71]) expect((await errors.at(index))?.body).toBe(model.at(index));
      expect(bodiesOf(await errors.all())).toEqual(model);
      expect(await errors.size()).toBe(70);
      expect((await errors.pop()).body).toBe(0);
      expect(contentsOf(await witness.drain(`${queue}.error`))).toEqual(model.slice(1));
    });

    it('gives everything back when a loop breaks or throws', async () => {
      const { errors } = await filled(10);

      for await (const { body } of errors) if (body === 3) break;
      expect(await errors.size()).toBe(10);
      const failing = async () => {
        for await (const { body } of errors) if (body === 5) throw new Error('enough');
      };
      await expect(failing()).rejects.toThrow('enough');

      expect(bodiesOf(await errors.all())).toEqual(range(10));
    });

    it('deletes and moves what is chosen, and keeps the order on both sides', async () => {
      const { witness, errors } = await filled(300);
      const target = await witness.declareQueue();

      expect(await errors.delete(async ({ body }) => body % 3 === 0)).toBe(100);
      expect(await errors.moveTo(target, ({ body }) => body % 3 === 1)).toBe(100);
      expect(await errors.moveTo(target, undefined, { limit: 2 })).toBe(2);

      const rest = range(100).map((index) => index * 3 + 2);
      expect(contentsOf(await witness.drain(target))).toEqual([...rest.map((body) => body - 1), 2, 5]);
      expect(bodiesOf(await errors.all())).toEqual(rest.slice(2));
      expect(await errors.clear()).toBe(98);
      expect([await errors.pop(), await errors.peek(), await errors.size()]).toEqual([
        undefined,
        undefined,
        0,
      ]);
    });

    it('keeps the order of a long queue, and removes from its far end exactly once', async () => {
      const { witness, queue, errors } = await filled(800);

      expect((await errors.at(250)).body).toBe(250);
      expect(await errors.replay(({ body }) => body >= 300 && body < 400)).toBe(100);
      expect(await errors.delete(({ body }) => body >= 400)).toBe(400);

      expect(await errors.size()).toBe(300);
      expect(bodiesOf(await errors.all())).toEqual(range(300));
      expect(contentsOf(await witness.drain(queue))).toEqual(range(100, 300));
    });

    it('replays each message exactly once', async () => {
      const { witness, queue, errors } = await filled(300);

      expect(await errors.replay()).toBe(300);

      expect(contentsOf(await witness.drain(queue))).toEqual(range(300));
      expect(await errors.size()).toBe(0);
    });

    it('says how far it came when a predicate throws or the signal aborts', async () => {
      const { witness, queue, errors } = await filled(10);
      const cause = new Error('no such field');
      const stop = new AbortController();

      const throwing = ({ body }) => {
        if (body === 3) throw cause;
        return true;
      };
      await expect(errors.replay(throwing)).rejects.toMatchObject({
        code: 'QUEUE_INTERRUPTED',
        count: 3,
        cause,
      });
      const aborting = ({ body }) => (body === 4 && stop.abort(), true);
      await expect(errors.delete(aborting, { signal: stop.signal })).rejects.toMatchObject({ count: 2 });

      expect(await witness.depth(queue)).toBe(3);
      expect(bodiesOf(await errors.all())).toEqual(range(5, 5));
    });
  });

  it('pushes and reads with the queue, content type and envelope of a route, through naming', async () => {
    const witness = await peer();
    const [queue, texts] = [witness.queueName(), witness.queueName()];
    witness.trackQueues(`${queue}.dev`, `${texts}.dev`);
    @Injectable()
    class Jobs {
      @Subscribe('jobs', { from: queue, envelope: 'superbolt' })
      run() {}
    }
    const { broker } = await boot(
      {
        consume: false,
        naming: (name) => `${name}.dev`,
        topology: { queues: [{ name: texts }] },
        incoming: { notes: { from: texts, contentType: 'text/plain' } },
        outgoing: { jobs: { exchange: 'amq.topic', to: 'elsewhere' } },
      },
      { providers: [Jobs] },
    );
    const jobs = broker.queue('jobs');
    await witness.channel.assertQueue(`${queue}.dev.error`);

    await jobs.push({ id: 1 }, { type: 'resize' });
    await jobs.errors.push({ id: 2 });
    await broker.queue('notes').push('12');
    await fill(witness, `${texts}.dev`, [13]);

    expect([jobs.name, jobs.errors.name]).toEqual([`${queue}.dev`, `${queue}.dev.error`]);
    expect(await jobs.all()).toMatchObject([{ body: { id: 1 }, type: 'resize', queue: `${queue}.dev` }]);
    expect(bodiesOf(await jobs.errors.all())).toEqual([{ id: 2 }]);
    expect(bodiesOf(await broker.queue('notes').all())).toEqual(['12', '13']);
    expect(contentsOf(await witness.drain(`${queue}.dev`))).toMatchObject([{ arguments: { id: 1 } }]);
  });

  it('pushes nothing from a transaction that fails', async () => {
    const { witness, broker } = await start();
    const queue = broker.queue(await witness.declareQueue());

    const failing = broker.transaction(async () => {
      await queue.push(1);
      throw new Error('undone');
    });
    await expect(failing).rejects.toThrow('undone');
    await broker.transaction(() => queue.push(2));

    expect(bodiesOf(await queue.all())).toEqual([2]);
  });

  it('lists and moves messages that cannot be decoded, byte for byte', async () => {
    const { witness, broker } = await start();
    const [source, target] = [await witness.declareQueue(), await witness.declareQueue()];
    const sent = [
      [Buffer.from('{"id":'), { contentType: 'application/json' }],
      [Buffer.of(0xff, 0, 1), { contentEncoding: 'gzip' }],
      [gzipSync('{"a'), { contentEncoding: 'gzip', contentType: 'application/json' }],
      [Buffer.of(8, 1), { contentType: 'application/x-protobuf', expiration: '600000', CC: [] }],
    ];
    for (const [body, options] of sent) await witness.send(source, body, options);
    await witness.send(source, gzipSync('[1]'), { contentEncoding: 'gzip' });

    const listed = await broker.queue(source).all();
    expect(await broker.queue(source).moveTo(broker.queue(target), ({ error }) => error)).toBe(4);

    expect(listed.map(({ body, error }) => [body, error?.name])).toEqual([
      ...sent.map(([body]) => [body, 'DecodeError']),
      [[1], undefined],
    ]);
    const moved = await witness.drain(target);
    expect(moved.map(({ content }) => content)).toEqual(sent.map(([body]) => body));
    expect(moved[2].properties).toMatchObject(sent[2][1]);
  });

  it('ends a loop that keeps adding messages', async () => {
    const { witness, broker } = await start();
    const queue = broker.queue(await witness.declareQueue());
    await fill(witness, queue.name, [1, 2]);

    for await (const { body } of queue) await queue.push(body * 10);

    expect(bodiesOf(await queue.all())).toEqual([1, 2, 10, 20]);
  });

  it('keeps what a full, missing or vanishing target does not take', async () => {
    const { witness, broker } = await start();
    const queue = broker.queue(await witness.declareQueue());
    const small = await witness.declareQueue('small', { maxLength: 3, overflow: 'reject-publish' });
    const vanishing = await witness.declareQueue();
    await fill(witness, queue.name, range(10));

    await expect(queue.moveTo(witness.queueName())).rejects.toMatchObject({ code: 'QUEUE_NOT_FOUND' });
    await expect(queue.moveTo(vanishing, () => witness.channel.deleteQueue(vanishing))).rejects.toMatchObject(
      {
        count: 0,
        cause: { code: 'UNROUTABLE' },
      },
    );
    await expect(queue.moveTo(small)).rejects.toMatchObject({
      count: 3,
      message: expect.stringContaining('is at its length limit'),
    });

    expect(contentsOf(await witness.drain(small))).toEqual(range(3));
    expect(bodiesOf(await queue.all())).toEqual(range(7, 3));
  });

  it('loses nothing when the connection is cut in a move or a look', async () => {
    const witness = await peer();
    const proxy = await startProxy(await url());
    const { broker, app } = await boot({ url: proxy.url });
    try {
      const [source, target] = [await witness.declareQueue(), await witness.declareQueue()];
      await fill(witness, source, range(50));

      const move = broker.queue(source).moveTo(target, ({ body }) => (body === 20 && proxy.cut(), true));
      await expect(move).rejects.toThrow(/some may be in both queues/);
      await until(async () => (await witness.depth(source)) >= 30);
      const look = async () => {
        for await (const _ of broker.queue(source)) proxy.cut();
      };
      await expect(look()).rejects.toMatchObject({ code: 'CONNECTION_LOST' });

      const found = new Set();
      await until(async () => {
        for (const queue of [source, target])
          for (const body of contentsOf(await witness.drain(queue))) found.add(body);
        return found.size === 50;
      });
    } finally {
      await app.close();
      await proxy.close();
    }
  });

  it('refuses a look that could spend a delivery limit, unless it is asked for', async () => {
    const { witness, broker } = await start();
    const name = await witness.declareQueue('quorum', QUORUM);
    const target = await witness.declareQueue();
    await witness.channel.assertQueue(`${name}.error`, {
      arguments: { ...QUORUM.arguments, 'x-delivery-limit': 1 },
    });
    for (const queue of [name, `${name}.error`]) await fill(witness, queue, range(3));

    for (const queue of [broker.queue(name), broker.queue(name).errors]) {
      for (const look of [
        () => queue.peek(),
        () => queue.all(),
        () => queue.delete(() => false),
        () => queue.moveTo(target, () => false),
      ])
        await expect(look()).rejects.toMatchObject({ code: 'LOOK_SPENDS_DELIVERIES' });
      expect(await queue.pop()).toMatchObject({ body: 0, redelivered: false });
    }
    expect(await broker.queue(name).errors.replay()).toBe(2);
    expect(bodiesOf(await broker.queue(name, { spendDeliveries: true }).all())).toEqual([1, 2, 1, 2]);
    expect(await broker.queue(name).moveTo(target)).toBe(4);
  });

  it('replays to the failed queue and handler alone, afresh, with the trace', async () => {
    const witness = await peer();
    const [queue, exchange, bystander] = [
      witness.queueName(),
      witness.exchangeName(),
      await witness.declareQueue(),
    ];
    witness.trackQueues(`${queue}.retry.10`);
    const seen = [];
    let broken = true;
    @Injectable()
    class Orders {
      @Subscribe(queue, { exchange, routingKey: 'order.placed', retry: { attempts: 2, delay: 10 } })
      placed(_, message) {
        if (broken) throw new Error('down');
        seen.push(message);
      }
      @Subscribe(queue, { exchange, routingKey: 'order.paid' })
      paid() {}
    }
    const { broker } = await boot({}, { providers: [Orders] });
    await witness.channel.bindQueue(bystander, exchange, '#');
    const headers = {
      traceparent: '00-0af7651916cd43dd8448eb211c80319c-b7ad6b7169203331-01',
      tracestate: 'a=b',
    };
    const { messageId } = await broker.publish('any', { id: 1 }, { exchange, to: 'order.placed', headers });
    const { errors } = broker.queue(queue);
    await until(() => errors.size());
    expect(await errors.peek()).toMatchObject({
      routingKey: 'order.placed',
      headers: { 'error-message': 'down' },
    });

    broken = false;
    expect(await errors.replay()).toBe(1);

    await until(() => seen.length);
    expect(seen).toMatchObject([{ attempt: 1, exchange, routingKey: 'order.placed', messageId, headers }]);
    expect(Object.keys(seen[0].headers).filter((name) => name.startsWith('error-'))).toEqual([]);
    expect(await witness.depth(bystander)).toBe(1);
  });

  it('ends a replay whose messages fail again', async () => {
    const { witness, broker } = await start();
    const queue = witness.queueName();
    const subscription = await broker.subscribe(queue, () => Promise.reject(new PermanentError('never')));
    const { errors } = broker.queue(queue);
    await fill(witness, queue, range(5));
    await until(async () => (await errors.size()) === 5);

    // Each is parked again before the next is looked at.
    const replayed = await errors.replay(({ body }) => until(() => subscription.counts.parked >= 5 + body));

    expect(replayed).toBe(5);
    await until(async () => subscription.counts.parked === 10 && (await errors.size()) === 5);
  });

  it('replays what the broker has dead-lettered, and what has been set aside and put back', async () => {
    const { witness, broker } = await start();
    const [name, exchange, aside] = [
      witness.queueName(),
      witness.exchangeName(),
      await witness.declareQueue(),
    ];
    await witness.channel.assertQueue(`${name}.error`);
    await witness.channel.assertQueue(name, {
      deadLetterExchange: '',
      deadLetterRoutingKey: `${name}.error`,
    });
    await witness.channel.assertExchange(exchange, 'topic');
    await witness.channel.bindQueue(name, exchange, '#');
    for (const body of [1, 2])
      await broker.publish('any', body, { exchange, to: 'order.placed', expiration: 0 });
    const queue = broker.queue(name);
    await until(async () => (await queue.errors.size()) === 2);

    await queue.errors.moveTo(aside, undefined, { limit: 1 });
    await broker.queue(aside).moveTo(queue.errors);
    expect(await queue.errors.replay()).toBe(2);

    expect(await queue.all()).toMatchObject(
      [2, 1].map((body) => ({ body, exchange, routingKey: 'order.placed' })),
    );
  });

  it('replays to a temporary queue while it lives, and keeps parked what has no queue any more', async () => {
    const { witness, broker } = await start();
    const [route, exchange] = [witness.queueName(), witness.exchangeName()];
    const keys = [];
    const handler = (_, { routingKey }) => {
      if (keys.push(routingKey) === 1) throw new Error('once');
    };
    await broker.subscribe(route, handler, { temporary: true, exchange, retry: false });
    const { errors } = broker.queue(route);
    await broker.publish('any', 1, { exchange, to: 'cache.cleared' });
    await until(() => errors.size());
    await fill(witness, errors.name, [2], () => ({ headers: parkedHeaders('amq.gen-gone') }));

    await expect(errors.replay()).rejects.toMatchObject({
      code: 'QUEUE_NOT_FOUND',
      count: 1,
      message: expect.stringMatching(/Replayed 1, and left 1 .*amq.gen-gone/),
    });
    expect(await errors.moveTo(route)).toBe(1);

    await until(() => keys.length === 3);
    expect(keys).toEqual(['cache.cleared', 'cache.cleared', 'order.placed']);
    expect(await broker.queue(route).all()).toEqual([]);
  });

  it('takes a missing error queue for empty, and names any other missing queue and any wrong argument', async () => {
    const { witness, broker } = await start();
    const queue = broker.queue(witness.queueName());
    const { errors } = queue;

    expect([await errors.size(), await errors.all(), await errors.replay(), await errors.clear()]).toEqual([
      0,
      [],
      0,
      0,
    ]);
    for (const method of ['size', 'peek', 'pop', 'clear'])
      await expect(queue[method]()).rejects.toThrow(`There is no queue "${queue.name}"`);
    for (const name of ['', undefined, 'x'.repeat(256)])
      expect(() => broker.queue(name)).toThrow(/needs the name/);
    expect(() => broker.queue('a', { spendDelivery: true })).toThrow(/Did you mean "spendDeliveries"/);
    await expect(queue.delete()).rejects.toThrow(/call clear/);
    await expect(queue.at(1.5)).rejects.toThrow(/whole number/);
    await expect(queue.slice(0, NaN)).rejects.toThrow(/whole number/);
    await expect(queue.moveTo(queue.name)).rejects.toThrow(/to itself/);
    await expect(errors.replay({ limit: 1 })).rejects.toThrow(/must be a function/);
    await expect(errors.replay(undefined, { limit: -1 })).rejects.toThrow(/limit must be/);
  });
});

describeRabbit('A queue handle and a stream', () => {
  const { boot, peer } = useApps();

  it('neither reads it nor replays into it, and keeps its connection', async () => {
    const witness = await peer();
    const { broker, events } = await boot();
    const stream = broker.queue(await withErrorQueue(witness, 'stream'));
    await stream.push(1);
    await fill(witness, stream.errors.name, [2], () => ({ headers: parkedHeaders(stream.name) }));

    for (const call of [
      () => stream.peek(),
      () => stream.pop(),
      () => stream.clear(),
      () => stream.errors.replay(),
    ])
      await expect(call()).rejects.toMatchObject({ code: 'QUEUE_IS_STREAM', count: 0 });

    expect(bodiesOf(await stream.errors.all())).toEqual([2]);
    expect(events.filter(({ type }) => type === 'disconnected')).toEqual([]);
  });
});

describePrivateRabbit('A queue handle during an alarm', () => {
  let node;
  beforeAll(async () => void (node = await startRabbit()));
  afterAll(() => node?.close());
  const { boot, peer } = useApps(() => node.url);

  it('still reads and deletes, and finishes a move when the alarm is over', async () => {
    const witness = await peer();
    const { broker, events } = await boot();
    const [queue, moving] = [await witness.declareQueue(), await witness.declareQueue()].map((name) =>
      broker.queue(name),
    );
    const target = await witness.declareQueue();
    for (const { name } of [queue, moving]) await fill(witness, name, range(4));

    await node.alarm(true);
    const move = moving.moveTo(target);
    try {
      await until(() => events.some(({ type }) => type === 'blocked'));
      expect((await queue.pop()).body).toBe(0);
      expect(await queue.delete(({ body }) => body === 2)).toBe(1);
      expect(bodiesOf(await queue.all())).toEqual([1, 3]);
    } finally {
      await node.alarm(false);
    }

    expect(await move).toBe(4);
    expect(contentsOf(await witness.drain(target))).toEqual(range(4));
  });
});

it('A queue handle says so when the app has not started, or has closed', async () => {
  const imports = [AmqpModule.forRoot({ url: 'memory://', logger: false })];
  const app = await Test.createTestingModule({ imports }).compile();
  const queue = app.get(Broker).queue('orders');

  await expect(queue.size()).rejects.toMatchObject({ code: 'NOT_STARTED' });
  await app.init();
  await app.close();
  await expect(queue.size()).rejects.toMatchObject({ code: 'CLOSED' });
});
