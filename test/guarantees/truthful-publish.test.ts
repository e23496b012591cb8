import { describe, expect, it } from '@jest/globals';
import { fate, ofType, range } from '../support/faults.js';
import { until } from '../support/index.js';
import { SLACK, useGuardedApps } from './setup.js';

const LISTED = { topology: { queues: [{ name: 'q' }] } };
const { onMemory, onScript } = useGuardedApps();

function giveBack({ reply, fields, body, properties }) {
  reply('basic.return', { ...fields, replyCode: 312, replyText: 'NO_ROUTE' }, body, properties);
}

describe('A publish', () => {
  it.each([
    ['as it is', {}],
    ['behind an asynchronous plug', { pipeThrough: [async (message, next) => next(await message)] }],
    ['with a delay', { delay: 100 }],
  ])('resolves only with its own confirm, %s', async (_, options) => {
    const { broker, server, events, roundTrips } = await onScript();
    const resolved = [];
    const publish = (n) => broker.publish('q', n, options).then(() => resolved.push(n));
    const opening = publish(0);
    const [first] = await server.waitFor('basic.publish');
    await roundTrips();
    expect([resolved, ofType(events, 'published')]).toEqual([[], []]);
    first.proceed();
    await opening;

    const later = [publish(1), publish(2)];
    const [, second, third] = await server.waitFor('basic.publish', 3);
    third.proceed();
    await later[1];
    await roundTrips();
    expect(resolved).toEqual([0, 2]);
    second.proceed();
    await later[0];
  });

  it('outlasts a restart of the broker once it has resolved', async () => {
    const { broker, memory, bodiesOf } = await onMemory(LISTED);
    await broker.publish('q', 1);
    memory.restart();
    expect(bodiesOf('q')).toEqual([1]);
  });

  it.each([
    ['no queue has its name', {}],
    ['its exchange routes it nowhere', { exchange: 'amq.direct' }],
    ['it is delayed, and no queue has its name', { delay: 100 }],
  ])('rejects if %s', async (_, options) => {
    const { broker, events } = await onMemory();
    await expect(broker.publish('nowhere', 1, options)).rejects.toMatchObject({ code: 'UNROUTABLE' });
    expect(ofType(events, 'published')).toEqual([]);
  });

  it.each([
    ['id', (n) => ['same', { messageId: `${n}` }]],
    ['correlation id', (n) => ['same', { messageId: 'same', correlationId: `${n}` }]],
    ['headers', (n) => ['same', { messageId: 'same', headers: { n } }]],
    ['routing key', (n) => ['same', { messageId: 'same', to: `q${n}` }]],
    ['size', (n) => ['x'.repeat(n), { messageId: 'same' }]],
    ['bytes', (n) => [`${n}`, { basePipeline: [] }]],
  ])('is the only one to reject for its return, though others differ only in their %s', async (_, make) => {
    const { broker, server } = await onScript();
    const fates = range(3).map((n) => fate(broker.publish('q', ...make(n))));
    const calls = await server.waitFor('basic.publish', 3);

    giveBack(calls[1]);
    calls[2].reply('basic.ack', { deliveryTag: 3, multiple: true });

    expect(await Promise.all(fates)).toEqual(['ok', 'UNROUTABLE refused', 'ok']);
  });

  it('rejects for its return although the broker has rewritten its properties', async () => {
    const { broker, server } = await onScript();
    const result = fate(broker.publish('q', 1));
    const [call] = await server.waitFor('basic.publish');
    giveBack({ ...call, properties: { messageId: 'rewritten' } });
    call.proceed();
    expect(await result).toBe('UNROUTABLE refused');
  });

  it('rejects for a nack, and is not sent again', async () => {
    const { broker, memory, bodiesOf } = await onMemory(LISTED);
    memory.nackPublishes();
    expect(await fate(broker.publish('q', 1))).toBe('PUBLISH_NACKED refused');
    memory.nackPublishes(false);
    memory.dropConnections();
    await broker.publish('q', 2);
    expect(bodiesOf('q')).toEqual([2]);
  });

  it('says after a lost link whether it was sent, and neither kind is sent later', async () => {
    const { broker, server, events } = await onScript();
    const aborter = new AbortController();
    const publish = (body) => fate(broker.publish('q', body, { signal: aborter.signal }));
    const sent = publish('sent');
    await server.waitFor('basic.publish');
    server.script.connect = () => {};
    server.links[0].cut();
    await until(() => ofType(events, 'disconnected').length > 0);
    const unsent = publish('unsent');
    aborter.abort();
    expect([await sent, await unsent]).toEqual(['PUBLISH_ABORTED unknown', 'PUBLISH_ABORTED not-sent']);

    delete server.script['basic.publish'];
    const [, greeting] = await server.waitFor('connect', 2);
    greeting.proceed();
    await broker.publish('q', 'last');
    expect(server.received('basic.publish').map(({ body }) => JSON.parse(body))).toEqual(['sent', 'last']);
  });

  it.each([
    [
      'a return',
      (call) => {
        giveBack(call);
        call.proceed();
      },
      'UNROUTABLE unknown',
    ],
    [
      'a closed channel',
      ({ reply }) => reply('channel.close', { replyCode: 403, replyText: 'ACCESS_REFUSED' }),
      'PUBLISH_REFUSED unknown',
    ],
  ])('does not claim to have stayed away if its second send meets %s', async (_, refuse, expected) => {
    const { broker, server } = await onScript();
    server.script['basic.publish'] = (call) =>
      call.link === server.links[0] ? call.link.cut() : refuse(call);
    expect(await fate(broker.publish('q', 1))).toBe(expected);
  });

  it('has a timeout of its own, also behind publishes with the same and a longer one', async () => {
    const { broker, server, confirmAll } = await onScript();
    const patient = fate(broker.publish('q', 0));
    await server.waitFor('basic.publish');
    const first = fate(broker.publish('q', 1, { timeout: 60 }));
    await new Promise((resolve) => setTimeout(resolve, 20));
    const second = fate(broker.publish('q', 2, { timeout: 60 }));

    expect(await Promise.all([first, second])).toEqual(Array(2).fill('PUBLISH_TIMEOUT unknown'));
    confirmAll();
    expect(await patient).toBe('ok');
  });
});

