import { expect, it } from '@jest/globals';
import { until } from '../support/index.js';
import { counted, describeReleases, range, stepwise, useStage } from './setup.js';

describeReleases('An urgent message behind others in the prefetch', (apps) => {
  const { stage } = useStage(apps);

  /** Resolves with the order of the starts, and with whether the broker has priorities on a quorum queue. */
  async function startsOn(args, route) {
    const { subscribe, send, witness, queue } = await stage();
    await witness.channel.assertQueue(queue, { arguments: args });
    const work = stepwise();
    const subscription = await subscribe(work.handler, { concurrency: 1, ...route });
    await send(range(5));
    await counted(subscription, { pending: 5 });
    await until(() => work.started.length === 1);
    await send(['urgent'], { priority: 5 });
    await counted(subscription, { pending: 6 });
    work.open();
    await counted(subscription, { acked: 6 });
    const { version } = witness.connection.connection.serverProperties;
    return { starts: work.started.join(' '), quorumHasPriorities: !version.startsWith('3.') };
  }

  it('passes all but the one that is decoded already, on a classic queue with priorities that the app does not list', async () => {
    expect((await startsOn({ 'x-max-priority': 5 })).starts).toBe('0 1 urgent 2 3 4');
  });

  it('passes all but the one that is decoded already, on a quorum queue, from RabbitMQ 4.0', async () => {
    const { starts, quorumHasPriorities } = await startsOn({ 'x-queue-type': 'quorum' });
    expect(starts).toBe(quorumHasPriorities ? '0 1 urgent 2 3 4' : '0 1 2 3 4 urgent');
  });

  it.each([
    ['a queue without priorities', {}, {}],
    ['a route that asks for order', { 'x-max-priority': 5 }, { orderBy: () => 'one' }],
  ])('keeps its place on %s', async (_, args, route) => {
    expect((await startsOn(args, route)).starts).toBe('0 1 2 3 4 urgent');
  });
});
