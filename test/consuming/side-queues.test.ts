import { describe, expect, it } from '@jest/globals';
import { describeBrokers, useApps } from '../support/app.js';
import { describeRabbit, startScriptedServer, uniqueName, until } from '../support/index.js';

const QUORUM = { arguments: { 'x-queue-type': 'quorum' } };
const fail = () => {
  throw new Error('It fails');
};

describeBrokers('Retry and error queues', ({ boot, peer }) => {
  it('goes on with other messages while a suspect cannot be parked', async () => {
    const witness = await peer();
    const queue = await witness.declareQueue('queue', QUORUM);
    await witness.channel.assertQueue(`${queue}.error`, { maxLength: 0, overflow: 'reject-publish' });
    await witness.send(queue, '"suspect"');
    for (let round = 0; round < 3; round++) {
      await witness.withChannel(async (channel) =>
        channel.reject(await until(() => channel.get(queue)), true),
      );
    }
    const { broker, logs } = await boot();
    const handled = [];
    await broker.subscribe(queue, (body) => (body === 'suspect' ? fail() : handled.push(body)), {
      retry: false,
    });
    await until(() => logs.some((line) => line.includes('cannot be parked')));

    await broker.publish(queue, 'sound');

    await until(() => handled.length > 0);
    expect(handled).toEqual(['sound']);
  });

  it('counts attempts when a retry queue made elsewhere returns messages through an exchange', async () => {
    const witness = await peer();
    const [queue, exchange] = [await witness.declareQueue(), witness.exchangeName()];
    witness.trackQueues(`${queue}.retry.5`);
    await witness.channel.assertExchange(exchange, 'fanout');
    await witness.channel.bindQueue(queue, exchange, '');
    await witness.channel.assertQueue(`${queue}.retry.5`, { messageTtl: 5, deadLetterExchange: exchange });
    const { broker } = await boot();
    await broker.subscribe(queue, fail, { retry: { attempts: 3, delay: 5, factor: 1 } });

    await broker.publish(queue, {});

    const [{ properties }] = await witness.take(`${queue}.error`);
    expect(properties.headers).toMatchObject({ 'retry-attempt': 3, 'original-routing-key': queue });
  });

  it('can be listed in the topology, under a prefix, and are then what would have been declared', async () => {
    const witness = await peer();
    const prefix = uniqueName('app');
    const naming = (name) => `${prefix}.${name}`;
    witness.trackQueues(naming('jobs'), naming('jobs.retry.5'));
    const jobs = { name: 'jobs', type: 'quorum' };
    const sideQueues = [
      { name: 'jobs.error', type: 'quorum', deliveryLimit: 2 ** 31 - 1 },
      {
        name: 'jobs.retry.5',
        type: 'quorum',
        messageTtl: 5,
        deadLetterExchange: 'jobs.retry.due',
        deadLetterStrategy: 'at-least-once',
        overflow: 'reject-publish',
      },
    ];

    // The second start fails if its declarations conflict with those that the first app made on need.
    for (const queues of [[jobs], [jobs, ...sideQueues]]) {
      const { app, broker } = await boot({ naming, topology: { queues } });
      await broker.subscribe('jobs', fail, { retry: { attempts: 2, delay: 5 } });
      await broker.publish('jobs', {});
      const [{ properties }] = await witness.take(naming('jobs.error'));
      expect(properties.headers['retry-attempt']).toBe(2);
      await app.close();
    }
  });

  it('gives a classic queue that can refuse messages a retry queue that keeps them', async () => {
    const witness = await peer();
    const name = witness.queueName();
    witness.trackQueues(`${name}.retry.5`);
    const { broker } = await boot({
      topology: { queues: [{ name, maxLength: 10, overflow: 'reject-publish' }] },
    });
    await broker.subscribe(name, fail, { retry: { attempts: 2, delay: 5 } });

    await broker.publish(name, {});

    expect(await witness.take(`${name}.error`)).toHaveLength(1);
    const asClassic = witness.withChannel((channel) =>
      channel.assertQueue(`${name}.retry.5`, { messageTtl: 5, deadLetterExchange: `${name}.retry.due` }),
    );
    await expect(asClassic).rejects.toThrow(
      /inequivalent arg 'x-(queue-type|overflow|dead-letter-strategy)'/,
    );
  });
});

describeRabbit('A quorum queue with a long name', () => {
  const { boot, peer } = useApps();

  const QUORUM_ERRORS = { 'x-queue-type': 'quorum', 'x-delivery-limit': 2 ** 31 - 1 };

  it('gets a quorum error queue', async () => {
    const witness = await peer();
    const queue = await witness.declareQueue('q'.repeat(170), QUORUM);
    const { broker } = await boot();
    await broker.subscribe(queue, fail, { retry: false });

    await broker.publish(queue, {});

    expect(await witness.take(`${queue}.error`)).toHaveLength(1);
    await expect(
      witness.withChannel((channel) => channel.assertQueue(`${queue}.error`, { arguments: QUORUM_ERRORS })),
    ).resolves.toBeDefined();
  });
});

describe('A copy that is never confirmed', () => {
  const { boot } = useApps();

  it('holds up no copy to another queue, and no message behind its own', async () => {
    const server = await startScriptedServer({
      'basic.publish': (call) => call.fields.routingKey === 'stuck.error' || call.proceed(),
    });
    const topology = { queues: [{ name: 'stuck', type: 'quorum' }] };
    const { app, broker } = await boot({ url: server.url, shutdownTimeout: 100, topology });
    try {
      await broker.subscribe('stuck', (body) => body === 'sound' || fail(), { retry: false });
      await broker.subscribe('sound', fail, { retry: false });
      const [stuck, sound] = await server.waitFor('basic.consume', 2);

      // Large enough to be sent with nothing else in flight.
      const body = JSON.stringify('x'.repeat(10_000));
      const suspect = { consumerTag: stuck.fields.consumerTag, deliveryTag: 1, redelivered: true };
      stuck.link.send(stuck.channel, 'basic.deliver', suspect, body, { headers: { 'x-delivery-count': 3 } });
      await server.waitFor('basic.publish');
      sound.link.deliver(sound, '{}');
      stuck.link.send(stuck.channel, 'basic.deliver', { ...suspect, deliveryTag: 2 }, '"sound"', {});

      await until(() => broker.subscription('sound').counts.parked === 1);
      await until(() => broker.subscription('stuck').counts.acked === 1);
      expect(broker.subscription('stuck').counts).toMatchObject({ parked: 0, pending: 1 });
    } finally {
      await app.close();
      await server.close();
    }
  });
});
