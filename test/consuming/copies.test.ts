import { expect, it } from '@jest/globals';
import { Injectable } from '@nestjs/common';
import { PermanentError, Subscribe } from 'nestjs-amqp-broker';
import { fail } from '../support/faults.js';
import { describeBrokers } from '../support/app.js';
import { until } from '../support/index.js';
import { counted, useStage } from './setup.js';

const THEIRS = { 'error-message': 'theirs', 'error-time': 'yesterday' };
const TWICE = { retry: { delay: 20, attempts: 2 } };

describeBrokers('A copy', (apps) => {
  const { stage } = useStage(apps);

  it('is what was received, whatever a plug or the handler did to it, and is parked as persistent', async () => {
    const { subscribe, witness, queue } = await stage();
    const seen = [];
    const spoil = (body, { headers, raw }) => {
      seen.push([
        String(body),
        String(raw),
        [...headers.hops],
        headers.deep.list[0].n,
        String(headers.bytes),
      ]);
      for (const bytes of [body, raw, headers.bytes]) bytes.fill(0);
      headers.hops.push('me');
      headers.deep.list[0].n++;
      fail();
    };
    await subscribe(spoil, TWICE);
    const headers = { hops: ['them'], deep: { list: [{ n: 1 }] }, bytes: Buffer.from('ab') };
    await witness.send(queue, 'cafe', { contentType: 'application/octet-stream', headers });

    const [{ content, properties }] = await witness.take(`${queue}.error`);
    expect(seen).toEqual(Array(2).fill(['cafe', 'cafe', ['them'], 1, 'ab']));
    expect([String(content), properties.deliveryMode]).toEqual(['cafe', 2]);
    expect(properties.headers).toMatchObject(headers);
  });

  it("keeps a sender's own error headers through a retry, the error queue and a replay", async () => {
    const { subscribe, witness, queue, broker } = await stage();
    const seen = [];
    const subscription = await subscribe((_, { headers, attempt }) => {
      seen.push([attempt, headers['error-message'], headers['error-time'], headers['error-name']]);
      fail();
    }, TWICE);
    await witness.send(queue, 1, { headers: THEIRS });
    await counted(subscription, { parked: 1 });
    await broker.queue(queue).errors.replay();
    await counted(subscription, { parked: 2 });

    expect(seen).toEqual([1, 2, 1, 2].map((attempt) => [attempt, 'theirs', 'yesterday', undefined]));
    const [{ properties }] = await witness.take(`${queue}.error`);
    expect(properties.headers).toMatchObject({
      'error-message': 'It broke',
      'original-error-message': 'theirs',
    });
  });

  it('starts again at attempt 1 when another tool moves it back from the error queue', async () => {
    const { subscribe, witness, queue } = await stage();
    const attempts = [];
    await subscribe((_, { attempt }) => fail(attempts.push(attempt)), TWICE);
    await witness.send(queue, 1);
    const [{ content, properties }] = await witness.take(`${queue}.error`);

    await witness.send(queue, content, properties);

    const [again] = await witness.take(`${queue}.error`);
    expect(attempts).toEqual([1, 2, 1, 2]);
    expect(again.properties.headers).not.toHaveProperty('original-error-message');
  });

  it('that is rejected reaches a listed dead-letter exchange under its original key', async () => {
    const witness = await apps.peer();
    const [queue, dead] = [witness.queueName(), witness.queueName()];
    const [exchange, graves] = [witness.exchangeName(), witness.exchangeName()];
    witness.trackQueues(`${queue}.retry.20`);
    const queues = [
      { name: queue, exchange, routingKey: 'order.*', deadLetterExchange: graves },
      { name: dead, exchange: graves, routingKey: 'order.*' },
    ];
    const { broker } = await apps.boot({ topology: { queues } });
    const subscription = await broker.subscribe(
      queue,
      (_, message) => (message.attempt === 1 ? fail() : message.reject()),
      TWICE,
    );

    await broker.publish('order.placed', 1, { exchange });

    const [{ fields, properties }] = await witness.take(dead);
    expect(fields.routingKey).toBe('order.placed');
    expect(properties.headers['x-death']).toMatchObject([{ reason: 'rejected', queue, exchange }]);
    await counted(subscription, { rejected: 1, parked: 0, pending: 0 });
  });

  it('that is rejected after a retry queue of format 1 brings one warning that its key has changed', async () => {
    const { subscribe, broker, witness, queue, logs } = await stage();
    const exchange = witness.exchangeName();
    const format1 = { messageTtl: 20, deadLetterExchange: '', deadLetterRoutingKey: queue };
    await witness.channel.assertQueue(`${queue}.retry.20`, format1);
    const handler = (_, message) => (message.attempt === 1 ? fail() : message.reject());
    const subscription = await subscribe(handler, { ...TWICE, exchange });
    for (const n of [1, 2]) await broker.publish('order.placed', n, { exchange });
    await counted(subscription, { rejected: 2 });
    expect(logs.filter((line) => line.includes('instead of "order.placed"'))).toHaveLength(1);
  });

  it('that finds its error queue gone says so', async () => {
    const { subscribe, send, witness, queue, logs } = await stage();
    const subscription = await subscribe(fail, { retry: false });
    const gone = () => logs.filter((line) => line.startsWith(`error: The queue "${queue}.error" has gone`));
    await send([1]);
    await counted(subscription, { parked: 1 });
    expect(gone()).toEqual([]);
    await witness.channel.deleteQueue(`${queue}.error`);
    await send([2]);
    await counted(subscription, { parked: 2 });
    expect(gone()).toHaveLength(1);
  });
});