describe('A delayed publish', () => {
  it.each([1, 15, 17, 23, 33, 100, 1001, 60_001])('never arrives before its %i ms', async (delay) => {
    const { broker, memory, bodiesOf } = await onMemory(LISTED);
    await broker.publish('q', 1, { delay });
    await memory.advance(delay - 1);
    expect(bodiesOf('q')).toEqual([]);
    await memory.advance(SLACK);
    expect(bodiesOf('q')).toEqual([1]);
  });

  it('does not resolve if its delay queue does not take it', async () => {
    const { broker, server } = await onScript();
    server.script['basic.publish'] = (call) => {
      if (call.fields.mandatory) giveBack(call);
      call.proceed();
    };
    await expect(broker.publish('q', 1, { delay: 100, mandatory: false, timeout: 2000 })).rejects.toThrow();
  });
});

describe('A shutdown', () => {
  it('has later publishes rejected as not sent', async () => {
    const { app, broker } = await onMemory(LISTED);
    await app.close();
    expect(await fate(broker.publish('q', 1))).toBe('CLOSED not-sent');
  });

  it('waits for the confirm of a publish that nobody has awaited', async () => {
    const { app, broker, server, confirmAll } = await onScript({ shutdownTimeout: 30_000 });
    const result = fate(broker.publish('q', 1));
    await server.waitFor('basic.publish');
    const closed = app.close();
    setTimeout(confirmAll, 50);
    expect(await result).toBe('ok');
    await closed;
  });
});
