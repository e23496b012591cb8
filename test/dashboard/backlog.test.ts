import { describe, expect, it } from '@jest/globals';
import { drainOf, limitOf } from '../../lib/dashboard/page/backlog-words.js';
import { trendOf } from '../../lib/dashboard/page/trend.js';

const queueWith = (...instances) => ({
  ready: 600,
  waiting: 0,
  consumers: 1,
  flow: {
    rates: { finished: [10] },
    instances: instances.map((one) => ({ running: 0, prefetched: 0, inPlace: 0, ...one })),
  },
});

describe("A queue's backlog on the page", () => {
  it.each([
    ['no limit', { state: 'consuming' }],
    ['the rate limit', { state: 'consuming', limit: 'rate' }],
    ['a lost consumer', { state: 'reconnecting' }],
    ['a pause, a stopped consumer', { state: 'paused' }, { state: 'stopped' }],
  ])('is held by %s', (words, ...instances) => {
    expect(limitOf(queueWith(...instances))).toBe(words);
  });

  it('has no time to drain while the queue cannot be counted', () => {
    const counted = queueWith({ state: 'consuming' });
    const uncounted = { ...counted, ready: null };
    const backlog = [
      { at: 0, depth: 700 },
      { at: 10_000, depth: 600 },
    ];

    expect(drainOf(counted, trendOf(counted, backlog))).toBe('about 1 min');
    expect(trendOf(uncounted, backlog)).toBeUndefined();
    expect(drainOf(uncounted, undefined)).toBe('?');
  });

  it('does not grow by 0 a second', () => {
    expect(drainOf(queueWith(), { growth: 0.01 })).toBe('never: it stands still');
  });
});
