import { describe, expect, it } from '@jest/globals';
import { useApps } from '../support/app.js';
import { fail, fate, ofType, QUICK, scripted } from '../support/faults.js';
import { until } from '../support/index.js';

const IMPATIENT = { ...QUICK, connection: { answerTimeout: 1000 } };

const closeWith = (replyCode, replyText) => (call) =>
  call.link.send(0, 'connection.close', { replyCode, replyText });
const crash = closeWith(541, 'INTERNAL_ERROR');
const shutDown = closeWith(320, 'CONNECTION_FORCED');
const ignore = () => {};
const refuseWith = (replyCode, replyText) => (call) => call.reply('channel.close', { replyCode, replyText });
const nodeDown = refuseWith(
  404,
  "NOT_FOUND - home node 'b' of durable queue 'q' in vhost '/' is down or inaccessible",
);

/** Has the next calls of this name that `match` meet these faults, one each. Returns the faults that are left. */
function strike(server, name, match, ...faults) {
  server.script[name] = (call) =>
    match(call.fields) && faults.length > 0 ? faults.shift()(call) : call.proceed();
  return faults;
}
const any = () => true;

describe('A fault of the broker that passes', () => {
  const { boot } = useApps();
  const FANOUT = { exchanges: [{ name: 'x', type: 'fanout' }], queues: [{ name: 'q', exchange: 'x' }] };

  it.each([
    ['one crash', 'ok', [crash]],
    ['an unanswered call', 'ok', [ignore]],
    ['two crashes with a shutdown between them', 'ok', [crash, shutDown, crash]],
    ['two crashes in a row', 'PUBLISH_REFUSED not-sent', [crash, crash]],
  ])('ends a delayed publish that meets %s as %s', async (_, expected, faults) => {
    const server = await scripted();
    const { broker } = await boot({ ...IMPATIENT, url: server.url });
    const left = strike(server, 'queue.declare', ({ queue }) => queue.startsWith('nest-delay'), ...faults);

    expect(await fate(broker.publish('jobs', 1, { delay: 16 }))).toBe(expected);
    expect(left).toEqual([]);
  });

  it('does not blame a publish for two crashes with a shutdown between them', async () => {
    const server = await scripted();
    const { broker } = await boot({ ...QUICK, url: server.url });
    strike(server, 'basic.publish', any, crash, shutDown, crash);

    expect(await fate(broker.publish('jobs', 1))).toBe('ok');
    expect(server.received('basic.publish')).toHaveLength(4);
  });

  it.each([
    ['a crash', crash],
    ['an unanswered call', ignore],
  ])('does not fail a start that meets %s', async (_, fault) => {
    const server = await scripted();
    const left = strike(server, 'queue.declare', any, fault);

    const { broker } = await boot({ ...IMPATIENT, url: server.url, topology: FANOUT });

    expect([broker.health().status, left]).toEqual(['up', []]);
  });

  it('costs an exclusive queue one connection, and not its place in the topology', async () => {
    const server = await scripted();
    const topology = { queues: [{ name: 'own', exclusive: true }] };
    const { broker, events } = await boot({ ...QUICK, url: server.url, topology });
    await broker.subscribe('jobs', () => {});
    strike(server, 'queue.declare', ({ queue }) => queue === 'own', crash, crash, crash, crash);

    server.received('basic.consume')[0].link.cut();

    const [, { link }] = await server.waitFor('basic.consume', 2);
    await until(() =>
      server.received('queue.declare').some((call) => call.link === link && call.fields.exclusive),
    );
    expect(server.received('basic.consume')).toHaveLength(2);
    expect(ofType(events, 'topologyFailed')).toHaveLength(4);
  });

  it('does not keep a login offline that may open no spare connection', async () => {
    const server = await scripted();
    const { broker } = await boot({ ...QUICK, url: server.url, topology: FANOUT });
    const isSpare = ({ clientProperties }) => !/publisher/.test(clientProperties.connection_name);
    server.script['connection.start-ok'] = (call) =>
      isSpare(call.fields) ? call.link.cut() : call.proceed();
    const left = strike(server, 'queue.declare', any, crash);

    server.links[0].cut();

    await until(() => left.length === 0);
    expect(await fate(broker.publish('q', 1, { timeout: 10_000 }))).toBe('ok');
  });

  it('keeps other queues online beside an exclusive queue that is refused for good, with no spare connection', async () => {
    const server = await scripted();
    const topology = { queues: [{ name: 'own', exclusive: true }] };
    const { broker, events } = await boot({ ...QUICK, url: server.url, topology });
    await broker.subscribe('jobs', () => {});
    const isSpare = ({ clientProperties }) => !/consumer/.test(clientProperties.connection_name);
    server.script['connection.start-ok'] = (call) =>
      isSpare(call.fields) ? call.link.cut() : call.proceed();
    server.script['queue.declare'] = (call) => (call.fields.queue === 'own' ? crash(call) : call.proceed());

    server.received('basic.consume')[0].link.cut();

    await until(() => ofType(events, 'topologyFailed').length > 3 && broker.health().status === 'up');
    expect(ofType(events, 'topologyFailed').at(-1).error.message).toContain('on a spare connection');
  });

  it('does not end the repair of the topology when it takes a spare connection', async () => {
    const server = await scripted();
    await boot({ ...QUICK, url: server.url, topology: FANOUT });
    strike(server, 'queue.bind', any, crash, nodeDown, shutDown);

    server.links[0].cut();

    expect(await server.waitFor('queue.bind', 5)).toHaveLength(5);
  });

  it('does not leave an exchange restored with a binding missing', async () => {
    const server = await scripted();
    const { broker } = await boot({ ...QUICK, url: server.url, topology: FANOUT });
    strike(server, 'basic.publish', any, refuseWith(404, "NOT_FOUND - no exchange 'x' in vhost '/'"));
    strike(server, 'queue.bind', any, nodeDown);

    expect(await fate(broker.publish('key', 1, { exchange: 'x' }))).toBe('PUBLISH_REFUSED refused');

    await server.waitFor('queue.bind', 3);
  });

  it('does not leave a retry queue without the exchange that keeps routing keys', async () => {
    const server = await scripted();
    const { broker } = await boot({ ...QUICK, url: server.url });
    const subscription = await broker.subscribe('q', fail);
    const left = strike(server, 'queue.bind', ({ queue }) => queue === 'q', nodeDown);
    strike(
      server,
      'basic.publish',
      any,
      refuseWith(404, "NOT_FOUND - no exchange 'q.retry.1000' in vhost '/'"),
    );
    const [consume] = server.received('basic.consume').slice(-1);

    consume.link.deliver(consume, '1');

    await until(() => subscription.counts.retried === 1);
    const { fields } = server.received('queue.declare').find((call) => call.fields.queue === 'q.retry.1000');
    expect([fields.arguments['x-dead-letter-exchange'], left]).toEqual(['q.retry.due', []]);
  });

  it('does not keep a route with a shared limit from starting when its first look for a pause gets no answer', async () => {
    const server = await scripted();
    const missing = refuseWith(404, "NOT_FOUND - no exchange 'q.paused' in vhost '/'");
    strike(server, 'exchange.declare', ({ passive }) => passive, ignore, missing, missing);
    const { broker } = await boot({ ...IMPATIENT, url: server.url });

    const subscription = await broker.subscribe('q', () => {}, { rateLimit: { limit: 10, shared: true } });

    expect(subscription.state).toBe('consuming');
  });

  it('does not end a pause for all when a look at it is refused', async () => {
    const server = await scripted();
    const { broker, logs } = await boot({ ...QUICK, url: server.url, announce: true });
    // This server has every exchange, and so the mark of a pause.
    const subscription = await broker.subscribe('q', () => {});
    strike(
      server,
      'exchange.declare',
      ({ passive }) => passive,
      refuseWith(403, 'ACCESS_REFUSED - token has expired'),
    );

    await broker.runtime.fleet.pauses.lookAtAll(broker.runtime.pool.owner.connection);

    expect(subscription.state).toBe('paused');
    expect(logs.join()).toContain('may not configure');
    expect(logs.join()).not.toContain('is resumed');
  });
});
