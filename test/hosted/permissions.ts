import { expect, it } from '@jest/globals';
import { until } from '../support/index.js';

export function permissionTests({ boot, plan }) {
  const own = '^jobs(\\..+)?$';

  it.each([
    ['for all features', [own, '^(jobs(\\..+)?|amq\\.default)$', own], 'order.paid'],
    ['the least', ['^jobs\\.(error|retry\\.\\d+)$', '^amq\\.default$', '^jobs(\\.retry\\.\\d+)?$'], 'jobs'],
  ])('%s let an ordered route retry and park', async (_, permissions, keyOnBroker) => {
    const { url, witness } = await plan({ permissions });
    await witness.channel.assertQueue('jobs');
    await witness.channel.bindQueue('jobs', 'amq.topic', 'order.*');
    const cameBack = [];
    const onFrame = (_direction, { name, fields }) =>
      name === 'basic.deliver' && cameBack.push(fields.routingKey);
    const { broker } = await boot({ url, connection: { onFrame } });
    const keys = [];
    const fail = (_body, { routingKey }) => {
      keys.push(routingKey);
      throw new Error('bad');
    };
    const options = { orderBy: () => 1, retry: { attempts: 2, delay: 10 } };
    const subscription = await broker.subscribe('jobs', fail, options);

    witness.channel.publish('amq.topic', 'order.paid', Buffer.from('1'));

    await until(() => subscription.counts.parked === 1);
    expect([keys, cameBack.at(-1)]).toEqual([['order.paid', 'order.paid'], keyOnBroker]);
  });
}
