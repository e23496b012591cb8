import { afterAll, beforeAll, describe, expect, it } from '@jest/globals';
import { connect } from '../../lib/client/index.js';
import { MemoryBroker } from '../../lib/memory/memory-broker.js';
import { describePrivateRabbit, rabbitAtLeast, startRabbit, until } from '../support/index.js';
import { QUORUM, spell } from './stage.js';
import { MODELLED } from './targets.js';

const ACK_TIMEOUT = 50;

describePrivateRabbit('a RabbitMQ node', () => {
  let node;
  beforeAll(async () => void (node = await startRabbit()), 120_000);
  afterAll(() => node?.close());
  defineFaults({
    connect: () => connect(node.url),
    alarm: (on) => node.alarm(on),
    restart: () => node.ctl('eval', 'rabbit:stop(), rabbit:start().'),
    async connectWithAckTimeout() {
      const settings = `[{consumer_timeout, ${ACK_TIMEOUT}}, {channel_tick_interval, 20}]`;
      await node.ctl('eval', `application:set_env([{rabbit, ${settings}}]).`);
      return connect(node.url);
    },
  });
});

describe.each(MODELLED)('MemoryBroker as %s', (version) => {
  const memory = new MemoryBroker({ version });
  const impatient = new MemoryBroker({ version, consumerTimeout: ACK_TIMEOUT });
  afterAll(() => Promise.all([memory.close(), impatient.close()]));
  defineFaults({
    connect: () => connect('amqp://memory.invalid', { transport: memory.transport }),
    alarm: (on) => (on ? memory.block() : memory.unblock()),
    restart: () => memory.restart(),
    connectWithAckTimeout: () => connect('amqp://memory.invalid', { transport: impatient.transport }),
  });
});

function defineFaults(broker) {
  const open = async (connecting = broker.connect()) => {
    const connection = await connecting;
    return { connection, channel: await connection.openChannel({ confirm: true }) };
  };
  const drain = async (channel, queue) => {
    const deliveries = [];
    for (let next; (next = await channel.get(queue, { noAck: true }));) deliveries.push(next);
    return spell(deliveries);
  };

  it('under an alarm, blocks a connection once it publishes, and no other', async () => {
    const [publisher, reader] = [await open(), await open()];
    await reader.channel.declareQueue('alarm');
    await broker.alarm(true);
    let confirmed;
    try {
      confirmed = publisher.channel.publish('', 'alarm', 'a');
      expect(await until(() => publisher.connection.blocked)).toBe('low on memory');
      expect([await reader.channel.get('alarm'), reader.connection.blocked]).toEqual([null, undefined]);
    } finally {
      await broker.alarm(false);
    }
    await confirmed;
    await until(() => publisher.connection.blocked === undefined);
    expect(await drain(reader.channel, 'alarm')).toBe('a');
    await Promise.all([publisher.connection.close(), reader.connection.close()]);
  }, 120_000);

  it('over a restart, keeps what is durable and persistent', async () => {
    const before = await open();
    await before.channel.declareExchange('kept', 'fanout');
    await before.channel.declareExchange('transient', 'fanout', { durable: false });
    const queues = { classic: {}, quorum: { arguments: QUORUM }, own: { exclusive: true, durable: true } };
    for (const [name, options] of Object.entries(queues)) {
      await before.channel.declareQueue(name, options);
      await before.channel.bindQueue(name, 'kept');
    }
    for (const body of 'AbC') await before.channel.publish('kept', '', body, { persistent: body !== 'b' });
    await before.channel.get('classic');
    await broker.restart();
    expect(await before.connection.closed).toMatchObject({
      replyCode: 320,
      message: expect.stringContaining(
        "CONNECTION_FORCED - broker forced connection closure with reason 'shutdown'",
      ),
    });

    const { connection, channel } = await open();
    await until(async () => (await channel.declareQueue('quorum', { passive: true })).messageCount === 3);
    await channel.publish('kept', '', 'd');
    expect([await drain(channel, 'classic'), await drain(channel, 'quorum')]).toEqual(['A*Cd', 'AbCd']);
    const exists = async (lookUp) =>
      lookUp(await connection.openChannel()).then(
        () => true,
        (error) => error.replyCode !== 404,
      );
    expect(await exists((probe) => probe.declareQueue('own', { passive: true }))).toBe(false);
    // The metadata store of 4.3 keeps everything on disk.
    expect(await exists((probe) => probe.declareExchange('transient', 'fanout', { passive: true }))).toBe(
      rabbitAtLeast('4.3', connection.serverProperties.version),
    );
    await connection.close();
  }, 120_000);

  it('takes back a delivery that is held too long: by closing the channel, or from 4.3 by a cancel', async () => {
    const { connection, channel } = await open(broker.connectWithAckTimeout());
    const cancels = rabbitAtLeast('4.3', connection.serverProperties.version);
    await channel.declareQueue('slow', { arguments: QUORUM });
    await channel.publish('', 'slow', 'a');
    const holder = await connection.openChannel();
    const ending = await new Promise((resolve, reject) => {
      holder.consume('slow', () => {}, { onCancel: () => resolve('cancelled') }).catch(reject);
      void holder.closed.then((error) => resolve(`${error?.replyCode} ${error?.replyText}`));
    });
    expect(ending).toBe(
      cancels
        ? 'cancelled'
        : `406 PRECONDITION_FAILED - delivery acknowledgement on channel 2 timed out. Timeout value used: ${ACK_TIMEOUT} ms. This timeout value can be configured, see consumers doc guide to learn more`,
    );
    const again = await until(() => channel.get('slow', { noAck: true }));
    expect(again.properties.headers).toEqual(cancels ? { 'x-acquired-count': 1 } : { 'x-delivery-count': 1 });
    await connection.close();
  }, 120_000);
}
