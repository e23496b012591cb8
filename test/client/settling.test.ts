import { setImmediate as nextTurn } from 'node:timers/promises';
import { describe, expect, it } from '@jest/globals';
import fc from 'fast-check';
import { ChannelError, PublishError } from '../../lib/client/index.js';
import { failure, outcome, scripted, silence } from './setup.js';

const range = (count) => Array.from({ length: count }, (_, index) => index + 1);

/** A consumer that holds deliveries 1 to `count`. */
async function holding(count, setup?) {
  const { server, link, connection, channel, roundTrip } = setup ?? (await scripted());
  await channel.consume('q', silence);
  const consume = server.received('basic.consume').at(-1);
  for (const tag of range(count)) link.deliver(consume, String(tag));
  await roundTrip();
  let read = server.calls.length;
  /** The settlements that have reached the server since the last call. */
  async function settlements() {
    await roundTrip();
    const calls = server.calls.slice(read).filter(({ name }) => /ack|reject/.test(name));
    read = server.calls.length;
    return calls.map(({ name, fields }) => [name.slice(6), fields.deliveryTag, fields.multiple ?? false]);
  }
  return { server, link, connection, channel, roundTrip, consume, settlements };
}

describe('batched acks', () => {
  it('sends one frame for a run of finished deliveries', async () => {
    const { channel, settlements } = await holding(5);
    for (const tag of [3, 1, 4, 2]) channel.ack(tag);
    expect(await settlements()).toEqual([['ack', 4, true]]);
  });

  it('does not let one slow delivery hold back the others', async () => {
    const { server, channel } = await holding(4);
    for (const tag of [2, 3, 4]) channel.ack(tag);
    const acks = await server.waitFor('basic.ack', 3);
    expect(acks.map(({ fields }) => fields)).toEqual(
      [2, 3, 4].map((deliveryTag) => ({ deliveryTag, multiple: false })),
    );
  });

  it('writes a lone ack in the same turn of the event loop, as prefetch 1 needs', async () => {
    const { connection, channel } = await holding(3);
    const sent: any[] = [];
    connection.on('frame', (direction, frame) => direction === 'out' && sent.push(frame.fields.deliveryTag));
    for (const tag of range(3)) {
      channel.ack(tag);
      await nextTurn();
      expect(sent).toEqual(range(tag));
    }
  });

  it('does not let a batch cover the tag of a later multiple ack', async () => {
    const { channel, settlements } = await holding(5);
    channel.ack(4);
    channel.ack(5);
    channel.ack(3, { multiple: true });
    expect(await settlements()).toEqual([
      ['ack', 4, false],
      ['ack', 5, false],
      ['ack', 3, true],
    ]);
  });

  it('settles exactly what was asked for, in any order and mix', async () => {
    const { server, link, connection } = await scripted();
    const step = fc.record({
      pick: fc.nat(),
      verb: fc.constantFrom('ack', 'ack', 'ack', 'ack', 'nack', 'reject'),
      multiple: fc.constantFrom(false, false, false, false, true),
    });
    const turns = fc.array(fc.array(step, { maxLength: 8 }), { maxLength: 4 });
    await fc.assert(
      fc.asyncProperty(turns, async (script) => {
        const channel = await connection.openChannel();
        const { settlements } = await holding(12, { server, link, channel, roundTrip: () => channel.qos(0) });
        const [asked, seen] = [new Map(), new Map()];
        const settle = (ledger, verb, tag, multiple) => {
          expect(ledger.has(tag)).toBe(false);
          for (const one of multiple ? range(tag) : [tag]) if (!ledger.has(one)) ledger.set(one, verb);
        };
        for (const turn of script) {
          for (const { pick, verb, multiple } of turn) {
            const waiting = range(12).filter((tag) => !asked.has(tag));
            if (waiting.length === 0) break;
            const tag = waiting[pick % waiting.length]!;
            channel[verb](tag, { multiple });
            settle(asked, verb, tag, multiple && verb !== 'reject');
          }
          for (const [verb, tag, multiple] of await settlements()) settle(seen, verb, tag, multiple);
          expect(seen).toEqual(asked);
        }
      }),
      { seed: 7, numRuns: 120 },
    );
  });

  it('does not cover a delivery that get took', async () => {
    const { server, channel } = await scripted({
      'basic.get': (call) =>
        call.reply('basic.get-ok', { deliveryTag: server.received('basic.get').length }, ''),
    });
    await Promise.all(range(3).map(() => channel.get('q')));
    channel.ack(2);
    channel.ack(3);
    await channel.close();
    expect(server.received('basic.ack').map(({ fields }) => fields.multiple)).toEqual([false, false]);
  });

  it('sends the acks it holds before the connection closes', async () => {
    const { server, connection, channel } = await holding(2);
    channel.ack(1);
    await connection.close();
    expect(server.calls.slice(-3).map(({ name }) => name)).toEqual([
      'basic.ack',
      'channel.close',
      'connection.close',
    ]);
    expect(channel.ack(2)).toBe(false);
  });

  it('refuses a second or unknown settlement here, so the channel lives', async () => {
    const { channel, settlements } = await holding(1);
    channel.ack(1);
    for (const settle of [() => channel.ack(1), () => channel.nack(1), () => channel.reject(9)]) {
      expect(settle).toThrow(expect.objectContaining({ code: 'UNKNOWN_DELIVERY' }));
    }
    expect(await settlements()).toEqual([['ack', 1, false]]);
  });

  it('drops the ack of a delivery that recover gave back', async () => {
    const { link, channel, consume, roundTrip, settlements } = await holding(2);
    const recovered = channel.recover();
    expect(channel.ack(1)).toBe(false);
    await recovered;
    expect(channel.ack(2)).toBe(false);
    const again = link.deliver(consume, 'again');
    await roundTrip();
    expect(channel.ack(again)).toBe(true);
    expect(await settlements()).toEqual([['ack', 3, false]]);
  });
});

