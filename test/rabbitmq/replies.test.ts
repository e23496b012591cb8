import { once } from 'node:events';
import { afterEach, expect, it } from '@jest/globals';
import { connect } from 'nestjs-amqp-broker/client';
import { refusalOf } from '../../lib/client/with-channel.js';
import * as replies from '../../lib/rabbitmq/replies.js';
import { describeBrokers } from '../support/app.js';

// The replies that need a node of their own are in broker/hops.test.ts.
describeBrokers('The text of a refusal', ({ peer, url }) => {
  const connections = [];
  afterEach(() => Promise.all(connections.splice(0).map((connection) => connection.close())));

  async function refusal(work) {
    connections.push(await connect(await url()));
    return refusalOf(connections.at(-1), async (channel) => {
      await work(channel);
      await channel.qos(1);
    });
  }

  const TESTS = [
    'isMissingQueue',
    'isUnavailableQueue',
    'isInExclusiveUse',
    'mayPass',
    'isWrongUserId',
    'isInvalidExpiration',
    'isQueueQuota',
    'missingExchangeIn',
    'conflictIn',
  ];
  const readAs = (error) => TESTS.filter((name) => replies[name](error));

  it.each(['queue', 'timeout', 'q'.repeat(240)].map((name) => [name.slice(0, 7), name]))(
    'names a missing queue, whose name starts with %s',
    async (_, prefix) => {
      const queue = (await peer()).queueName(prefix);
      expect(readAs(await refusal((channel) => channel.declareQueue(queue, { passive: true })))).toEqual([
        'isMissingQueue',
      ]);
    },
  );

  it('names a missing exchange', async () => {
    const exchange = (await peer()).exchangeName("it's");
    const error = await refusal((channel) => channel.send(exchange, 'key', ''));
    expect([replies.missingExchangeIn(error), replies.isUnavailableQueue(error)]).toEqual([exchange, false]);
  });

  it('names a queue that another consumer has to itself', async () => {
    const witness = await peer();
    const queue = await witness.declareQueue();
    await witness.channel.consume(queue, () => {}, { exclusive: true });
    expect(readAs(await refusal((channel) => channel.consume(queue, () => {})))).toEqual([
      'isInExclusiveUse',
    ]);
  });

  it('names a queue that another connection owns', async () => {
    const queue = await (await peer()).declareQueue('own', { exclusive: true });
    expect(readAs(await refusal((channel) => channel.declareQueue(queue, { passive: true })))).toEqual([
      'mayPass',
    ]);
  });

  it.each([
    [{ userId: 'someone-else' }, 'isWrongUserId'],
    [{ expiration: 'soon' }, 'isInvalidExpiration'],
  ])('names what is wrong with a publish that has %j', async (properties, name) => {
    const channel = await (await peer()).confirmChannel();
    const closed = once(channel, 'error');
    channel.sendToQueue('nowhere', Buffer.alloc(0), properties);
    const [{ code, message }] = await closed;
    expect(readAs({ replyCode: code, replyText: message })).toEqual([name]);
  });

  it.each([
    [{ maxLength: 5 }, {}, 'x-max-length', 5],
    [{ maxLength: 5 }, { 'x-max-length': 6 }, 'x-max-length', 5],
    [{}, { 'x-max-length': 6 }, 'x-max-length', null],
    [{ deadLetterExchange: 'graves' }, {}, 'x-dead-letter-exchange', 'graves'],
    [{ autoDelete: true }, {}, 'auto_delete', true],
  ])(
    'names the value of a queue with %j that is declared again with %j',
    async (options, args, argument, current) => {
      const queue = await (await peer()).declareQueue('queue', options);
      const error = await refusal((channel) => channel.declareQueue(queue, { arguments: args }));
      expect(replies.conflictIn(error)).toMatchObject({ argument, current });
    },
  );
});
