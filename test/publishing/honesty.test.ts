import { describe, expect, it } from '@jest/globals';
import { AmqpModule, getBrokerToken } from 'nestjs-amqp-broker';
import { fail, fate } from '../support/faults.js';
import { bodiesOf, counted, range, useStage } from '../support/stage.js';
import { describeBrokers } from '../support/app.js';
import { spawnFixture, uniqueName, until } from '../support/index.js';

describeBrokers('An honest publish', (apps) => {
  const { stage } = useStage(apps);

  it.each([
    ['at once', (publish) => publish({})],
    [
      'behind an asynchronous plug',
      (publish) => publish({ pipeThrough: [(_, next) => Promise.resolve().then(next)] }),
    ],
    ['without confirms', (publish) => publish({ confirm: false })],
    ['in a transaction', (publish, broker) => broker.transaction(() => publish({}))],
  ])('sends bytes and headers as they were at the call: %s', async (_, how) => {
    const { broker, witness, queue } = await stage({ queue: {} });
    const bytes = new Uint8Array(1);
    const headers = { trail: [{ n: 0 }] };
    const publish = (options) => {
      const sent = [1, 2, 3].map((n) => {
        bytes[0] = n;
        headers.trail[0].n = n;
        return broker.publish(queue, bytes, { ...options, headers });
      });
      bytes[0] = 9;
      return Promise.all(sent);
    };
    await how(publish, broker);
    const arrived = (await witness.take(queue, 3)).map(({ content, properties }) => [
      content[0],
      properties.headers.trail[0].n,
    ]);
    expect(arrived).toEqual([1, 2, 3].map((n) => [n, n]));
  });

  it('refuses headers that contain themselves', async () => {
    const { send } = await stage({ queue: {} });
    const headers = {};
    Object.assign(headers, { left: headers, right: headers });
    expect(await fate(send([1], { headers }))).toBe('PUBLISH_INVALID not-sent');
  });

  describe('in a transaction', () => {
    it('rejects if a quorum queue refuses one of its messages', async () => {
      const { broker, send } = await stage({
        queue: { type: 'quorum', maxLength: 1, overflow: 'reject-publish' },
      });
      await until(async () => (await fate(send(['filler']))) === 'PUBLISH_NACKED refused');
      expect(await fate(broker.transaction(() => send(['mine'])))).toBe('PUBLISH_NACKED unknown');
    });

    it('belongs to its own broker inside that of another, and logs what it drops', async () => {
      const witness = await apps.peer();
      const queue = await witness.declareQueue();
      const imports = [AmqpModule.forRoot({ name: 'other', url: await apps.url(), logger: false })];
      const { app, broker, logs } = await apps.boot({}, { imports });
      const other = app.get(getBrokerToken('other'));
      const nested = (end) =>
        broker.transaction(async () => {
          await other.transaction(() =>
            Promise.all([broker.publish(queue, 'outer'), other.publish(queue, 'inner')]),
          );
          end();
        });

      await expect(nested(fail)).rejects.toThrow('It broke');
      expect(bodiesOf(await witness.drain(queue))).toEqual(['inner']);
      expect(logs).toContain('warn: A transaction failed, so its 1 publish(es) were not sent: It broke.');
      await nested(() => {});
      expect(bodiesOf(await witness.drain(queue))).toEqual(['inner', 'outer']);
    });
  });

  it.each(['', 'amq.direct'])(
    'with a delay reaches its CC and BCC recipients through the exchange "%s"',
    async (exchange) => {
      const witness = await apps.peer();
      const prefix = uniqueName('env');
      const naming = (name) => (name.startsWith('nest-delay') ? `${prefix}.${name}` : name);
      witness.trackQueues(naming('nest-delay.16'), naming('nest-delay.error'));
      const [to, cc, bcc] = await Promise.all(range(3).map(() => witness.declareQueue()));
      if (exchange)
        for (const queue of [to, cc, bcc]) await witness.channel.bindQueue(queue, exchange, queue);
      const { broker } = await apps.boot({ naming });

      await broker.publish(to, 1, { exchange, delay: 16, headers: { CC: [cc], BCC: [bcc] } });

      for (const queue of [to, cc, bcc])
        expect(await witness.take(queue)).toMatchObject([{ fields: { routingKey: to } }]);
    },
  );

  it('finds a channel among 12, however many transactions, exchanges and requests there are, and so does a park', async () => {
    const { broker, witness, queue, subscribe, send } = await stage({ connection: { channelMax: 12 } });
    const sink = await witness.declareQueue();
    const exchanges = range(40).map(() => witness.exchangeName());
    for (const exchange of exchanges) {
      await witness.channel.assertExchange(exchange, 'direct');
      await witness.channel.bindQueue(sink, exchange, 'sink');
    }
    const subscription = await subscribe(fail, { retry: { attempts: 2 } });

    const fates = await Promise.all([
      ...range(100).map((n) => fate(broker.transaction(() => broker.publish(sink, n)))),
      ...exchanges.map((exchange) => fate(broker.publish('sink', 1, { exchange, confirm: false }))),
      ...exchanges.map((exchange) => fate(broker.request('nobody', 1, { exchange }))),
      fate(send([1])),
    ]);

    expect(fates).toEqual([...Array(140).fill('ok'), ...Array(40).fill('NO_RESPONDER'), 'ok']);
    await counted(subscription, { retried: 1, parked: 1 });
    await until(async () => (await witness.depth(sink)) === 140);
    expect(await witness.depth(`${queue}.error`)).toBe(1);
  });

  it('keeps a channel for retries and parking from subscriptions, and says how to get more', async () => {
    const { broker, witness, subscribe, send } = await stage({ connection: { channelMax: 3 } });
    const subscription = await subscribe(fail, { retry: { attempts: 2 } });
    await broker.subscribe(witness.queueName(), () => {});
    await expect(broker.subscribe(witness.queueName(), () => {})).rejects.toThrow('Raise pool.consumers');
    await send([1, 2]);
    await counted(subscription, { retried: 2, parked: 2 });
  });

  it('gives back the channels of exchanges that are no longer in use', async () => {
    let open = 0;
    const onFrame = (direction, { name }) => {
      if (direction === 'in' && name === 'channel.open-ok') open++;
      if (direction === 'in' && name === 'channel.close-ok') open--;
    };
    const { broker, witness } = await stage({ connection: { onFrame } });
    for (const exchange of range(60).map(() => witness.exchangeName())) {
      await witness.channel.assertExchange(exchange, 'fanout');
      await broker.publish('key', 1, { exchange, confirm: false, mandatory: false });
    }
    await until(
      () => open <= 33,
      () => `fewer than ${open} channels`,
    );
    expect(open).toBeGreaterThan(0);
  });
});

it.each(['plain', 'delayed', 'with large headers', 'held by a plug', 'behind one that is held'])(
  'Publishes that wait are refused before they fill the heap: %s',
  async (KIND) => {
    const NODE_OPTIONS = '--max-old-space-size=300';
    const flood = spawnFixture(new URL('./flood.fixture.ts', import.meta.url), { KIND, NODE_OPTIONS });
    expect([await flood.exited, flood.lines]).toEqual([{ code: 0, signal: null }, ['PUBLISH_BUFFER_FULL']]);
  },
);
