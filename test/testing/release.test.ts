import { afterEach, describe, expect, it } from '@jest/globals';
import { Test } from '@nestjs/testing';
import { AmqpModule, Broker, getBrokerToken } from 'nestjs-amqp-broker';
import { AmqpTestKit, MemoryBroker } from 'nestjs-amqp-broker/testing';
import { deferred } from '../support/index.js';

const apps = [];
afterEach(() => Promise.all(apps.splice(0).map((app) => app.close())));

const root = (options = {}) => AmqpModule.forRoot({ url: 'memory://', logger: false, ...options });
const jobs = (options) => ({ topology: { queues: [{ name: 'jobs', type: 'quorum', ...options }] } });
const DELAYED_RETRY = { delayedRetry: { min: 1000, max: 5000 } };
const versionOf = (broker) => broker.runtime.pool.publishers[0].connection.serverProperties.version;

async function start(imports, kit) {
  const builder = Test.createTestingModule({ imports });
  const app = await (kit?.attach(builder) ?? builder).compile();
  apps.push(app);
  return app.init();
}

describe.each([
  ['memory://', () => undefined],
  ['The test kit', () => new AmqpTestKit()],
])('%s', (_, kit) => {
  it.each([
    ['3.10.8', {}],
    ['3.10.8', { topology: { queues: [{ name: 'transient', durable: false }] } }],
    ['4.0.5', jobs({ consumerTimeout: 3_600_000 })],
    ['4.0.5', jobs({ deliveryLimit: -1 })],
    ['4.3.6', jobs(DELAYED_RETRY)],
    ['4.3.6', { url: 'memory://?version=4.3' }],
    ['4.3.6', { url: 'memory://?version=4.3', ...jobs({ deliveryLimit: -1 }) }],
  ])('acts as %s for %j', async (version, options) => {
    const broker = (await start([root(options)], kit())).get(Broker);
    const handled = deferred();

    await broker.subscribe('jobs', handled.resolve);
    await broker.publish('jobs', 7);

    expect([await handled.promise, versionOf(broker)]).toEqual([7, version]);
  });

  it('counts the topology of a feature module, and of a broker that connects second', async () => {
    const withFeature = await start([root(), AmqpModule.forFeature(jobs(DELAYED_RETRY))], kit());
    const withSecond = await start([root(), root({ name: 'other', ...jobs({ deliveryLimit: -1 }) })], kit());

    expect(versionOf(withFeature.get(Broker))).toBe('4.3.6');
    expect(versionOf(withSecond.get(getBrokerToken('other')))).toBe('4.0.5');
  });

  it('keeps to a version that was asked for, and refuses one that it cannot be', async () => {
    const tooOld = root({ url: 'memory://?version=3.10', ...jobs(DELAYED_RETRY) });
    const two = [root({ url: 'memory://?version=4.0' }), root({ name: 'b', url: 'memory://?version=4.3' })];

    await expect(start([tooOld], kit())).rejects.toThrow('needs RabbitMQ 4.3 or later, and this is 3.10.8');
    await expect(start([root({ url: 'memory://?version=5' })], kit())).rejects.toThrow('3.10, 4.0, 4.3');
    await expect(start(two, kit())).rejects.toThrow('cannot act as both');
    apps.length = 0;
  });
});

it("The test kit leaves the release of the test's own broker alone", async () => {
  const memory = new MemoryBroker({ version: '4.3' });

  const app = await start([root()], new AmqpTestKit({ memory }));

  expect(versionOf(app.get(Broker))).toBe('4.3.6');
  await app.close();
  await memory.close();
});
