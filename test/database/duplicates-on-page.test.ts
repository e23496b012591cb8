import { expect, it } from '@jest/globals';
import { deduplicate } from 'nestjs-amqp-broker';
import { useDashboards } from '../dashboard/setup.js';
import { describeRabbit } from '../support/index.js';
import { settled } from './setup.js';

describeRabbit.anyRelease('The dashboard', () => {
  const { serve, peer } = useDashboards();

  it('is given the count of skipped duplicates', async () => {
    const { api, broker } = await serve();
    const queue = (await peer()).queueName();
    const subscription = await broker.subscribe(queue, () => {}, { pipeThrough: [deduplicate()] });
    for (const messageId of 'aab') await broker.publish(queue, 1, { messageId });
    await settled(subscription, { acked: 3 });
    expect((await api.get('overview')).last.queues[0].local).toMatchObject({ duplicates: 1 });
  });
});
