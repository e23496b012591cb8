import { setImmediate as nextTurn } from 'node:timers/promises';
import { describe, expect, it } from '@jest/globals';
import { fail, fate, ofType, range } from '../support/faults.js';
import { until } from '../support/index.js';
import { bodiesIn, useGuardedApps } from './setup.js';

const LISTED = { topology: { queues: [{ name: 'q' }] } };

describe('The publishes of one route keep their order', () => {
  const { onMemory, onScript, gate } = useGuardedApps();

  it.each([
    ['the link is lost', ({ link }) => link.cut()],
    [
      'the broker closes the channel',
      ({ link, reply }) => {
        reply('channel.close', { replyCode: 406, replyText: 'PRECONDITION_FAILED' });
        link.send(0, 'connection.unblocked');
      },
    ],
  ])('when some are unconfirmed and others wait as %s', async (_, interrupt) => {
    const { broker, server, events } = await onScript();
    const publishing = range(3).map((n) => broker.publish('q', n));
    const [first] = await server.waitFor('basic.publish', 3);
    first.link.send(0, 'connection.blocked', { reason: 'low on memory' });
    await until(() => ofType(events, 'blocked').length > 0);
    publishing.push(broker.publish('q', 3), broker.publish('q', 4));

    delete server.script['basic.publish'];
    interrupt(first);
    await Promise.all(publishing);

    expect(bodiesIn(server.received('basic.publish'))).toEqual([0, 1, 2, ...range(5)]);
  });

  it('when one has to wait for the confirms before it', async () => {
    const { broker, server, confirmAll } = await onScript();
    const publishing = [broker.publish('q', 0)];
    await server.waitFor('basic.publish');
    // The first message to an exchange is sent alone.
    publishing.push(broker.publish('q', 1, { exchange: 'new' }), broker.publish('q', 2));
    confirmAll();
    await Promise.all(publishing);
    expect(bodiesIn(server.received('basic.publish'))).toEqual(range(3));
  });

  it('over several connections, which a route does not alternate between', async () => {
    const { broker, server, confirmAll } = await onScript({ pool: { publishers: 3 } });
    confirmAll();
    await Promise.all(range(9).map((n) => broker.publish('q', n, { to: `key-${n}` })));
    expect(new Set(server.received('basic.publish').map(({ link }) => link)).size).toBe(1);
  });

  it('when their plugs end in reverse, one of them fails, and a later one has no plug', async () => {
    const { broker, bodiesOf } = await onMemory(LISTED);
    const gates = range(4).map(() => gate());
    const held = async (message, next) => {
      await gates[message.body].promise;
      if (message.body === 1) fail();
      await next(message);
    };
    const fates = range(4).map((n) => fate(broker.publish('q', n, { pipeThrough: [held] })));
    fates.push(fate(broker.publish('q', 4)));
    for (const { resolve } of gates.toReversed()) {
      resolve();
      await nextTurn();
    }
    await Promise.all(fates);
    expect(bodiesOf('q')).toEqual([0, 2, 3, 4]);
  });

  it('when the first fails late in its plug, and the others have different keys', async () => {
    const { broker, server, confirmAll } = await onScript();
    confirmAll();
    const failLate = () => nextTurn().then(fail);
    const slow = (message, next) => nextTurn().then(() => next(message));
    const plugs = [[failLate], [slow], []];
    await Promise.all(
      plugs.map((pipeThrough, n) => fate(broker.publish('q', n, { pipeThrough, to: `${n}` }))),
    );
    expect(bodiesIn(server.received('basic.publish'))).toEqual([1, 2]);
  });

  it('when the plug that holds the first is a plug of the whole app', async () => {
    const slow = async (message, next) => {
      if (message.body === 0) await nextTurn();
      await next(message);
    };
    const { broker, bodiesOf } = await onMemory({ ...LISTED, plugs: { outgoing: [slow] } });
    await Promise.all(range(3).map((n) => broker.publish('q', n)));
    expect(bodiesOf('q')).toEqual(range(3));
  });

  it('without holding up another route', async () => {
    const { broker, bodiesOf } = await onMemory({ topology: { queues: [{ name: 'q' }, { name: 'r' }] } });
    const { promise, resolve } = gate();
    const held = broker.publish('q', 1, {
      pipeThrough: [(message, next) => promise.then(() => next(message))],
    });
    await broker.publish('r', 2);
    expect([bodiesOf('q'), bodiesOf('r')]).toEqual([[], [2]]);
    resolve();
    await held;
  });
});
