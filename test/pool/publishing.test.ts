import { describe, expect, it } from '@jest/globals';
import { describeBrokers, useApps } from '../support/app.js';
import { deferred, until } from '../support/index.js';
import { bodies, fate, inMemory, never, ofType, proxyTo, QUICK, range, scripted } from '../support/faults.js';

describeBrokers('A publish', ({ boot, peer, url }) => {
  it('is sent again with the same id when its confirm is lost', async () => {
    const [witness, proxy] = [await peer(), await proxyTo(url())];
    const queue = await witness.declareQueue();
    const { broker } = await boot({ url: proxy.url });
    await broker.publish(queue, 'opens the channel');
    await witness.drain(queue);

    proxy.stall('toClient');
    const sending = Promise.all(range(20).map((n) => broker.publish(queue, n)));
    await until(async () => (await witness.depth(queue)) === 20);
    proxy.cut();
    proxy.resume();

    const ids = (await sending).map(({ messageId }) => messageId);
    const arrived = await witness.take(queue, 40);
    expect(new Set(ids).size).toBe(20);
    expect(arrived.map(({ properties }) => properties.messageId)).toEqual([...ids, ...ids]);
  });

  it('keeps the order of each route over several connections and repeated cuts', async () => {
    const [witness, proxy] = [await peer(), await proxyTo(url())];
    const queues = await Promise.all(range(4).map(() => witness.declareQueue()));
    const { broker } = await boot({ ...QUICK, url: proxy.url, pool: { publishers: 3 } });
    expect(proxy.connectionCount).toBe(3);

    const sending: Promise<unknown>[] = [];
    for (const n of range(100)) {
      sending.push(...queues.map((queue) => broker.publish(queue, n)));
      if (n % 20 !== 10) continue;
      await sending.at(-20);
      proxy.cut();
    }
    await Promise.all(sending);

    for (const queue of queues) expect([...new Set(bodies(await witness.drain(queue)))]).toEqual(range(100));
  });

  it('rejects exactly when it is unroutable, among many that look alike', async () => {
    const witness = await peer();
    const [queue, nowhere] = [await witness.declareQueue(), witness.queueName()];
    const { broker, events } = await boot();

    const fates = await Promise.all(
      range(90).map((n) => fate(broker.publish(n % 3 ? queue : nowhere, 'same', { messageId: 'same' }))),
    );

    expect(fates).toEqual(range(90).map((n) => (n % 3 ? 'ok' : 'UNROUTABLE refused')));
    expect(await witness.depth(queue)).toBe(60);
    expect([ofType(events, 'published').length, ofType(events, 'returned').length]).toEqual([60, 30]);
  });

  it.each([
    ['a missing exchange', { exchange: 'no-such-exchange' }, 'PUBLISH_REFUSED refused'],
    ['a wrong user id', { userId: 'someone-else' }, 'PUBLISH_REFUSED refused'],
    ['an internal exchange', { exchange: 'amq.rabbitmq.trace' }, 'PUBLISH_REFUSED refused'],
    ['headers larger than a frame', { headers: { big: 'x'.repeat(200_000) } }, 'PUBLISH_INVALID not-sent'],
  ])('fails alone for %s, and duplicates no other', async (_, bad, expected) => {
    const witness = await peer();
    const queue = await witness.declareQueue();
    const { broker } = await boot();

    const fates = await Promise.all(
      range(30).map((n) => fate(broker.publish(queue, n, n % 10 === 5 ? bad : {}))),
    );

    expect(fates).toEqual(range(30).map((n) => (n % 10 === 5 ? expected : 'ok')));
    expect(bodies(await witness.drain(queue))).toEqual(range(30).filter((n) => n % 10 !== 5));
  });

  it('fails alone when its exchange has been deleted since it last worked', async () => {
    const witness = await peer();
    const [queue, exchange] = [witness.queueName(), witness.exchangeName()];
    const { broker } = await boot({
      topology: { exchanges: [{ name: exchange, type: 'fanout' }], queues: [{ name: queue, exchange }] },
    });
    await broker.publish('any', 0, { exchange });
    await witness.channel.deleteExchange(exchange);

    const fates = await Promise.all(
      range(9).map((n) => fate(broker.publish(queue, n, n === 4 ? { exchange } : {}))),
    );

    expect(fates.map((one) => one.split(' ')[0])).toEqual(
      range(9).map((n) => (n === 4 ? 'PUBLISH_REFUSED' : 'ok')),
    );
    expect(new Set(bodies(await witness.drain(queue)))).toEqual(new Set([0, 1, 2, 3, 5, 6, 7, 8]));
  });

  it('waits its turn while the socket is congested', async () => {
    const [witness, proxy] = [await peer(), await proxyTo(url())];
    const queue = await witness.declareQueue();
    const { broker } = await boot({ url: proxy.url, defaults: { outgoing: { persistent: false } } });
    const large = (n) => broker.publish(queue, Buffer.alloc(500_000, n));
    await large(0);

    proxy.stall('toServer');
    const sending = Promise.all(range(40).map((n) => large(n + 1)));
    expect(await fate(broker.publish(queue, 'late', { timeout: 1 }))).toBe('PUBLISH_TIMEOUT not-sent');
    proxy.resume();
    await sending;

    expect((await witness.drain(queue)).map(({ content }) => content[0])).toEqual(range(41));
  });

  it('is refused by a full queue', async () => {
    const full = { arguments: { 'x-max-length': 1, 'x-overflow': 'reject-publish' } };
    const queue = await (await peer()).declareQueue('full', full);
    const { broker } = await boot();
    await broker.publish(queue, 1);
    expect(await fate(broker.publish(queue, 2))).toBe('PUBLISH_NACKED refused');
  });

  it('waits within the byte limit while the broker is away, and what gave up is never sent', async () => {
    const [witness, proxy] = [await peer(), await proxyTo(url())];
    const queue = await witness.declareQueue();
    const { broker, events } = await boot({
      ...QUICK,
      url: proxy.url,
      limits: { unconfirmedBytes: 2500 },
      outgoing: { urgent: { to: queue, failFast: true } },
    });
    proxy.refuse();
    proxy.cut();
    await until(() => ofType(events, 'connectFailed').length > 0);
    const [aborter, kilobyte] = [new AbortController(), 'x'.repeat(1000)];

    expect(await fate(broker.publish('urgent', 'fast'))).toBe('BROKER_UNAVAILABLE not-sent');
    await expect(broker.publish(queue, 'late', { timeout: 20 })).rejects.toMatchObject({
      code: 'PUBLISH_TIMEOUT',
      outcome: 'not-sent',
      message: expect.stringContaining('not connected'),
    });
    const aborted = fate(broker.publish(queue, `a${kilobyte}`, { signal: aborter.signal }));
    const kept = [broker.publish(queue, `b${kilobyte}`)];
    expect(await fate(broker.publish(queue, `c${kilobyte}`))).toBe('PUBLISH_BUFFER_FULL not-sent');
    aborter.abort();
    expect(await aborted).toBe('PUBLISH_ABORTED not-sent');
    expect(await fate(broker.publish(queue, 'd', { signal: aborter.signal }))).toBe(
      'PUBLISH_ABORTED not-sent',
    );
    kept.push(broker.publish(queue, `e${kilobyte}`));
    proxy.accept();

    await Promise.all(kept);
    expect(bodies(await witness.drain(queue)).map((body) => body[0])).toEqual(['b', 'e']);
  });

  it('needs no answer without confirms, and its losses are logged', async () => {
    const [witness, proxy] = [await peer(), await proxyTo(url())];
    const queue = await witness.declareQueue();
    const { broker, events, logs } = await boot({
      url: proxy.url,
      defaults: { outgoing: { confirm: false } },
    });
    await broker.publish(queue, 1);
    proxy.stall('toClient');
    await broker.publish(queue, 2);
    proxy.resume();

    await broker.publish(witness.queueName(), 'unroutable');
    await broker.publish(queue, 'refused', { exchange: 'no-such-exchange' });
    await until(() => logs.some((line) => line.includes('Unconfirmed messages were lost')));
    await until(() => logs.some((line) => line.includes('reached no queue')));
    await broker.publish(queue, 3);

    expect(bodies(await witness.take(queue, 3))).toEqual([1, 2, 3]);
    expect(ofType(events, 'returned')).toHaveLength(1);
  });
});

