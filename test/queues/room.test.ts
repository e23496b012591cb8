import { expect, it } from '@jest/globals';
import { describeBrokers } from '../support/app.js';
import { until } from '../support/index.js';
import { sorted } from '../support/stage.js';
import { contentsOf, fill, parkedHeaders, range } from './setup.js';

const PARKED = 60;

describeBrokers.anyRelease('A replay into a queue with a length limit', ({ boot, peer }) => {
  /** The queue is not listed, and would drop its oldest message for a new one. */
  async function parkedFor(args) {
    const witness = await peer();
    const queue = await witness.declareQueue('short', { arguments: args });
    await witness.channel.assertQueue(`${queue}.error`);
    await fill(witness, `${queue}.error`, range(PARKED, 100), () => ({ headers: parkedHeaders(queue) }));
    const { broker } = await boot();
    return { witness, broker, queue };
  }

  const LIMITS = [
    { 'x-max-length': 10 },
    { 'x-max-length': 1 },
    { 'x-max-length-bytes': 30 },
    { 'x-max-length': 10, 'x-queue-type': 'quorum' },
  ];

  it.each(LIMITS)('goes no faster than its consumer, with %j', async (args) => {
    const { broker, queue } = await parkedFor(args);
    const handled = [];
    const slowly = (n) => new Promise((resolve) => setTimeout(resolve, 3, handled.push(n)));
    await (await boot()).broker.subscribe(queue, slowly, { prefetch: 1 });

    expect(await broker.queue(queue).errors.replay()).toBe(PARKED);

    await until(() => handled.length === PARKED);
    expect(sorted(handled)).toEqual(range(PARKED, 100));
  });

  it.each(LIMITS)('stops at the limit and says why if nothing consumes, with %j', async (args) => {
    const { witness, broker, queue } = await parkedFor(args);
    await fill(witness, queue, [999]);

    const error = await broker
      .queue(queue)
      .errors.replay()
      .catch((thrown) => thrown);

    expect(error).toMatchObject({
      code: 'QUEUE_INTERRUPTED',
      message: expect.stringContaining('length limit'),
    });
    const parked = contentsOf(await witness.take(`${queue}.error`, PARKED - error.count));
    expect([...contentsOf(await witness.drain(queue)), ...parked]).toEqual([999, ...range(PARKED, 100)]);
  });

  it('is not held back by a queue that has no limit and no consumer', async () => {
    const { witness, broker, queue } = await parkedFor({ 'x-queue-type': 'quorum' });
    expect(await broker.queue(queue).errors.replay()).toBe(PARKED);
    expect(contentsOf(await witness.drain(queue))).toEqual(range(PARKED, 100));
  });
});
