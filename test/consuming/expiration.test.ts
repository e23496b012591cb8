import { describe, expect, it } from '@jest/globals';
import { Injectable } from '@nestjs/common';
import { Respond } from 'nestjs-amqp-broker';
import { describeBrokers, useApps } from '../support/app.js';
import { fail, inMemory } from '../support/faults.js';
import { until } from '../support/index.js';
import { bodiesOf, counted, NEVER, range, stepwise, useStage } from './setup.js';

const SHORT = 300;

/** Waits until a message that has arrived by now has surely outlived `SHORT`. */
function outlive() {
  const end = performance.now() + SHORT + 20;
  return until(() => performance.now() > end);
}

describeBrokers.anyRelease('A message whose expiration has passed', (apps) => {
  const { stage } = useStage(apps);

  it.each([
    ['a free place', { concurrency: 1 }],
    ['its key', { orderBy: () => 'one' }],
    ['a batch before it', { concurrency: 1, batch: { size: 2, wait: 1 } }],
  ])('while it waited for %s does not start, and is dead-lettered, counted and logged', async (_, route) => {
    const { subscribe, send, witness, queue, logs } = await stage();
    const dead = await witness.declareQueue();
    await witness.channel.assertQueue(queue, { deadLetterExchange: '', deadLetterRoutingKey: dead });
    const work = stepwise();
    const subscription = await subscribe((body, given) => work.handler(body, [given].flat()[0]), route);
    await send(['first']);
    await until(() => work.started.length === 1);
    await send(['late'], { expiration: SHORT });
    await send(['in time'], { expiration: NEVER });
    await counted(subscription, { pending: 3 });
    await outlive();

    work.open();

    await counted(subscription, { acked: 2, rejected: 1, expired: 1, parked: 0 });
    expect(work.started.flat()).toEqual(['first', 'in time']);
    expect(bodiesOf(await witness.take(dead))).toEqual(['late']);
    expect(logs.filter((line) => line.includes('could not start before its expiration'))).toHaveLength(1);
  });

  it('behind a rate limit does not start, and takes nothing of the limit from the next', async () => {
    const { subscribe, send } = await stage();
    const started = [];
    const subscription = await subscribe((body) => void started.push(body), {
      rateLimit: { limit: 1, interval: 3 * SHORT },
    });
    await send(['first']);
    await send(range(50), { expiration: SHORT });
    await send(['last']);
    await counted(subscription, { acked: 2, pending: 0 });
    expect(started).toEqual(['first', 'last']);
  });

  it('before its retry would fall due is parked at once, with the error of its run', async () => {
    const { subscribe, send, witness, queue } = await stage();
    const subscription = await subscribe(fail, { retry: { delay: NEVER } });
    await send([1], { expiration: NEVER / 2 });
    await counted(subscription, { received: 1, retried: 0, parked: 1, expired: 1 });
    const [{ properties }] = await witness.take(`${queue}.error`);
    expect([properties.headers['error-message'], properties.expiration]).toEqual(['It broke', undefined]);
  });

  it('after a retry is parked without running, and a replay runs it', async () => {
    const { subscribe, send, broker, queue } = await stage();
    const gate = apps.gate();
    const runs = [];
    const handler = async (body) => {
      runs.push(body);
      if (body === 'slow') return gate.promise;
      if (runs.length === 1) await send(['slow']).then(fail);
    };
    const subscription = await subscribe(handler, { concurrency: 1 });
    await send(['code'], { expiration: 1500 });
    await counted(subscription, { retried: 1, pending: 2 });
    for (const _ of range(5)) await outlive();
    gate.resolve();

    await counted(subscription, { parked: 1, expired: 1 });
    expect(runs).toEqual(['code', 'slow']);
    await broker.queue(queue).errors.replay();
    await counted(subscription, { acked: 2 });
  });

  it('is dropped if it is a request, and the next caller gets an answer', async () => {
    const work = stepwise();
    const providers = (queue) => {
      @Injectable()
      class Quotes {
        @Respond(queue, { concurrency: 1 })
        async quote(body, message) {
          await work.handler(body, message);
          return body;
        }
      }
      return [Quotes];
    };
    const { broker, queue } = await stage({ providers });
    const first = broker.request(queue, 'first');
    await until(() => work.started.length === 1);
    await Promise.allSettled(range(5).map((n) => broker.request(queue, n, { timeout: SHORT })));
    await outlive();
    work.open();

    expect([await first, await broker.request(queue, 'next')]).toEqual(['first', 'next']);
    expect(work.started).toEqual(['first', 'next']);
    await counted(broker.subscription(queue), { acked: 2, parked: 0, pending: 0 });
    expect(broker.subscription(queue).counts.expired).toBeGreaterThan(0);
  });

  it('is none that has an expiration of 0 and finds a free handler', async () => {
    const { subscribe, send } = await stage();
    const subscription = await subscribe(() => {});
    await send([1], { expiration: 0 });
    await counted(subscription, { acked: 1, expired: 0 });
  });

  it("is none whose sender's clock is a year behind", async () => {
    const { subscribe, witness, queue } = await stage();
    const subscription = await subscribe((_, { attempt }) => attempt === 1 && fail());
    const timestamp = Math.floor(Date.now() / 1000) - 365 * 86_400;
    await witness.send(queue, 1, { timestamp, expiration: NEVER });
    await counted(subscription, { acked: 1, expired: 0 });
  });
});

describe('A deadline, in memory', () => {
  const { boot } = useApps();

  it('loses the wait of each retry', async () => {
    const { memory, url } = await inMemory();
    const { broker } = await boot({ url });
    const subscription = await broker.subscribe('q', fail, {
      retry: { delay: 60_000, factor: 1, attempts: 9 },
    });
    await broker.publish('q', 1, { expiration: 150_000 });
    for (const retried of [1, 2]) {
      await counted(subscription, { retried });
      await memory.advance(60_000);
    }
    await counted(subscription, { received: 3, parked: 1, expired: 1 });
  });
});
