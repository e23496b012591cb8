import { expect, it } from '@jest/globals';
import { connect } from 'nestjs-amqp-broker/client';
import { probeQueueType } from '../../lib/topology/probe.js';
import { scripted } from '../support/faults.js';

it.each([
  ['LavinMQ', [0, 1]],
  ['RabbitMQ', [0]],
])(
  'Only a broker that would serve the probe of a type is asked for at most one message: %s',
  async (product, prefetches) => {
    const start = { versionMinor: 9, serverProperties: { product, version: '4.3.6' }, mechanisms: 'PLAIN' };
    const server = await scripted({ connect: ({ reply }) => reply('connection.start', start) });
    const connection = await connect(server.url);
    await probeQueueType(connection, 'q').finally(() => connection.close());
    expect(server.received('basic.qos').map(({ fields }) => fields.prefetchCount)).toEqual(prefetches);
  },
);
