import { describe, expect, it } from '@jest/globals';
import { until } from '../support/index.js';
import { outcome, scripted, silence } from './setup.js';

describe('A call that gets no answer', () => {
  const open = (script = {}, options = {}) =>
    scripted({ 'queue.declare': silence, ...script }, { answerTimeout: 500, ...options });

  it('fails with those behind it, and its late answer harms nothing', async () => {
    const { server, connection, channel } = await open({ 'channel.close': silence }, { channelMax: 1 });

    const calls = await Promise.allSettled([channel.declareQueue('q'), channel.qos(1)]);

    const reason = { code: 'ANSWER_TIMEOUT', message: expect.stringContaining('queue.declare') };
    expect(calls).toMatchObject([{ reason }, { reason }]);
    expect(await channel.closed).toMatchObject(reason);
    // The broker still has the channel, so its number is not free yet.
    expect(await outcome(connection.openChannel())).toBe('LIMIT_EXCEEDED');
    const [close] = await server.waitFor('channel.close');
    server.received('queue.declare')[0].proceed();
    close.proceed();
    expect((await until(() => connection.openChannel())).id).toBe(channel.id);
  });

  it('waits while the connection is blocked', async () => {
    const { server, channel } = await open({
      'queue.declare': ({ link }) => link.send(0, 'connection.blocked', { reason: 'low on disk' }),
    });
    const declared = channel.declareQueue('q');
    const [blocked] = await server.waitFor('queue.declare');

    // This one begins later, so its end shows that the time has passed for both.
    expect(await outcome((await open()).channel.declareQueue('q'))).toBe('ANSWER_TIMEOUT');
    blocked.proceed();

    expect(await declared).toMatchObject({ queue: 'q' });
  });

  it('is not blamed for the time in which this process was busy', async () => {
    const { channel } = await open({
      'queue.declare': (call) => {
        Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 700);
        call.proceed();
      },
    });

    expect(await channel.declareQueue('q')).toMatchObject({ queue: 'q' });
  });
});
