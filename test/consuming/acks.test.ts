import { setImmediate as nextTurn } from 'node:timers/promises';
import { afterEach, describe, expect, it } from '@jest/globals';
import { useApps } from '../support/app.js';
import { deferred, startScriptedServer, until } from '../support/index.js';

/** The tags that these frames settle. How they are grouped depends on how busy the event loop has been. */
function tagsIn(acks) {
  const covered = ({ deliveryTag, multiple }) =>
    multiple ? Array.from({ length: deliveryTag }, (_, index) => index + 1) : [deliveryTag];
  return [...new Set<number>(acks.flatMap(covered))].sort((a, b) => a - b);
}

describe('The acks of a subscription', () => {
  const { boot } = useApps();
  let started;
  afterEach(async () => {
    await started.app.close();
    await started.server.close();
  });

  /** Delivers `count` messages to handlers that each run until `finish(tag)`, which then lets its turn end. */
  async function running(count, prefetch) {
    const server = await startScriptedServer();
    const acks = [];
    const onFrame = (direction, { name, fields }) =>
      direction === 'out' && name === 'basic.ack' && acks.push(fields);
    const { app, broker } = await boot({ url: server.url, shutdownTimeout: 50, connection: { onFrame } });
    started = { app, server };
    const gates = [];
    await broker.subscribe('jobs', (tag) => (gates[tag] = deferred()).promise, { prefetch });
    const [consume] = await server.waitFor('basic.consume');
    for (let tag = 1; tag <= count; tag++) consume.link.deliver(consume, String(tag));
    await until(() => gates[count]);
    async function finish(...tags) {
      for (const tag of tags) gates[tag].resolve();
      await nextTurn();
      await nextTurn();
    }
    return { acks, finish, app };
  }

  it('leave without a wait at prefetch 1', async () => {
    const { acks, finish } = await running(1, 1);
    await finish(1);
    expect(acks).toEqual([{ deliveryTag: 1, multiple: false }]);
  });

  it('leave without a wait when the broker needs them to send more', async () => {
    const { acks, finish } = await running(8, 8);
    await finish(1, 2);
    expect(tagsIn(acks)).toEqual([1, 2]);
  });

  it('leave by themselves, around a delivery that is unfinished', async () => {
    const { acks, finish } = await running(5, 50);
    await finish(1, 2, 4, 5);
    await until(() => tagsIn(acks).length >= 4);
    expect(tagsIn(acks)).toEqual([1, 2, 4, 5]);
  });

  it('leave before a shutdown closes the channel', async () => {
    const { acks, finish, app } = await running(1, 50);
    await Promise.all([finish(1), app.close()]);
    expect(acks).toEqual([{ deliveryTag: 1, multiple: false }]);
  });
});
