import { afterEach, expect, it } from '@jest/globals';
import { connect } from 'nestjs-amqp-broker/client';
import { describeQueue, probeExchangeType, probeQueueType } from '../../lib/topology/probe.js';
import { describeReleases } from '../consuming/setup.js';

describeReleases('Asking the broker how something was declared', ({ peer, url }) => {
  let connection;
  const connected = async () => (connection = await connect(await url()));
  afterEach(() => connection.close());

  it.each([
    { 'x-queue-type': 'quorum', 'x-delivery-limit': 3 },
    { 'x-queue-type': 'quorum', 'x-delivery-limit': -1, 'x-single-active-consumer': true },
    { 'x-queue-type': 'quorum', 'x-expires': 600_000, 'x-max-length-bytes': 2 ** 33 },
    { 'x-queue-type': 'classic', 'x-max-priority': 5, 'x-message-ttl': 0 },
    { 'x-queue-type': 'classic', 'x-max-length': 7, 'x-overflow': 'reject-publish' },
    { 'x-queue-type': 'classic', 'x-dead-letter-exchange': '', 'x-dead-letter-routing-key': '404' },
    { 'x-queue-type': 'classic', 'x-dead-letter-exchange': 'true', 'x-dead-letter-routing-key': "it's" },
  ])('finds the arguments %j of a queue', async (args) => {
    const witness = await peer();
    const queue = await witness.declareQueue('probed', { arguments: args });
    const type = args['x-queue-type'];
    await connected();
    expect(await describeQueue(connection, queue)).toEqual({
      type,
      arguments: args,
      autoDelete: false,
      complete: true,
    });
    expect(await probeQueueType(connection, queue)).toBe(type);
  });

  it('corrects a wrong guess, and finds that a queue is auto-delete', async () => {
    const queue = await (await peer()).declareQueue('probed', { autoDelete: true });
    const found = await describeQueue(await connected(), queue, {
      'x-queue-type': 'quorum',
      'x-max-length': 1,
    });
    expect(found).toMatchObject({ type: 'classic', autoDelete: true, complete: true });
    expect(found.arguments).not.toHaveProperty('x-max-length');
  });

  it('does not make a queue that is missing', async () => {
    const witness = await peer();
    const queue = witness.queueName();
    expect(await describeQueue(await connected(), queue)).toMatchObject({ complete: false });
    await expect(witness.depth(queue)).rejects.toThrow('404');
  });

  it.each(['topic', 'fanout', 'headers'])('finds the type of a %s exchange', async (type) => {
    const witness = await peer();
    const exchange = witness.exchangeName();
    await witness.channel.assertExchange(exchange, type, { autoDelete: true });
    expect(await probeExchangeType(await connected(), exchange)).toBe(type);
  });
});
