import { describe, expect, it } from '@jest/globals';
import { rawClient } from '../conformance/raw-client.js';
import { QUORUM } from '../conformance/stage.js';
import { until } from '../support/index.js';
import { ADDRESS, useMemory } from './setup.js';

const start = useMemory();
const HOUR = 3_600_000;
const NOTIFIED = { capabilities: { consumer_cancel_notify: true } };

/** A raw client that holds the one message of the quorum queue `q`. */
async function hold({ memory, channel }, args = {}) {
  await channel.declareQueue('q', { arguments: { ...QUORUM, ...args } });
  await channel.publish('', 'q', 'a');
  const holder = await rawClient({ url: ADDRESS, transport: memory.transport }, {}, NOTIFIED);
  holder.send('basic.consume', { queue: 'q', consumerTag: 'tag' });
  await holder.next('basic.deliver');
  return holder;
}

describe("MemoryBroker's ack timeout", () => {
  it('does not count the time that advance() adds', async () => {
    const stage = await start();
    await hold(stage);
    await stage.memory.advance(9 * HOUR);
    expect(stage.memory.queues()).toMatchObject([{ unacked: 1, consumers: ['tag'] }]);
    expect(stage.memory.nextDeadline()).toBeUndefined();
  });

  it.each([
    ['3.10', { ready: 1, unacked: 0 }],
    ['4.0', { ready: 1, unacked: 0 }],
    ['4.3', { ready: 0, unacked: 1 }],
  ])('as %s leaves a classic queue with %j', async (version, state) => {
    const stage = await start({ version, consumerTimeout: 1 });
    const getter = (await stage.open()).channel;
    await getter.declareQueue('classic');
    await getter.publish('', 'classic', 'a');
    await getter.get('classic');
    // A later delivery that times out shows that the time of the first has passed.
    await (await hold(stage)).next('basic.cancel|channel.close');
    await until(() => stage.memory.queues()[0].ready === state.ready);
    expect(stage.memory.queues()[0]).toMatchObject(state);
  });

  it('as 4.0 takes its time from the queue, and closes the channel', async () => {
    const holder = await hold(await start({ version: '4.0' }), { 'x-consumer-timeout': 1 });
    expect(await holder.next('basic.cancel|channel.close')).toMatchObject({ replyCode: 406 });
  });
});
