import { describe, expect, it } from '@jest/globals';
import { useApps } from '../support/app.js';
import { describeRabbit, rabbitAtLeast, until } from '../support/index.js';

const withQueue = (queue) => ({ topology: { queues: [{ type: 'quorum', ...queue }] } });

describeRabbit('Queue options of newer releases', () => {
  const { boot, peer } = useApps();
  const next = (witness, name) => until(() => witness.channel.get(name), 'a message');

  /** Defines `check` where the release has the option, and else a test that the start fails. */
  function itFrom(release, options, title, check) {
    const [option] = Object.keys(options);
    if (!rabbitAtLeast(release)) {
      it(`${option} fails the start before ${release}, and declares nothing`, async () => {
        const witness = await peer();
        const name = witness.queueName();
        await expect(boot(withQueue({ name, ...options }))).rejects.toThrow(
          new RegExp(`${name}.*${option}.* needs RabbitMQ ${release} or later, and this is \\d`),
        );
        await expect(witness.depth(name)).rejects.toThrow('NOT_FOUND');
      });
      return;
    }
    it(`${option} ${title}`, async () => {
      const witness = await peer();
      const name = witness.queueName();
      const { broker } = await boot(withQueue({ name, ...options }));
      await witness.send(name, 'a');
      await check(witness, name, broker);
    });
  }

  itFrom('4.0', { deliveryLimit: -1 }, 'keeps a message past the default limit', async (witness, name) => {
    for (let round = 0; round < 25; round++) witness.channel.reject(await next(witness, name), true);
    expect((await next(witness, name)).properties.headers['x-delivery-count']).toBe(25);
  });

  itFrom('3.12', { consumerTimeout: 1000 }, 'is declared', async (witness, name, broker) => {
    expect(broker.topology.queues[0].arguments).toEqual({
      'x-queue-type': 'quorum',
      'x-consumer-timeout': 1000,
    });
    // Before 4.3 the broker looks only once a minute.
    if (!rabbitAtLeast('4.3')) return;
    const deliveries = [];
    const { consumerTag } = await witness.channel.consume(name, (delivery) => deliveries.push(delivery));
    await until(() => deliveries.includes(null), 'the broker to cancel the consumer');
    // Or else deleting the queue cancels it again, which amqplib takes for an error.
    await witness.channel.cancel(consumerTag);
  });

  const delayedRetry = { min: 600_000, max: 900_000, type: 'failed' };
  itFrom('4.3', { delayedRetry }, 'holds back a failed message', async (witness, name) => {
    witness.channel.nack(await next(witness, name));
    witness.channel.reject(await next(witness, name), true);
    await witness.send(name, 'b');
    expect(String((await next(witness, name)).content)).toContain('b');
    expect(await witness.channel.purgeQueue(name)).toEqual({ messageCount: 1 });
  });
});

describe('A mistake in such an option', () => {
  const { boot } = useApps(() => 'amqp://memory.invalid');

  it.each([
    [{ deliveryLimit: -2 }, /deliveryLimit/],
    [{ consumerTimeout: 0 }, /consumerTimeout/],
    [{ delayedRetry: { max: 5 } }, /delayedRetry\.min/],
    [{ delayedRetry: { min: 5, max: 4 } }, /delayedRetry\.max is less than/],
    [{ delayedRetry: { min: 5 }, type: 'classic' }, /delayedRetry .* is for quorum queues/],
  ])('%j is named before anything connects', async (options, message) => {
    await expect(boot(withQueue({ name: 'jobs', ...options }))).rejects.toThrow(message);
  });
});
