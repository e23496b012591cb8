// The inbox's parts, with no server.
import { afterEach, describe, expect, it, jest } from '@jest/globals';
import { ClaimScope } from '../../lib/database/inbox/claim-value.js';
import { Places } from '../../lib/database/inbox/places.js';
import { LongWaits } from '../../lib/database/long-waits.js';

describe("The inbox's places", () => {
  function setUp(size, routes) {
    const places = new Places(size);
    for (const route of routes) places.register(route, () => route.startsWith('stopped'));
    const ask = (route, count) => {
      for (let n = 0; n < count; n++) void places.enter(route, new AbortController().signal);
    };
    return { places, ask, held: (...names) => names.map((name) => places.heldBy(name)) };
  }

  it('are kept for a route that is idle, and not for one that has stopped', () => {
    const { ask, held } = setUp(10, ['a', 'idle', 'stopped 1', 'stopped 2']);
    ask('a', 20);
    expect(held('a')).toEqual([9]);
  });

  it('all go to a route that is alone, and one more to a route that comes later', () => {
    const { places, ask, held } = setUp(5, ['a']);
    ask('a', 9);
    places.register('b', () => false);
    ask('b', 9);
    expect(held('a', 'b')).toEqual([5, 1]);
    places.leave('a');
    expect(held('a', 'b')).toEqual([4, 1]);
  });

  it('are not all taken by two routes that block', () => {
    const { ask, held } = setUp(5, ['a', 'b', 'c']);
    for (const route of ['a', 'b', 'c']) ask(route, 9);
    expect(held('a', 'b', 'c')).toEqual([3, 1, 1]);
  });

  it('go round when there is only one', () => {
    const { places, ask, held } = setUp(1, ['a', 'b']);
    ask('a', 9);
    ask('b', 9);
    places.leave('a');
    expect(held('a', 'b')).toEqual([0, 1]);
    places.leave('b');
    expect(held('a', 'b')).toEqual([1, 0]);
  });

  it('are not given to one who has stopped waiting', async () => {
    const { places, ask, held } = setUp(1, ['a']);
    ask('a', 1);
    const stop = new AbortController();
    const entering = places.enter('a', stop.signal);
    stop.abort();
    places.leave('a');
    expect([await entering, ...held('a')]).toEqual([false, 0]);
  });
});

describe('The value of a claim', () => {
  const scope = new ClaimScope('/', undefined);

  it('is read as it was written', () => {
    const values = [2 ** 48 - 1, scope.complete(7), scope.complete(8), scope.open()];
    expect(values.map((value) => scope.read(value, 7))).toEqual([
      'duplicate',
      'duplicate',
      'changed',
      'unfinished',
    ]);
    for (const other of [new ClaimScope('staff', undefined), new ClaimScope('/', 'refund')])
      expect([other.read(scope.complete(7), 7), other.read(scope.open(), 7)]).toEqual(['foreign', 'foreign']);
  });

  it('never changes, since it is stored', () => {
    expect([scope.complete(7), scope.secondId('00').slice(0, 16)]).toEqual([
      -7800749574586375,
      'e17e592c4c84ba37',
    ]);
  });
});

describe('A wait for the database', () => {
  afterEach(() => jest.restoreAllMocks());

  it('is named after 10 s, and is a stall after 30 s if its route stands still', () => {
    const clock = jest.spyOn(performance, 'now').mockReturnValue(0);
    const waits = new LongWaits();
    waits.begin('A handler has run');
    const end = waits.begin('A route has waited', () => true);
    const at = (time) => {
      clock.mockReturnValue(time);
      return waits.worst;
    };
    expect(at(9000)).toBeUndefined();
    expect(at(10_000)).toEqual({
      stalled: false,
      reason: 'A handler has run for 10 s. A route has waited for 10 s.',
    });
    expect(at(30_000)).toMatchObject({
      stalled: true,
      reason: expect.stringMatching(/^A route has waited for 30 s/),
    });
    end();
    expect(at(60_000)).toMatchObject({ stalled: false });
  });
});