describe('cancelling', () => {
  it('works before consume-ok, and hands over what comes meanwhile', async () => {
    const { server, link, channel } = await scripted({ 'basic.consume': silence });
    const bodies: string[] = [];
    const consuming = channel.consume('q', ({ body }) => bodies.push(String(body)), { consumerTag: 'mine' });
    const cancelling = channel.cancel('mine');
    const [consume] = await server.waitFor('basic.consume');
    expect(server.received('basic.cancel')).toEqual([]);
    consume.proceed();
    link.deliver(consume, 'meanwhile');
    await Promise.all([consuming, cancelling]);
    expect(bodies).toEqual(['meanwhile']);
    expect(server.received('basic.cancel')[0].fields.consumerTag).toBe('mine');
  });

  it('loses nothing that comes after cancel-ok', async () => {
    const { server, link, channel, roundTrip } = await scripted();
    const bodies: string[] = [];
    for (const noAck of [true, false]) {
      await channel.cancel(await channel.consume('q', ({ body }) => bodies.push(String(body)), { noAck }));
    }
    const [withoutAck, withAck] = server.received('basic.consume');
    link.deliver(withoutAck, 'cannot go back');
    const deliveryTag = link.deliver(withAck, 'can go back');
    await roundTrip();
    await roundTrip();
    expect(bodies).toEqual(['cannot go back']);
    expect(server.received('basic.nack').map(({ fields }) => fields)).toEqual([
      { deliveryTag, multiple: false, requeue: true },
    ]);
  });
});

