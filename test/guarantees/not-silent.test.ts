import { describe, expect, it } from '@jest/globals';
import { fail, ofType, range } from '../support/faults.js';
import { until } from '../support/index.js';
import { counted } from '../support/stage.js';
import { SLACK, useGuardedApps } from './setup.js';

const { onMemory, onScript, gate } = useGuardedApps();

/** What has been logged as a warning or an error. */
const complaints = (logs, pattern) => logs.filter((line) => !line.startsWith('log:') && pattern.test(line));

const cancel = (consume) => consume.reply('basic.cancel', { ...consume.fields, nowait: true });
const closeChannel = ({ reply }) =>
  reply('channel.close', { replyCode: 406, replyText: 'PRECONDITION_FAILED' });

describe('The log and the events tell of', () => {
  it.each([
    ['throws', fail],
    ['only asks for it', (_, message) => message.retry()],
  ])('each retry and the park of a message whose handler %s', async (_, handler) => {
    const { broker, memory, logs, events } = await onMemory();
    const subscription = await broker.subscribe('q', handler);
    await broker.publish('q', 1, { messageId: 'order-7' });
    for (const [index, wait] of [1000, 5000, 25_000].entries()) {
      await counted(subscription, { retried: index + 1 });
      await memory.advance(wait + SLACK);
    }
    await counted(subscription, { parked: 1 });

    expect(ofType(events, 'retried').map(({ delay }) => delay)).toEqual([1000, 5000, 25_000]);
    expect(ofType(events, 'parked')).toMatchObject([{ errorQueue: 'q.error', error: expect.any(Error) }]);
    expect(complaints(logs, /order-7.* runs again/)).toHaveLength(3);
    expect(complaints(logs, /^error: .*order-7.* is parked in "q.error"/)).toHaveLength(1);
  });

  it('a storm, in a total that a shutdown does not swallow, and of the same failure on another queue', async () => {
    const { app, broker, logs, events } = await onMemory({ defaults: { incoming: { retry: false } } });
    const [stormy, calm] = [await broker.subscribe('q', fail), await broker.subscribe('calm', fail)];
    await Promise.all(range(30).map((n) => broker.publish('q', n)));
    await counted(stormy, { parked: 30 });
    await broker.publish('calm', 1);
    await counted(calm, { parked: 1 });
    await app.close();

    expect(ofType(events, 'parked')).toHaveLength(31);
    expect(complaints(logs, /is parked in "q.error"/).length).toBeLessThan(10);
    expect(complaints(logs, /is parked in "calm.error"/)).toHaveLength(1);
    expect(complaints(logs, /"q".* 30 parked/)).toHaveLength(1);
  });

  it('a retry that the broker refuses, and a park that it refuses', async () => {
    const { server, subscribe, logs, events } = await onScript();
    server.script['basic.publish'] = closeChannel;
    (await subscribe(fail)).deliver(1);
    await until(() => complaints(logs, /cannot be parked/).length > 0, 'a line about the park');
    expect(complaints(logs, /cannot be retried/)).toHaveLength(1);
    expect([...ofType(events, 'retried'), ...ofType(events, 'parked')]).toEqual([]);
  });

  it('each outage, also one that follows soon after another', async () => {
    const { memory, logs, events } = await onMemory();
    for (const outages of [1, 2]) {
      const failures = ofType(events, 'connectFailed').length;
      memory.refuseConnections();
      memory.dropConnections();
      await until(() => ofType(events, 'connectFailed').length > failures);
      memory.refuseConnections(false);
      await until(() => ofType(events, 'recovered').length === outages);

      expect(ofType(events, 'disconnected')).toHaveLength(outages);
      expect(complaints(logs, /Reconnecting \(publisher-1\)/)).toHaveLength(outages);
      expect(complaints(logs, /Not connected \(publisher-1\)/)).toHaveLength(outages);
    }
  });

  it.each([
    ['cancels', cancel],
    ['closes the channel of', closeChannel],
  ])('a consumer that the broker %s, and of each time that it cannot come back', async (_, lose) => {
    const { server, subscribe, logs, events } = await onScript();
    const { subscription } = await subscribe(fail);
    for (const losses of [1, 2]) {
      const failures = ofType(events, 'subscribeFailed').length;
      server.script['basic.consume'] = closeChannel;
      lose(server.received('basic.consume').at(-1));
      await until(() => ofType(events, 'subscribeFailed').length > failures);
      delete server.script['basic.consume'];
      await until(() => subscription.state === 'consuming');

      expect(ofType(events, 'cancelled').filter(({ error }) => error)).toHaveLength(losses);
      expect(complaints(logs, /Lost the consumer of "q"/)).toHaveLength(losses);
      expect(complaints(logs, /Cannot consume from "q"/)).toHaveLength(losses);
    }
  });

  it('a login that the broker refuses after an outage', async () => {
    const { server, logs, events } = await onScript();
    server.script['connection.start-ok'] = ({ reply }) =>
      reply('connection.close', { replyCode: 403, replyText: 'ACCESS_REFUSED - no entry' });
    server.links[0].cut();
    await until(() => ofType(events, 'loginRefused').length > 0);
    expect(complaints(logs, /no entry/)).toHaveLength(1);
  });

  it('a breaker that opens', async () => {
    const { broker, logs, events } = await onMemory();
    await broker.subscribe('q', fail, { circuitBreaker: { failures: 1 } });
    await broker.publish('q', 1);
    await until(() => ofType(events, 'circuitOpened').length > 0);
    expect(complaints(logs, /breaker has paused "q".*It broke/)).toHaveLength(1);
  });

  it('a message that is unfinished at the end of a shutdown', async () => {
    const { app, subscribe, logs } = await onScript();
    const { deliver, subscription } = await subscribe(() => gate().promise);
    deliver(1);
    await counted(subscription, { pending: 1 });
    await app.close();
    expect(complaints(logs, /unfinished at shutdownTimeout/)).toHaveLength(1);
  });
});

describe('Health is down', () => {
  it('while one subscription of two has no consumer, or one that the broker has not confirmed', async () => {
    const { broker, server, subscribe, roundTrips } = await onScript();
    const { consume } = await subscribe(fail);
    await roundTrips();
    expect(broker.health().status).toBe('up');
    const consumes = server.received('basic.consume').length;

    server.script['basic.consume'] = () => {};
    cancel(consume);
    const again = (await server.waitFor('basic.consume', consumes + 1)).at(-1);
    expect(broker.health().status).toBe('down');

    delete server.script['basic.consume'];
    again.proceed();
    await until(() => broker.health().status === 'up');
  });

  it('while only the publishing connection is lost, which copies need', async () => {
    const { broker, server, subscribe, events } = await onScript();
    const { subscription } = await subscribe(fail);
    server.script.connect = () => {};
    server.links[0].cut();
    await until(() => ofType(events, 'disconnected').length > 0);
    expect([subscription.state, broker.health().status]).toEqual(['consuming', 'down']);
  });

  it('while messages that cannot be parked fill the prefetch', async () => {
    const { broker, server, subscribe } = await onScript();
    server.script['basic.publish'] = closeChannel;
    (await subscribe(fail, { prefetch: 1, retry: false })).deliver(1);
    await server.waitFor('basic.publish', 2);
    expect(broker.health().status).toBe('down');

    delete server.script['basic.publish'];
    await until(() => broker.health().status === 'up');
  });

  it('while a subscription is paused', async () => {
    const { broker } = await onMemory();
    const subscription = await broker.subscribe('q', fail);
    await subscription.pause();
    expect(broker.health().status).toBe('down');
  });
});