describe('A publish to a broker that misbehaves', () => {
  const { boot } = useApps();
  const sentBodies = (server) => server.received('basic.publish').map(({ body }) => JSON.parse(body));
  const ignoring = (unanswered) => ({
    'basic.publish': (call) => call.fields.routingKey !== unanswered && call.proceed(),
  });

  it('gets its own answer, in whatever order answers come', async () => {
    const server = await scripted(ignoring('q'));
    const { broker } = await boot({ url: server.url });
    const fates = range(6).map((n) => fate(broker.publish('q', n)));
    const [{ reply }] = await server.waitFor('basic.publish', 6);

    reply('basic.nack', { deliveryTag: 5 });
    reply('basic.ack', { deliveryTag: 2 });
    expect(await Promise.race([fates[0], fates[1].then(() => 'only the second')])).toBe('only the second');
    reply('basic.nack', { deliveryTag: 3, multiple: true });
    reply('basic.ack', { deliveryTag: 6, multiple: true });

    const nacked = 'PUBLISH_NACKED refused';
    expect(await Promise.all(fates)).toEqual([nacked, 'ok', nacked, 'ok', nacked, 'ok']);
  });

  it('says that the outcome is unknown when it gives up after sending, and is not replayed', async () => {
    const server = await scripted(ignoring('silent'));
    const { broker } = await boot({ url: server.url });
    await broker.publish('q', 'first');
    const aborter = new AbortController();

    const aborted = fate(broker.publish('silent', 'aborted', { signal: aborter.signal }));
    expect(await fate(broker.publish('silent', 'late', { timeout: 20 }))).toBe('PUBLISH_TIMEOUT unknown');
    aborter.abort();
    expect(await aborted).toBe('PUBLISH_ABORTED unknown');
    await server.waitFor('basic.publish', 3);
    server.links[0].cut();
    await broker.publish('q', 'last');

    expect(sentBodies(server)).toEqual(['first', 'aborted', 'late', 'last']);
  });

  it('does not call it refused when an earlier send may have arrived', async () => {
    const server = await scripted({
      'basic.publish': ({ link, reply }) =>
        link === server.links[0] ? link.cut() : reply('basic.nack', { deliveryTag: 1 }),
    });
    const { broker } = await boot({ url: server.url });
    expect(await fate(broker.publish('q', 1))).toBe('PUBLISH_NACKED unknown');
  });

  it.each([
    ['among others', {}],
    ['as the first to its exchange', { exchange: 'new' }],
  ])('holds up no later one once it has given up on a confirm, %s', async (_, options) => {
    const server = await scripted(ignoring('silent'));
    const { broker } = await boot({ url: server.url });
    await broker.publish('q', 'first');

    const stuck = fate(broker.publish('silent', 1, { ...options, timeout: 30 }));
    const later = fate(broker.publish('q', 2, { exchange: 'another', timeout: 10_000 }));

    expect([await stuck, await later]).toEqual(['PUBLISH_TIMEOUT unknown', 'ok']);
  });

  it('stops sending a message that closes the whole connection, and delivers its neighbours', async () => {
    const server = await scripted({
      'basic.publish': (call) => {
        if (call.link.failed) return;
        if (call.fields.routingKey !== 'fatal') return call.proceed();
        call.link.failed = true;
        call.link.send(0, 'connection.close', { replyCode: 541, replyText: 'INTERNAL_ERROR' });
      },
    });
    const { broker } = await boot({ ...QUICK, url: server.url });

    const fates = await Promise.all(['q', 'fatal', 'q'].map((to, n) => fate(broker.publish(to, n))));

    expect(fates).toEqual(['ok', 'PUBLISH_REFUSED unknown', 'ok']);
    expect(server.links).toHaveLength(3);
  });

  it('is ended by its timeout or its signal while a plug holds it, and is then not sent', async () => {
    const server = await scripted();
    const { broker } = await boot({ url: server.url });
    const [gate, aborter] = [deferred(), new AbortController()];
    const pipeThrough = [(message, next) => gate.promise.then(() => next(message))];

    expect(await fate(broker.publish('q', 1, { pipeThrough, timeout: 20 }))).toBe('PUBLISH_TIMEOUT not-sent');
    const aborted = fate(broker.publish('q', 2, { pipeThrough: [never], signal: aborter.signal }));
    aborter.abort();
    expect(await aborted).toBe('PUBLISH_ABORTED not-sent');
    gate.resolve();
    await broker.publish('q', 3, { pipeThrough });

    expect(sentBodies(server)).toEqual([3]);
  });

  it('waits while the broker blocks it, unless it is to fail fast', async () => {
    const { memory, url } = await inMemory();
    const { broker, events } = await boot({ url, topology: { queues: [{ name: 'q' }] } });
    await broker.publish('q', 'first');
    memory.block('low on disk');

    // A broker says that it blocks only in answer to a publish.
    expect(await fate(broker.publish('q', 'meets it', { failFast: true, timeout: 10_000 }))).toBe(
      'BROKER_UNAVAILABLE unknown',
    );
    expect(await fate(broker.publish('q', 'fast', { failFast: true }))).toBe('BROKER_UNAVAILABLE not-sent');
    const patient = broker.publish('q', 'patient');
    await expect(broker.publish('q', 'late', { timeout: 20 })).rejects.toThrow(/low on disk.*not sent/);
    memory.unblock();
    await patient;

    expect(memory.peek('q').map(({ body }) => JSON.parse(`${body}`))).toEqual([
      'first',
      'meets it',
      'patient',
    ]);
    expect(events.filter(({ type }) => type.endsWith('blocked'))).toEqual([
      { type: 'blocked', connection: 'publisher-1', reason: 'low on disk' },
      { type: 'unblocked', connection: 'publisher-1' },
    ]);
  });
});
