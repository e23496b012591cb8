import { expect, it } from '@jest/globals';
import { Injectable } from '@nestjs/common';
import { Respond, Subscribe, type Envelope } from 'nestjs-amqp-broker';
import { bodiesOf, QUICK_RETRY, settled } from '../nest/setup.js';
import { describeBrokers } from '../support/app.js';

const custom: Envelope = {
  wrap: (payload, { type }) => ({ kind: type, payload }),
  unwrap({ kind, payload }: { kind?: string; payload?: unknown }, message) {
    if (payload === undefined) throw new Error('it has no payload');
    message.type = kind;
    return payload;
  },
};

describeBrokers('Envelopes', ({ boot, peer }) => {
  it('wrap a body as the other library expects it', async () => {
    const witness = await peer();
    const to = await witness.declareQueue();
    const { broker } = await boot({ appName: 'shop', defaults: { outgoing: { envelope: 'superbolt', to } } });
    const conduit = { messageId: 'm', correlationId: 'c', timestamp: 5, headers: { tenant: 'acme' } };

    await broker.publish('paid', 1, { envelope: false });
    await broker.publish('paid', 1, { envelope: 'nest' });
    await broker.publish('paid', 1, { envelope: 'nest', pattern: { cmd: 'pay' } });
    await broker.publish('paid', 1, { envelope: 'conduit', ...conduit });
    await broker.publish('paid', 1);
    await broker.publish('paid', 1, { type: 'order' });
    await broker.publish('paid', 1, { envelope: custom, type: 'order' });

    expect(bodiesOf(await witness.drain(to))).toEqual([
      1,
      { pattern: 'paid', data: 1 },
      { pattern: { cmd: 'pay' }, data: 1 },
      {
        fields: { message_id: 'm', correlation_id: 'c', created_by: 'shop', created_at: 5, destination: to },
        headers: { tenant: 'acme' },
        body: 1,
      },
      { origin: 'shop', event: 'default', arguments: 1 },
      { origin: 'shop', event: 'order', arguments: 1 },
      { kind: 'order', payload: 1 },
    ]);
  });

  it.each([
    ['nest', { pattern: 'paid', data: 1 }, { pattern: 'paid', type: 'paid' }],
    [
      'conduit',
      {
        fields: { correlation_id: 'c', created_by: 'shop', user_id: 'admin' },
        headers: { tenant: 'acme' },
        body: 1,
      },
      { correlationId: 'c', appId: 'shop', userId: undefined, headers: { tenant: 'acme' } },
    ],
    ['superbolt', { origin: 'shop', event: 'paid', arguments: 1 }, { appId: 'shop', type: 'paid' }],
    [custom, { kind: 'paid', payload: 1 }, { type: 'paid' }],
  ] as const)('unwrap %j, and park a body that is not in it', async (envelope, wrapped, properties) => {
    const witness = await peer();
    const queue = witness.queueName();
    const { broker, events } = await boot();
    await broker.subscribe(queue, () => {}, { envelope });

    await witness.send(queue, wrapped);
    await witness.send(queue, { bare: true });

    expect(await settled(events, 2)).toMatchObject([
      { status: 'ack', body: 1, ...properties },
      { status: 'park', attempt: 1, error: { code: 'UNDECODABLE' } },
    ]);
  });

  it.each(['nest', 'conduit', 'superbolt', custom] as const)(
    'carry requests, replies and errors in %j, to handlers chosen by type',
    async (envelope) => {
      const witness = await peer();
      const queue = witness.queueName();
      witness.trackQueues(`${queue}.retry.10`);
      @Injectable()
      class Handlers {
        @Respond(queue, { envelope, type: 'echo' })
        echo(body) {
          return body;
        }

        @Respond(queue, { type: 'fail', retry: QUICK_RETRY })
        fail(body, { attempt }) {
          throw new Error(`${body} on attempt ${attempt}`);
        }

        @Subscribe(queue, { type: 'event' })
        event() {}
      }
      const outgoing = { ask: { to: queue, envelope, contentEncoding: 'gzip' } };
      const { broker } = await boot({ outgoing }, { providers: [Handlers] });

      for (const value of [{ id: 1 }, 0, '', false, null]) {
        expect(await broker.request('ask', value, { type: 'echo' })).toEqual(value);
      }
      await expect(broker.request('ask', 'Broken', { type: 'fail' })).rejects.toThrow('Broken on attempt 2');
      await expect(broker.request('ask', 1, { type: 'other' })).rejects.toMatchObject({
        remoteCode: 'NO_HANDLER',
      });
    },
  );
});