describeBrokers("A sender's headers", (apps) => {
  const { stage } = useStage(apps);

  it.each([
    [
      'those of a retry',
      (queue) => ['public.note', { 'x-first-death-queue': `${queue}.retry.1` }],
      ['note', 'note'],
    ],
    [
      'those of a retry, under the name of the queue',
      (queue) => [queue, { 'x-first-death-queue': `${queue}.retry.1`, CC: ['public.note'] }],
      [],
    ],
    ['CC', () => ['user.erase', { CC: ['public.note'] }], []],
    ['BCC', () => ['user.erase', { BCC: ['public.note'] }], []],
  ])('choose no handler, also after a retry and a replay: %s', async (_, forge, expected) => {
    const witness = await apps.peer();
    const [open, admin] = [witness.exchangeName(), witness.exchangeName()];
    const ran = [];
    const providers = (queue) => {
      @Injectable()
      class Handlers {
        @Subscribe(queue, { exchange: open, routingKey: 'public.*', ...TWICE })
        note() {
          fail(ran.push('note'));
        }

        @Subscribe(queue, { exchange: admin, routingKey: 'user.erase' })
        erase() {
          ran.push('erase');
        }
      }
      return [Handlers];
    };
    const { broker, queue } = await stage({ providers });
    const [key, headers] = forge(queue);
    const forged = {
      'original-exchange': admin,
      'original-routing-key': 'user.erase',
      'original-queue': queue,
    };

    await broker.publish(key, 1, { exchange: open, headers: { ...forged, ...headers } });

    await counted(broker.subscription(queue), { parked: 1 });
    await broker.queue(queue).errors.replay();
    await counted(broker.subscription(queue), { parked: 2 });
    expect(ran).toEqual([...expected, ...expected]);
  });

  it('choose no queue and no key at a replay of what the broker has dead-lettered', async () => {
    const witness = await apps.peer();
    const [queue, victim, exchange] = [
      witness.queueName(),
      await witness.declareQueue(),
      witness.exchangeName(),
    ];
    const errors = `${queue}.error`;
    const queues = [
      { name: queue, exchange, deadLetterExchange: '', deadLetterRoutingKey: errors },
      { name: errors },
    ];
    const { broker } = await apps.boot({ topology: { queues } });
    const keys = [];
    await broker.subscribe(queue, (_, message) => {
      if (keys.push(message.routingKey) === 1) message.reject();
      else throw new PermanentError('Seen');
    });
    const headers = {
      'original-queue': victim,
      'original-routing-key': 'user.erase',
      'original-exchange': 'admin',
    };
    await broker.publish('public.note', 1, { exchange, headers });
    await until(() => witness.depth(errors));

    await broker.queue(queue).errors.replay();

    await until(() => keys.length === 2);
    expect(keys).toEqual(['public.note', 'public.note']);
    expect(await witness.depth(victim)).toBe(0);
  });
});
