// The promises that depend on the library's own clock, with their default times.
import * as realTimers from 'node:timers';
import { afterEach, beforeEach, describe, expect, it, jest } from '@jest/globals';
import { until } from '../support/wait.js';

// The library imports its timers so that an app's fake ones leave it alone. Here it gets Jest's.
const TIMERS = ['setTimeout', 'clearTimeout', 'setInterval', 'clearInterval'];
jest.unstable_mockModule('node:timers', () => ({
  ...realTimers,
  ...Object.fromEntries(TIMERS.map((name) => [name, (...args) => globalThis[name](...args)])),
}));
const { fail, fate, ofType } = await import('../support/faults.js');
const { useGuardedApps } = await import('./setup.js');

const NO_HEARTBEATS = { connection: { heartbeat: 0 } };

describe('With the default times,', () => {
  beforeEach(() => void jest.useFakeTimers({ doNotFake: ['nextTick', 'setImmediate', 'queueMicrotask'] }));
  afterEach(() => void jest.useRealTimers());
  const { onScript, gate } = useGuardedApps();

  it.each([
    ['its confirm', {}, 'unknown'],
    ['a plug', { pipeThrough: [() => new Promise(() => {})] }, 'not-sent'],
  ])('a publish that waits for %s rejects after 30 s', async (_, options, outcome) => {
    const { broker, roundTrips } = await onScript(NO_HEARTBEATS);
    let result;
    void fate(broker.publish('q', 1, options)).then((value) => (result = value));
    await roundTrips();
    await jest.advanceTimersByTimeAsync(29_999);
    expect(result).toBeUndefined();
    await jest.advanceTimersByTimeAsync(1);
    expect(result).toBe(`PUBLISH_TIMEOUT ${outcome}`);
  });

  it('a publish that a plug holds for 20 s has 10 s left for its confirm, and may then have arrived', async () => {
    const { broker, server } = await onScript(NO_HEARTBEATS);
    const plug = gate();
    const pipeThrough = [(message, next) => plug.promise.then(() => next(message))];
    let result;
    void fate(broker.publish('q', 1, { pipeThrough })).then((value) => (result = value));
    await jest.advanceTimersByTimeAsync(20_000);
    plug.resolve();
    await server.waitFor('basic.publish');
    await jest.advanceTimersByTimeAsync(10_000);
    expect(result).toBe('PUBLISH_TIMEOUT unknown');
  });

  it('a copy that has waited 30 s for a blocked broker is logged and shown by health, and is still sent', async () => {
    const { broker, server, subscribe, logs, confirmAll } = await onScript(NO_HEARTBEATS);
    const { deliver, subscription } = await subscribe(fail, { prefetch: 1 });
    deliver(1);
    const [copy] = await server.waitFor('basic.publish');
    copy.link.send(0, 'connection.blocked', { reason: 'low on disk' });
    await until(() => logs.some((line) => /^warn: .*blocked/.test(line)), 'a warning about the alarm');

    await jest.advanceTimersByTimeAsync(30_000);
    expect(logs).toContainEqual(expect.stringMatching(/^error: .*waiting to go to.*low on disk/));
    expect(broker.health().subscriptions[0].reason).toContain('low on disk');

    await jest.advanceTimersByTimeAsync(600_000);
    copy.link.send(0, 'connection.unblocked');
    confirmAll();
    await until(() => subscription.counts.pending === 0);
    expect(subscription.counts).toMatchObject({ retried: 1, parked: 0 });
  });

  it('a consumer comes back from a broker that has been silent for two heartbeats', async () => {
    const { server, subscribe, events } = await onScript();
    const { consume, subscription } = await subscribe(fail);
    const missed = () => ofType(events, 'heartbeatMissed').map(({ connection }) => connection);
    jest.advanceTimersByTime(110_000);
    expect(missed()).toEqual([]);
    jest.advanceTimersByTime(40_000);

    await until(() => {
      jest.advanceTimersByTime(1);
      return (
        server.received('basic.consume').at(-1).link !== consume.link && subscription.state === 'consuming'
      );
    });
    expect(missed()).toContain('consumer-1');
  });

  it('a shutdown gives a handler 29 s, and keeps the rest for confirms', async () => {
    const { app, broker, server, subscribe, confirmAll } = await onScript({
      ...NO_HEARTBEATS,
      shutdownTimeout: undefined,
    });
    let signal, result;
    const { deliver, subscription } = await subscribe((_, message) => {
      signal = message.signal;
      result = fate(broker.publish('results', 1, { timeout: 600_000 }));
      return gate().promise;
    });
    deliver(1);
    await server.waitFor('basic.publish');

    const closed = app.close();
    await until(() => subscription.state === 'stopped');
    await server.waitFor('basic.cancel');
    await jest.advanceTimersByTimeAsync(28_999);
    expect(signal.aborted).toBe(false);
    await jest.advanceTimersByTimeAsync(1);
    expect(signal.aborted).toBe(true);

    await jest.advanceTimersByTimeAsync(500);
    confirmAll();
    expect(await result).toBe('ok');
    await closed;
  });
});
