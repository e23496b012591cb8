import { expect } from '@jest/globals';
import { randomBytes } from 'node:crypto';
import { until } from '../../support/index.js';
import { deadLetterTo, spell } from '../stage.js';

const REPLY_TO = 'amq.rabbitmq.reply-to';

export const publishing = {
  async 'every property and a body of several frames arrive unchanged'({ channel, queue, take, user }) {
    const name = await queue();
    const properties = {
      contentType: 'text/plain',
      contentEncoding: 'identity',
      deliveryMode: 2,
      priority: 7,
      correlationId: 'é',
      replyTo: 'there',
      expiration: '600000',
      messageId: 'id',
      timestamp: 1_700_000_000,
      type: 'kind',
      userId: user,
      appId: 'app',
      headers: {
        text: '☃',
        big: 2 ** 40,
        half: 0.5,
        none: null,
        bytes: Buffer.of(0, 255),
        deep: { list: [1, true] },
      },
    };
    for (const body of [randomBytes(300_000), Buffer.alloc(0)]) {
      await channel.publish('', name, body, properties);
      const delivery = await take(name);
      expect(delivery.properties).toEqual(properties);
      expect(delivery.body.equals(body)).toBe(true);
    }
  },

  async 'a burst is confirmed and keeps its order'({ channel, queue, consume }) {
    const name = await queue();
    const bodies = Array.from({ length: 500 }, (_, index) => `${index},`);
    await Promise.all(bodies.map((body) => channel.publish('', name, body)));
    expect(await (await consume(name, { noAck: true })).got(500)).toBe(bodies.join(''));
  },

  async 'only a mandatory message that reaches no queue is returned'({ connection, queue, exchange }) {
    const [nowhere, name, channel] = [
      await exchange('direct'),
      await queue(),
      await connection.openChannel(),
    ];
    await channel.publish(nowhere, 'k', 'a');
    await channel.publish('', name, 'b', { mandatory: true });
    await channel.publish(nowhere, 'k', 'c', { mandatory: true, messageId: 'id' });
    await until(() => channel.returned.length > 0);
    expect(spell(channel.returned)).toBe('c');
    expect(channel.returned).toMatchObject([
      {
        replyCode: 312,
        replyText: 'NO_ROUTE',
        exchange: nowhere,
        routingKey: 'k',
        properties: { messageId: 'id' },
      },
    ]);
  },

  async 'a full queue nacks, and the others keep their copies'({ channel, queue, exchange, drain }) {
    const [source, roomy, dead] = [await exchange('fanout'), await queue(), await queue()];
    const full = await queue({
      'x-max-length': 1,
      'x-overflow': 'reject-publish-dlx',
      ...deadLetterTo(dead),
    });
    const small = await queue({ 'x-max-length-bytes': 2, 'x-overflow': 'reject-publish' });
    for (const name of [roomy, full, small]) await channel.bindQueue(name, source, '');
    await channel.publish(source, '', 'a');
    for (const body of 'bc') await expect(channel.publish(source, '', body)).rejects.toThrow();
    expect([await drain(roomy, 3), await drain(full), await drain(small, 2), await drain(dead, 2)]).toEqual([
      'abc',
      'a',
      'ab',
      'bc',
    ]);
  },

  async 'a transaction holds publishes and acks until it commits'({ connection, queue, send, take, drain }) {
    const [from, to, channel] = [await queue(), await queue(), await connection.openChannel()];
    await send(from, 'ab');
    await channel.enableTransactions();
    const [first, second] = [await take(from, channel), await take(from, channel)];
    await channel.publish('', to, 'x');
    channel.ack(second.deliveryTag);
    await channel.rollback();
    await channel.publish('', to, 'y');
    channel.ack(first.deliveryTag);
    expect((await channel.declareQueue(to, { passive: true })).messageCount).toBe(0);
    await channel.commit();
    await channel.close();
    expect([await drain(from, 1), await drain(to, 1)]).toEqual(['b*', 'y']);
  },

  async 'a commit after its queue was deleted fails from 4.0'({ channel, queue, refusal, atLeast }) {
    const name = await queue();
    const reply = await refusal(async (own) => {
      await own.enableTransactions();
      await own.publish('', name, 'a');
      await own.declareQueue(name, { passive: true });
      await channel.deleteQueue(name);
      await own.commit();
    });
    if (atLeast('4.3'))
      expect(reply).toContain('506 RESOURCE_ERROR - failed to deliver message: {not_found,');
    else expect(reply).toBe(atLeast('4.0') ? '406 PRECONDITION_FAILED - partial tx completion' : 'accepted');
  },

  async 'a publish in a transaction is routed at once'({ connection, channel, queue, exchange, drain }) {
    const [source, early, late] = [await exchange('fanout'), await queue(), await queue()];
    await channel.bindQueue(early, source, '');
    const own = await connection.openChannel();
    await own.enableTransactions();
    await own.publish(source, '', 'a');
    await own.bindQueue(late, source, '');
    await own.commit();
    expect([await drain(early, 1), await drain(late)]).toEqual(['a', '']);
  },

  async 'from 4.0 headers arrive in the order of their names'({ queue, send, take, atLeast }) {
    const name = await queue();
    await send(name, 'a', { headers: { b: 1, a: 2, C: 3 } });
    expect(Object.keys((await take(name)).properties.headers).join('')).toBe(atLeast('4.0') ? 'Cab' : 'baC');
  },

  async 'a direct reply reaches the channel that asked'({ connection, queue, consume, take, send, atLeast }) {
    const [name, server] = [await queue(), await connection.openChannel()];
    const { got } = await consume(REPLY_TO, { noAck: true });
    await send(name, 'q', { replyTo: REPLY_TO });
    const { replyTo } = (await take(name, server)).properties;
    expect(replyTo).toMatch(/^amq\.rabbitmq\.reply-to\../);
    await server.publish('', replyTo, 'r', { mandatory: true });
    expect(await got(1)).toBe('r');
    expect(await server.declareQueue(replyTo, { passive: true })).toMatchObject({ consumerCount: 1 });
    expect(spell(server.returned)).toBe(atLeast('4.2') ? '' : 'r');
  },

  async 'a reply to a caller that has gone is returned only before 4.2'(stage) {
    const { connection, channel, queue, consume, take, send, gone, atLeast } = stage;
    const [name, server] = [await queue(), await connection.openChannel()];
    const { tag } = await consume(REPLY_TO, { noAck: true });
    await send(name, 'q', { replyTo: REPLY_TO });
    const { replyTo } = (await take(name, server)).properties;
    await channel.cancel(tag);
    await gone('queue', replyTo);
    await server.publish('', replyTo, 'r', { mandatory: true });
    await server.declareQueue(name, { passive: true });
    expect(spell(server.returned)).toBe(atLeast('4.2') ? '' : 'r');
  },
};
