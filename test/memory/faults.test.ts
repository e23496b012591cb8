import { describe, expect, it } from '@jest/globals';
import { connect } from '../../lib/client/index.js';
import { rawClient } from '../conformance/raw-client.js';
import { QUORUM } from '../conformance/stage.js';
import { until } from '../support/index.js';
import { ADDRESS, useMemory } from './setup.js';

const start = useMemory();

describe('MemoryBroker faults', () => {
  it('refuses new connections and leaves open ones', async () => {
    const { memory, open, channel } = await start();
    const url = await memory.listen();
    memory.refuseConnections();
    await expect(open()).rejects.toMatchObject({
      code: 'CONNECT_FAILED',
      message: expect.stringContaining('ECONNREFUSED'),
    });
    await expect(connect(url)).rejects.toMatchObject({ code: 'CONNECT_FAILED' });
    await channel.declareQueue('q');
    memory.refuseConnections(false);
    expect(await (await open()).channel.get('q')).toBeNull();
  });

  it('drops connections, and takes back what they held', async () => {
    const { memory, connection, channel } = await start();
    await channel.declareQueue('q');
    await channel.declareQueue('own', { exclusive: true });
    await channel.publish('', 'q', 'a');
    await channel.get('q');
    memory.dropConnections();
    expect(await connection.closed).toMatchObject({ code: 'CONNECTION_LOST', replyCode: undefined });
    expect(memory.queues()).toMatchObject([{ name: 'q', ready: 1, unacked: 0 }]);
    expect(memory.peek('q')).toMatchObject([{ redelivered: true }]);
  });

  it('stops reading a publisher, acks included, while others go on', async () => {
    const { memory, open, connection, channel, bodies } = await start();
    const [consumer, publisher] = [await open(), await open()];
    await channel.declareQueue('q');
    await channel.publish('', 'q', 'a');
    const { deliveryTag } = await publisher.channel.get('q');
    memory.block('low on disk');
    const confirms = ['b', 'c'].map((body) => publisher.channel.publish('', 'q', body));
    publisher.channel.ack(deliveryTag);
    await until(() => publisher.connection.blocked && memory.quiet);
    expect([connection, publisher.connection, consumer.connection].map(({ blocked }) => blocked)).toEqual([
      'low on disk',
      'low on disk',
      undefined,
    ]);
    expect(await consumer.channel.get('q')).toBeNull();
    expect(memory.queues()).toMatchObject([{ unacked: 1 }]);
    memory.unblock();
    await Promise.all(confirms);
    await until(() => memory.queues()[0].unacked === 0);
    expect([bodies('q'), publisher.connection.blocked]).toEqual(['bc', undefined]);
  });

  it('pushes back on a blocked publisher, and loses nothing', async () => {
    const { memory, connection, channel } = await start();
    await channel.declareQueue('q');
    memory.block();
    const confirms = [];
    for (let count = 0; count < 60; count++) {
      confirms.push(channel.publish('', 'q', Buffer.alloc(100_000)));
      await memory.advance(0);
    }
    expect([connection.congested, memory.queues()[0].ready]).toEqual([true, 0]);
    memory.unblock();
    await Promise.all(confirms);
    expect(memory.queues()[0].ready).toBe(60);
  });

  it('holds deliveries back from a client that does not read', async () => {
    const { memory, channel } = await start();
    await channel.declareQueue('q');
    for (let count = 0; count < 60; count++) await channel.publish('', 'q', Buffer.alloc(100_000));
    const slow = await rawClient({ url: ADDRESS, transport: memory.transport });
    slow.stream.pause();
    slow.send('basic.consume', { queue: 'q', noAck: true });
    await memory.advance(0);
    expect(memory.queues()[0].ready).toBeGreaterThan(30);
    slow.stream.resume();
    await until(() => slow.frames.filter(({ type }) => type === 'body').length === 60);
  });

  it('nacks publishes and stores none of them', async () => {
    const { memory, channel, bodies } = await start();
    await channel.declareQueue('q');
    memory.nackPublishes();
    await expect(channel.publish('', 'q', 'a')).rejects.toMatchObject({ code: 'PUBLISH_NACKED' });
    memory.nackPublishes(false);
    await channel.publish('', 'q', 'b');
    expect(bodies('q')).toBe('b');
  });

  it('keeps only durable state over a restart', async () => {
    const { memory, open, connection, channel, bodies } = await start();
    await channel.declareExchange('kept', 'fanout');
    await channel.declareExchange('lost', 'fanout', { durable: false });
    const queues = {
      classic: {},
      quorum: { arguments: QUORUM },
      transient: { durable: false },
      own: { exclusive: true, durable: true },
    };
    for (const [name, options] of Object.entries(queues)) {
      await channel.declareQueue(name, options);
      await channel.bindQueue(name, 'kept');
    }
    for (const body of 'AbC') await channel.publish('kept', '', body, { persistent: body !== 'b' });
    await channel.get('classic');
    memory.restart();
    expect(await connection.closed).toMatchObject({ replyCode: 320 });
    const after = (await open()).channel;
    await after.publish('kept', '', 'd');
    expect(memory.queues().map(({ name }) => [name, bodies(name)])).toEqual([
      ['classic', 'ACd'],
      ['quorum', 'AbCd'],
    ]);
    await expect(after.declareExchange('lost', 'fanout', { passive: true })).rejects.toMatchObject({
      replyCode: 404,
    });
  });

  it('sends heartbeats, and drops a client that sends none', async () => {
    const { memory } = await start();
    const silent = await rawClient({ url: ADDRESS, transport: memory.transport }, { heartbeat: 1 });
    await until(() => silent.stream.destroyed);
    expect(silent.frames.map(({ type }) => type)).toContain('heartbeat');
  });
});