describe('confirms', () => {
  const confirming = () => scripted({ 'basic.publish': silence }, { confirm: true });
  const bounce = ({ reply, fields, body, properties }, changes = {}) =>
    reply('basic.return', { ...fields, replyCode: 312 }, body, { ...properties, ...changes });

  it('settles each publish by its own answer, in any order', async () => {
    const { link, connection } = await confirming();
    const answers = fc.array(fc.tuple(fc.nat(), fc.boolean(), fc.boolean()), {
      minLength: 10,
      maxLength: 10,
    });
    await fc.assert(
      fc.asyncProperty(answers, async (script) => {
        const channel = await connection.openChannel({ confirm: true });
        const results = Promise.all(range(10).map(() => outcome(channel.publish('', 'q', 'x'))));
        const expected = new Array(10).fill(undefined);
        for (const [pick, multiple, accepted] of script) {
          const waiting = range(10).filter((n) => !expected[n - 1]);
          if (waiting.length === 0) break;
          const deliveryTag = waiting[pick % waiting.length]!;
          link.send(channel.id, accepted ? 'basic.ack' : 'basic.nack', { deliveryTag, multiple });
          for (const n of multiple ? range(deliveryTag) : [deliveryTag])
            expected[n - 1] ??= accepted ? 'ok' : 'PUBLISH_NACKED';
        }
        expect(await results).toEqual(expected);
      }),
      { seed: 3, numRuns: 60 },
    );
  });

  const mandatory = true;
  it.each<[string, any[], any[]]>([
    ['its id', ['a', { mandatory, messageId: '1' }], ['a', { mandatory, messageId: '2' }]],
    ['a header', ['a', { mandatory, headers: { to: 1 } }], ['a', { mandatory, headers: { to: 2 } }]],
    ['its body', ['a', { mandatory }], ['b', { mandatory }]],
    ['being mandatory', ['a', {}], ['a', { mandatory }]],
  ])('fails the returned publish when only %s tells it from its neighbour', async (_, ...publishes) => {
    const { server, channel } = await confirming();
    const results = publishes
      .slice(0, 2)
      .map(([body, options]) => outcome(channel.publish('x', 'k', body, options)));
    const [, second] = await server.waitFor('basic.publish', 2);
    bounce(second);
    second.reply('basic.ack', { deliveryTag: 2, multiple: true });
    expect(await Promise.all(results)).toEqual(['ok', 'UNROUTABLE']);
  });

  it.each([
    ['the broker rewrote a header', 'k', { headers: { at: 2 } }],
    ['its key ends in half a character', 'k\ud83d', {}],
  ])('fails a returned publish although %s', async (_, key, changes) => {
    const { server, channel } = await confirming();
    server.script['basic.publish'] = (call) => {
      bounce(call, changes);
      call.proceed();
    };
    expect(await outcome(channel.publish('x', key, 'a', { mandatory, headers: { at: 1 } }))).toBe(
      'UNROUTABLE',
    );
  });

  it('waits for all with a timeout, and still reports a failure that comes after it', async () => {
    const { link, channel, roundTrip } = await confirming();
    channel.send('', 'q', 'x');
    expect(await outcome(channel.waitForConfirms(5))).toBe('CONFIRM_TIMEOUT');
    link.send(channel.id, 'basic.nack', { deliveryTag: 1 });
    await roundTrip();
    expect(await outcome(channel.waitForConfirms())).toBe('PUBLISH_NACKED');
    expect(await outcome(channel.waitForConfirms())).toBe('ok');
  });

  it('waits only for what was sent before the wait', async () => {
    const { server, channel } = await confirming();
    channel.send('', 'q', 'before');
    const waiting = outcome(channel.waitForConfirms(Infinity));
    channel.send('', 'q', 'after');
    (await server.waitFor('basic.publish', 2))[0].proceed();
    expect(await waiting).toBe('ok');
  });

  it('says that the outcome is unknown when the channel closes first', async () => {
    const { link, channel } = await confirming();
    const publishing = failure(channel.publish('', 'q', 'x'));
    link.send(channel.id, 'channel.close', { replyCode: 404, replyText: 'gone' });
    const error = await publishing;
    expect(error).toBeInstanceOf(PublishError);
    expect(error).toMatchObject({
      code: 'PUBLISH_INTERRUPTED',
      outcome: 'unknown',
      cause: expect.any(ChannelError),
    });
  });

  it.each<[string, any, any]>([
    ['an object as the body', { a: 1 }, {}],
    ['a typed array that is not bytes', Uint16Array.of(300), {}],
    ['a Map as the headers', '', { headers: new Map([['a', 1]]) }],
    ['a fraction as the expiration', '', { expiration: 1.5 }],
    ['headers over the frame size', '', { headers: { a: 'x'.repeat(200_000) } }],
  ])('refuses %s without using up a sequence number', async (_, body, options) => {
    const { server, channel } = await scripted({}, { confirm: true });
    expect(await outcome(channel.publish('', 'q', body, options))).toBe('ENCODE_FAILED');
    expect(channel.nextSequence).toBe(1);
    await channel.publish('', 'q', 'next');
    expect(server.received('basic.publish')).toHaveLength(1);
  });
});
