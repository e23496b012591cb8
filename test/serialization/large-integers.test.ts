import { expect, it } from '@jest/globals';
import { Injectable } from '@nestjs/common';
import { Test } from '@nestjs/testing';
import { AmqpModule, deduplicate, Publish, Respond, Subscribe } from 'nestjs-amqp-broker';
import { AmqpTestKit } from 'nestjs-amqp-broker/testing';
import { describeBrokers } from '../support/app.js';
import { until } from '../support/index.js';

const ID = 1234567890123456789n;

describeBrokers('A large integer', ({ boot, peer }) => {
  it.each([false, 'nest', 'conduit', 'superbolt'])(
    'goes out as a number, and comes back from a handle, with the envelope %s',
    async (envelope) => {
      const witness = await peer();
      const queue = await witness.declareQueue();
      const { broker } = await boot({
        incoming: { [queue]: { envelope } },
        outgoing: { [queue]: { envelope } },
      });

      const { raw } = await broker.publish(queue, { ids: [-ID] });

      expect(String(raw)).toContain(`{"ids":[-${ID}]}`);
      expect((await broker.queue(queue).pop()).body).toEqual({ ids: [-ID] });
    },
  );

  it.each([false, 'nest'])('survives a request and its reply, with the envelope %s', async (envelope) => {
    const queue = (await peer()).queueName();
    const pattern = envelope ? { tenant: ID } : undefined;
    @Injectable()
    class Server {
      @Respond(queue, { envelope, pattern })
      next(id) {
        return id + 1n;
      }
    }
    const { broker } = await boot({}, { providers: [Server] });

    expect(await broker.request(queue, ID, { envelope, pattern })).toBe(ID + 1n);
  });

  it('serves as a key for order and deduplication, apart from its neighbour', async () => {
    const queue = (await peer()).queueName();
    const { broker } = await boot();
    const seen = [];
    const subscription = await broker.subscribe(queue, ({ id }) => void seen.push(id), {
      concurrency: 2,
      orderBy: ({ body }) => [body.tenant],
      pipeThrough: [deduplicate({ key: ({ body }) => body.id })],
    });

    for (const id of [ID, ID + 1n, ID]) await broker.publish(queue, { tenant: ID, id });

    await until(() => subscription.counts.acked === 3);
    expect(seen).toEqual([ID, ID + 1n]);
  });
});

it('A large integer passes through the test kit', async () => {
  @Injectable()
  class Relay {
    @Subscribe('in')
    @Publish('out')
    pass({ id }) {
      return { next: id + 1n };
    }
  }
  const amqp = new AmqpTestKit({ timeout: 60_000 });
  const root = AmqpModule.forRoot({ logger: false, topology: { queues: [{ name: 'out' }] } });
  const app = await amqp.attach(Test.createTestingModule({ imports: [root], providers: [Relay] })).compile();
  try {
    await app.init();
    await amqp.deliver('in', { id: ID });
    expect(amqp.published('out').map(({ body }) => body)).toEqual([{ next: ID + 1n }]);
  } finally {
    await app.close();
  }
});
