import { performance } from 'node:perf_hooks';
import { afterEach, describe, expect, it, jest } from '@jest/globals';
import { Acks } from '../../lib/client/acks.js';

describe('acks behind an unsettled delivery', () => {
  afterEach(() => void jest.restoreAllMocks());

  /** Deliveries 1 to 4, of which the last three are done. `wait(ms)` lets the wire's timer fire that much later. */
  function behindFirst(slack) {
    const sent: unknown[] = [];
    const tasks = { lingering: [] as any[], deferred: [] as any[] };
    let now = 0;
    jest.spyOn(performance, 'now').mockImplementation(() => now);
    const wire = {
      send: (_channel, _name, { deliveryTag, multiple }) => sent.push([deliveryTag, multiple]),
      linger: (task) => tasks.lingering.push(task),
      defer: (task) => tasks.deferred.push(task),
    };
    const acks = new Acks(wire as any, 1);
    acks.slack = slack;
    for (const tag of [1, 2, 3, 4]) acks.delivered(tag);
    for (const tag of [2, 3, 4]) acks.ack(tag, false);
    function wait(ms) {
      now += ms;
      for (const task of [...tasks.deferred.splice(0), ...tasks.lingering.splice(0)]) task();
    }
    return { acks, sent, wait };
  }

  const SINGLY = [2, 3, 4].map((tag) => [tag, false]);

  it('share its frame if it is settled soon', () => {
    const { acks, sent, wait } = behindFirst(25);
    wait(5);
    wait(5);
    acks.ack(1, false);
    wait(5);
    expect(sent).toEqual([[4, true]]);
  });

  it('leave singly once it has held them up for 25 ms', () => {
    const { sent, wait } = behindFirst(25);
    wait(5);
    wait(24);
    expect(sent).toEqual([]);
    wait(1);
    expect(sent).toEqual(SINGLY);
  });

  it('wait no longer if one delivery after another holds them up', () => {
    const { acks, sent, wait } = behindFirst(25);
    for (const tag of [5, 6, 7, 8]) acks.delivered(tag);
    acks.ack(8, false);
    wait(5);
    for (const tag of [1, 5]) {
      acks.ack(tag, false);
      wait(15);
    }
    expect(sent).toContainEqual([8, false]);
  });

  it('do not wait when the broker needs them to send more', () => {
    const { acks, sent, wait } = behindFirst(5);
    wait(5);
    acks.delivered(5);
    wait(0);
    expect(sent).toEqual(SINGLY);
  });

  it('go before a later command of the channel', () => {
    const { acks, sent, wait } = behindFirst(25);
    wait(5);
    acks.flush();
    expect(sent).toEqual(SINGLY);
  });
});
