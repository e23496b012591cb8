import { randomBytes } from 'node:crypto';
import { afterAll, beforeAll, beforeEach, describe, expect, it } from '@jest/globals';
import { ChannelError, Field, type Channel, type Connection } from '../../lib/client/index.js';
import { withSortedHeaders } from '../../lib/memory/message.js';
import { encodeTable } from '../../lib/protocol/table-writer.js';
import { connectPeer, deferred, describeRabbit, rabbitUrl, until } from '../support/index.js';
import { failure, open, outcome, silence } from './setup.js';

/** RabbitMQ 4 delivers headers in the order of their names. */
const encodeByName = (headers) => encodeTable(withSortedHeaders({ headers }).headers!);

describeRabbit('the client on RabbitMQ', () => {
  let peer;
  let connection: Connection;
  let channel: Channel;
  let queue: string;

  beforeAll(async () => {
    peer = await connectPeer(rabbitUrl());
  });
  afterAll(() => peer.close());
  beforeEach(async () => {
    connection = await open(rabbitUrl());
    channel = await connection.openChannel({ confirm: true });
    queue = peer.queueName();
    await channel.declareQueue(queue);
  });

  const fill = (...bodies) => Promise.all(bodies.map((body) => channel.publish('', queue, body)));
  const drain = async (name = queue) => (await peer.drain(name)).map(({ content }) => String(content));
  const take = async (count) => (await peer.take(queue, count)).map(({ content }) => String(content));

  async function consume(options = {}, on = channel) {
    const deliveries: any[] = [];
    const tag = await on.consume(queue, (delivery) => deliveries.push(delivery), options);
    const received = (count) => until(() => deliveries.length >= count && deliveries);
    return { tag, deliveries, received };
  }

  describe('with amqplib', () => {
    const properties = () => ({
      contentType: 'text/plain',
      contentEncoding: 'utf-8',
      headers: { a: 'b' },
      deliveryMode: 2,
      priority: 9,
      correlationId: 'köln',
      replyTo: 'replies',
      expiration: '600000',
      messageId: 'x'.repeat(255),
      timestamp: 2 ** 33,
      type: 'type',
      userId: decodeURIComponent(new URL(rabbitUrl()).username) || 'guest',
      appId: '😀',
    });
    const typed = (type, value) => ({ '!': type, value });
    const decimal = new Field('decimal', { scale: 2, unscaled: 1999 });
    const theirDecimal = typed('decimal', { places: 2, digits: 1999 });
    const bytes = Buffer.of(0, 255);
    // Ours as written, theirs as written, ours as read, theirs as read.
    const FIELDS = {
      int8: [new Field('int8', -128), typed('int8', -128), -128, -128],
      uint8: [new Field('uint8', 255), typed('uint8', 255), 255, 255],
      int16: [new Field('int16', -32_768), typed('int16', -32_768), -32_768, -32_768],
      uint16: [new Field('uint16', 65_535), typed('uint16', 65_535), 65_535, 65_535],
      int32: [-5, typed('int32', -5), -5, -5],
      uint32: [new Field('uint32', 2 ** 32 - 1), typed('uint32', 2 ** 32 - 1), 2 ** 32 - 1, 2 ** 32 - 1],
      int64: [2 ** 40, 2 ** 40, 2 ** 40, 2 ** 40],
      bigint: [-(2n ** 62n), typed('int64', -(2 ** 62)), -(2n ** 62n), -(2 ** 62)],
      float: [new Field('float', 1.5), typed('float', 1.5), 1.5, 1.5],
      double: [0.1, 0.1, 0.1, 0.1],
      decimal: [decimal, theirDecimal, decimal, theirDecimal],
      timestamp: [new Date(5000), typed('timestamp', 5), new Date(5000), typed('timestamp', 5)],
      boolean: new Array(4).fill(true),
      void: new Array(4).fill(null),
      string: new Array(4).fill('grüße 😀'),
      bytes: new Array(4).fill(bytes),
      array: new Array(4).fill(['a', [0.5], { b: false }]),
      table: new Array(4).fill({ inner: { empty: {}, list: [] } }),
    };
    const column = (index) =>
      Object.fromEntries(Object.entries(FIELDS).map(([name, row]) => [name, row[index]]));

    it('writes every property and field type', async () => {
      const sent = { ...properties(), clusterId: 'cluster', headers: column(0) };
      await channel.publish('', queue, '', sent);
      const [message] = await peer.take(queue);
      expect(message.properties).toEqual({ ...sent, headers: column(3) });
    });

    it('reads every property and field type, and forwards them with the same types', async () => {
      await peer.send(queue, '', { ...properties(), headers: column(1) });
      const first = (await channel.get(queue))!;
      expect(first.properties).toEqual({ ...properties(), headers: column(2) });
      await channel.publish('', queue, first.body, first.properties);
      const second = (await channel.get(queue))!;
      expect(encodeByName(second.properties.headers!)).toEqual(encodeByName(column(0)));
    });

    it('exchanges bodies from empty to 10 MiB', async () => {
      const edge = connection.tuning.frameMax - 8;
      const bodies = [0, 1, edge - 1, edge, edge + 1, 2 * edge, 10 * 1024 * 1024].map((size) =>
        randomBytes(size),
      );
      const intact = (received) => bodies.map((body, index) => body.equals(received[index]));
      await fill(...bodies);
      const theirs = (await peer.drain(queue)).map(({ content }) => content);
      expect(intact(theirs)).not.toContain(false);
      const { received } = await consume({ noAck: true });
      for (const body of bodies) await peer.send(queue, body);
      const ours = (await received(bodies.length)).map(({ body }) => body);
      expect(intact(ours)).not.toContain(false);
    });

    it('reads headers larger than its own frame size', async () => {
      const small = await (await open(rabbitUrl(), { frameMax: 8192 })).openChannel();
      await peer.send(queue, 'x'.repeat(20_000), { headers: { large: 'h'.repeat(20_000) } });
      const { properties, body } = (await small.get(queue))!;
      expect([properties.headers!.large, String(body)]).toEqual(['h'.repeat(20_000), 'x'.repeat(20_000)]);
    });
  });

  it('knows the server', () => {
    expect(connection.serverProperties.version).toMatch(/^\d+\.\d+/);
    expect(connection.capabilities).toMatchObject({ publisher_confirms: true, 'basic.nack': true });
  });

  it('keeps bytes that are not UTF-8, and __proto__, through the broker', async () => {
    const headers = { raw: new Field('string', Buffer.of(0xff)), ['__proto__']: { admin: true } };
    await channel.publish('', queue, '', { headers, correlationId: '\udcff\udc80' });
    const { properties } = (await channel.get(queue))!;
    expect(encodeByName(properties.headers!)).toEqual(encodeByName(headers));
    expect(Object.keys(properties.headers!).sort()).toEqual(['__proto__', 'raw']);
    expect(properties.correlationId).toBe('\udcff\udc80');
  });

  it('takes the short forms of properties', async () => {
    await channel.publish('', queue, '', { persistent: true, expiration: 60_000, timestamp: new Date(7000) });
    expect((await peer.take(queue))[0].properties).toMatchObject({
      deliveryMode: 2,
      expiration: '60000',
      timestamp: 7,
    });
  });

  it('declares, checks, purges and deletes queues', async () => {
    await fill('a', 'b');
    expect(await channel.declareQueue(queue, { passive: true })).toEqual({
      queue,
      messageCount: 2,
      consumerCount: 0,
    });
    const other = await connection.openChannel();
    expect(await failure(other.deleteQueue(queue, { ifEmpty: true }))).toMatchObject({ replyCode: 406 });
    expect(await channel.purgeQueue(queue)).toBe(2);
    await fill('c');
    expect(await channel.deleteQueue(queue)).toBe(1);
    expect(await failure(channel.declareQueue(queue, { passive: true }))).toMatchObject({ replyCode: 404 });
  });

  it('declares durable by default, and lets the broker name an exclusive queue', async () => {
    const [durable, exchange] = [peer.queueName(), peer.exchangeName()];
    await channel.declareQueue(durable);
    await channel.declareExchange(exchange);
    await peer.withChannel((witness) => witness.assertQueue(durable, { durable: true }));
    await peer.withChannel((witness) => witness.assertExchange(exchange, 'direct', { durable: true }));
    const named = await channel.declareQueue('', { exclusive: true });
    await expect(peer.depth(named.queue)).rejects.toMatchObject({ code: 405 });
  });

  it('binds and unbinds queues and exchanges, and deletes exchanges', async () => {
    const [front, back] = [peer.exchangeName(), peer.exchangeName()];
    const route = (key, kind) =>
      outcome(channel.publish(front, key, key, { mandatory: true, headers: { kind } }));
    await channel.declareExchange(front, 'topic', { durable: false });
    await channel.declareExchange(back, 'headers', { durable: false, internal: true });
    await channel.bindExchange(back, front, 'a.*');
    await channel.bindQueue(queue, back, '', { kind: 'x' });
    expect([await route('a.1', 'x'), await route('b.1', 'x'), await route('a.2', 'y')]).toEqual([
      'ok',
      'UNROUTABLE',
      'UNROUTABLE',
    ]);
    await channel.unbindQueue(queue, back, '', { kind: 'x' });
    expect(await route('a.3', 'x')).toBe('UNROUTABLE');
    await channel.bindQueue(queue, back, '', { kind: 'x' });
    const other = await connection.openChannel();
    expect(await failure(other.deleteExchange(front, { ifUnused: true }))).toMatchObject({ replyCode: 406 });
    await channel.unbindExchange(back, front, 'a.*');
    expect(await route('a.4', 'x')).toBe('UNROUTABLE');
    expect(await drain()).toEqual(['a.1']);
    await channel.declareExchange(front, 'topic', { passive: true });
    await channel.deleteExchange(front);
    expect(await failure(channel.declareExchange(front, 'topic', { passive: true }))).toMatchObject({
      replyCode: 404,
    });
  });

  it('answers overlapping calls each with its own reply', async () => {
    const names = Array.from({ length: 8 }, () => peer.queueName());
    const declared = await Promise.all(names.map((name) => channel.declareQueue(name, { exclusive: true })));
    expect(declared.map((info) => info.queue)).toEqual(names);
    await connection.close();
  });

  it('fails the refused call and those behind it, and keeps the connection', async () => {
    const errors = await Promise.all([channel.get(peer.queueName()), channel.qos(1)].map(failure));
    expect(errors[0]).toBeInstanceOf(ChannelError);
    expect([errors[1], await channel.closed]).toEqual([errors[0], errors[0]]);
    expect(await (await connection.openChannel()).get(queue)).toBeNull();
  });

  it('gets, acks, nacks and rejects', async () => {
    await fill('acked', 'dropped', 'nacked', 'rejected', 'gone');
    const taken: any[] = await Promise.all([0, 1, 2, 3].map(() => channel.get(queue)));
    expect(taken[0]).toMatchObject({ exchange: '', routingKey: queue, redelivered: false, messageCount: 4 });
    await channel.get(queue, { noAck: true });
    channel.ack(taken[0].deliveryTag);
    channel.reject(taken[1].deliveryTag, { requeue: false });
    channel.reject(taken[3].deliveryTag);
    channel.nack(taken[2].deliveryTag, { multiple: true });
    await channel.close();
    expect(await channel.closed).toBeUndefined();
    expect((await take(2)).sort()).toEqual(['nacked', 'rejected']);
  });

  it('keeps the one unfinished delivery while hundreds pass it', async () => {
    await fill(...Array.from({ length: 300 }, (_, n) => String(n)));
    await channel.qos(10);
    let acked = 0;
    await channel.consume(
      queue,
      ({ body, deliveryTag }) => String(body) !== '25' && channel.ack(deliveryTag) && acked++,
    );
    await until(() => acked === 299);
    await channel.close();
    expect(await take(1)).toEqual(['25']);
  });

  it('holds to the prefetch, and redelivers on recover', async () => {
    await fill('a', 'b');
    await channel.qos(1);
    const { received } = await consume();
    await received(1);
    expect(await peer.depth(queue)).toBe(1);
    await channel.recover();
    const [first, again] = await received(2);
    expect([String(again.body), again.redelivered]).toEqual(['a', true]);
    expect([channel.ack(first.deliveryTag), channel.ack(again.deliveryTag)]).toEqual([false, true]);
    expect(String((await received(3))[2].body)).toBe('b');
  });

  it('consumes by priority, under a chosen tag, or exclusively', async () => {
    const low = await consume();
    const high = await consume({ consumerTag: 'high', arguments: { 'x-priority': 5 } });
    expect(await outcome(consume({ consumerTag: 'high' }))).toBe('DUPLICATE_CONSUMER');
    await fill('a', 'b');
    expect((await high.received(2))[1].consumerTag).toBe('high');
    expect(low.deliveries).toEqual([]);
    expect(await failure(consume({ exclusive: true }))).toMatchObject({ replyCode: 403 });
  });

  it('cancels a consumer whose consume-ok has not come', async () => {
    await Promise.all([channel.consume(queue, silence, { consumerTag: 'early' }), channel.cancel('early')]);
    expect(await peer.consumerCount(queue)).toBe(0);
  });

  it('tells of a cancel by the broker', async () => {
    const [called, emitted]: any[] = [deferred(), deferred()];
    channel.on('cancel', emitted.resolve);
    const { tag } = await consume({ onCancel: called.resolve });
    await peer.channel.deleteQueue(queue);
    await called.promise;
    expect(await emitted.promise).toBe(tag);
    expect(channel.isOpen).toBe(true);
  });

  it('commits and rolls back publishes and acks', async () => {
    const tx = await connection.openChannel();
    await tx.enableTransactions();
    await tx.publish('', queue, 'discarded');
    await tx.rollback();
    await tx.publish('', queue, 'kept');
    await tx.commit();
    const { body, deliveryTag, messageCount } = (await tx.get(queue))!;
    expect([String(body), messageCount]).toEqual(['kept', 0]);
    tx.ack(deliveryTag);
    await tx.rollback();
    tx.ack(deliveryTag);
    await tx.commit();
    await tx.close();
    expect(await drain()).toEqual([]);
  });

  it('numbers publishes, calls back for each, and waits for all', async () => {
    const plain = await connection.openChannel();
    expect([plain.nextSequence, await outcome(plain.waitForConfirms())]).toEqual([0, 'NOT_CONFIRMING']);
    const results: unknown[] = [];
    for (let n = 0; n < 3; n++) channel.send('', queue, 'x', {}, (error) => results.push(error));
    expect(channel.nextSequence).toBe(4);
    await channel.waitForConfirms();
    expect(results).toEqual([undefined, undefined, undefined]);
  });

  it('rejects a publish that a full queue refuses', async () => {
    const args = { 'x-max-length': 1, 'x-overflow': 'reject-publish' };
    const full = (await channel.declareQueue('', { exclusive: true, arguments: args })).queue;
    await channel.publish('', full, 'fits');
    expect(await failure(channel.publish('', full, 'over'))).toMatchObject({
      code: 'PUBLISH_NACKED',
      outcome: 'refused',
    });
  });

  it('rejects exactly the unroutable ones among concurrent publishes', async () => {
    const [durable, exchange] = [await peer.declareQueue(), peer.exchangeName()];
    await channel.declareExchange(exchange, 'headers');
    await channel.bindQueue(durable, exchange, '', { known: true });
    const returned: number[] = [];
    channel.on('return', ({ replyCode }) => returned.push(replyCode));
    const known = Array.from({ length: 600 }, (_, n) => n % 3 !== 0);
    const results = known.map((value) =>
      outcome(
        channel.publish(exchange, '', 'same', {
          mandatory: true,
          persistent: true,
          headers: { known: value, BCC: ['x'] },
        }),
      ),
    );
    expect(await Promise.all(results)).toEqual(known.map((value) => (value ? 'ok' : 'UNROUTABLE')));
    expect(returned).toEqual(new Array(200).fill(312));
    expect(await peer.depth(durable)).toBe(400);
  });

  it('gets unconfirmed publishes to the broker before it closes', async () => {
    const plain = await connection.openChannel();
    for (let n = 0; n < 500; n++) plain.send('', queue, 'x');
    await connection.close();
    await until(async () => (await peer.depth(queue)) === 500);
    expect(await connection.closed).toBeUndefined();
  });
});
