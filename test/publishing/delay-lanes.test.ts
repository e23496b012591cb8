import { createHash } from 'node:crypto';
import { expect, it } from '@jest/globals';
import { describeBrokers } from '../support/app.js';
import { uniqueName } from '../support/index.js';
import { bodiesOf, range } from '../support/stage.js';

/** More than the 32 dead letters at which a quorum queue stops handing on others. */
const MANY = 40;
const DELAY = 48;

// broker/hops.test.ts shows that the messages for a full queue arrive in the end.
describeBrokers('A delayed message', ({ boot, peer }) => {
  /** An app with delay queues of its own, the exchange `shop`, and queues that are bound to it by their names. */
  async function delaying(queues) {
    const witness = await peer();
    const prefix = uniqueName('env');
    const named = (name) => `${prefix}.${name}`;
    const names = queues.map(({ name }) => named(name));
    witness.trackDelays(named, DELAY, `exchange.${named('shop')}`, ...names.map((name) => `queue.${name}`));
    witness.trackQueues(...names);
    witness.trackExchanges(named('shop'));
    const bound = queues.map((queue) => ({ ...queue, exchange: 'shop', routingKey: queue.name }));
    const app = await boot({ naming: named, topology: { queues: bound } });
    const send = (key, bodies, options = {}) =>
      Promise.all(bodies.map((body) => app.broker.publish(key, body, { delay: DELAY, ...options })));
    const take = async (queue, count) => bodiesOf(await witness.take(named(queue), count));
    return { ...app, witness, named, send, take };
  }

  it('is held up by none that its exchange routes nowhere', async () => {
    const { send, take } = await delaying([{ name: 'jobs', type: 'quorum' }]);
    await send('nobody', range(MANY), { exchange: 'shop' });
    await send('jobs', ['by the exchange'], { exchange: 'shop' });
    await send('jobs', ['by name']);
    expect((await take('jobs', 2)).sort()).toEqual(['by name', 'by the exchange']);
  });

  it.each([
    ['classic', {}],
    ['quorum', {}],
    ['classic', { exchange: 'shop' }],
  ])('is held up by none for a full %s queue, sent with %j', async (type, way) => {
    const full = { name: 'full', type, maxLength: 1, overflow: 'reject-publish' };
    const { send, take } = await delaying([full, { name: 'jobs' }]);
    await send('full', range(MANY), way);
    await send('jobs', ['passes']);
    expect(await take('jobs')).toEqual(['passes']);
  });

  it('is held up by none whose queue was deleted, and those are kept', async () => {
    const { witness, named, send, take } = await delaying([{ name: 'gone' }, { name: 'jobs' }]);
    await send('gone', ['first']);
    await take('gone');
    await witness.channel.deleteQueue(named('gone'));
    // As if they had been sent before the queue was deleted.
    const headers = { 'nest-delay-32': true, 'nest-delay-queue': named('gone') };
    for (const n of range(MANY))
      witness.channel.publish(named('nest-delay.2.32'), named('gone'), Buffer.from(String(n)), { headers });
    await send('jobs', ['passes']);
    expect(await take('jobs')).toEqual(['passes']);
    expect(await take('nest-delay.error', MANY)).toEqual(range(MANY));
  });

  it('arrives once in each queue that its exchange names, with no app running', async () => {
    const { app, witness, named, send, take } = await delaying([
      { name: 'jobs' },
      { name: 'audit', type: 'quorum' },
    ]);
    await witness.channel.bindQueue(named('audit'), named('shop'), '#');
    await send('jobs', range(5), { exchange: 'shop' });
    await app.close();
    expect([await take('jobs', 5), await take('audit', 5)]).toEqual([range(5), range(5)]);
  });

  it('reaches a queue with a name of 249 bytes', async () => {
    const witness = await peer();
    const prefix = uniqueName('env');
    const naming = (name) => (name.startsWith('nest-delay') ? `${prefix}.${name}` : name);
    const queue = await witness.declareQueue('q'.repeat(236));
    witness.trackDelays(naming, 16, `queue.${createHash('sha256').update(queue).digest('hex')}`);
    const { broker } = await boot({ naming });
    await broker.publish(queue, 1, { delay: 16 });
    expect(bodiesOf(await witness.take(queue))).toEqual([1]);
  });
});
