import { describe, expect, it } from '@jest/globals';
import { ReturnPolicy } from '../../lib/consuming/consumer/return-policy.js';
import { decideOutcome } from '../../lib/consuming/delivery/decide-outcome.js';
import { releaseOf } from '../../lib/rabbitmq/release.js';

describe('The outcome of a delivery', () => {
  it.each([
    ['ack', '', 'ack'],
    ['ack', 'voided', 'void'],
    ['ack', 'withdrawn', 'give-back'],
    ['ack', 'withdrawn voided', 'void'],
    ['ack', 'fromStream', 'ack'],
    ['ack', 'resultUnpublished', 'ack'],
    ['retry', 'attemptsLeft', 'retry'],
    ['retry', '', 'park'],
    ['retry', 'freeRetry', 'retry'],
    ['retry', 'attemptsLeft voided', 'void'],
    ['retry', 'attemptsLeft copyRefused', 'park'],
    ['retry', 'attemptsLeft fromStream', 'park'],
    ['retry', 'attemptsLeft resultUnpublished', 'park'],
    ['park', 'attemptsLeft', 'park'],
    ['park', 'freeRetry', 'retry'],
    ['park', 'freeRetry copyRefused', 'park'],
    ['park', 'freeRetry resultUnpublished', 'park'],
    ['park', 'callerHasError', 'ack'],
    ['park', 'callerHasError resultUnpublished', 'park'],
    ['park', 'withdrawn', 'give-back'],
    ['requeue', '', 'requeue'],
    ['requeue', 'fromStream', 'park'],
    ['requeue', 'resultUnpublished', 'park'],
    ['reject', '', 'reject'],
    ['reject', 'fromStream', 'skip'],
    ['reject', 'copyRefused', 'park'],
  ])('with the status %s and the facts [%s] is %s', (status, facts, outcome) => {
    const flags = Object.fromEntries(facts.split(' ').map((name) => [name, true]));
    expect(decideOutcome({ status, ...flags })).toBe(outcome);
  });

  it.each([
    ['committed', true, 'ack'],
    ['uncommitted', true, 'retry'],
    ['uncommitted', false, 'park'],
  ])('with an ack, %s work in its inbox and attemptsLeft %s is %s', (inbox, attemptsLeft, outcome) => {
    expect(decideOutcome({ status: 'ack', inbox, attemptsLeft })).toBe(outcome);
  });
});

describe('The return policy', () => {
  function policyFor({ options = {}, orderBy, version = '4.3.6', ...queue } = {}) {
    const plan = {
      handlers: [{ options: { orderBy } }],
      options: { prefetch: 50, concurrency: 50, ...options },
    };
    const traits = {
      complete: true,
      arguments: {},
      type: 'quorum',
      autoDelete: false,
      release: releaseOf({ serverProperties: { product: 'RabbitMQ', version } }),
    };
    return new ReturnPolicy({ plan, ...traits, ...queue });
  }
  const returned = (count) => ({ redelivered: true, properties: { headers: { 'x-delivery-count': count } } });
  const limit = (count, more) => ({ arguments: { 'x-delivery-limit': count, ...more } });
  const SINGLE = { arguments: { 'x-single-active-consumer': true } };

  it.each([
    [{}, { returns: 2 }, 'run'],
    [{}, { returns: 3 }, 'isolate'],
    [{}, { returns: 9 }, 'isolate'],
    [{}, { returns: 10 }, 'park'],
    [{}, { returns: 6, earlierSuspect: 'unsettled' }, 'isolate'],
    [{}, { returns: 7, earlierSuspect: 'unsettled' }, 'renew'],
    [{}, { returns: 14, earlierSuspect: 'settled' }, 'isolate'],
    [{}, { returns: 15, earlierSuspect: 'settled' }, 'park'],
    [{}, { returns: 2, lastReturn: 'waited' }, 'run'],
    [{}, { returns: 3, lastReturn: 'waited' }, 'renew'],
    [SINGLE, { returns: 6, lastReturn: 'waited' }, 'run'],
    [SINGLE, { returns: 7, lastReturn: 'waited' }, 'renew'],
    [{ ...SINGLE, version: '3.10.8' }, { returns: 99, lastReturn: 'waited' }, 'run'],
    [{ orderBy: true, ...limit(-1) }, { returns: 99, lastReturn: 'waited' }, 'run'],
    [{}, { returns: 12, blame: 1 }, 'run'],
    [{}, { returns: 19, lastReturn: 'waited' }, 'renew'],
    [{}, { returns: 9, lastReturn: 'requeued', earlierSuspect: 'unsettled' }, 'run'],
    [{}, { returns: 10, lastReturn: 'requeued' }, 'park'],
    [{}, { returns: 0, blame: 10 }, 'park'],
    [{ options: { maxDeliveries: 50 } }, { returns: 18 }, 'park'],
    [{ options: { maxDeliveries: 50 }, version: '3.10.8' }, { returns: 49 }, 'isolate'],
    [{ options: { maxDeliveries: 50 }, ...limit(-1) }, { returns: 49 }, 'isolate'],
    [limit(4), { returns: 4 }, 'park'],
    [limit(4), { returns: 3, earlierSuspect: 'unsettled' }, 'renew'],
    [limit(4, { 'x-dead-letter-exchange': 'dead' }), { returns: 4 }, 'isolate'],
    [limit(4, { 'x-dead-letter-exchange': 'dead' }), { returns: 4, hasOwnKey: false }, 'park'],
    [limit(4, { 'x-dead-letter-exchange': 'dead' }), { returns: 3, lastReturn: 'waited' }, 'renew'],
  ])('on %j takes %j as: %s', (queue, arrival, admission) => {
    expect(policyFor(queue).onArrival({ blame: arrival.returns, hasOwnKey: true, ...arrival })).toBe(
      admission,
    );
  });

  it.each([
    [{}, { running: 3 }, 'pause', 'cancel'],
    [{ autoDelete: true }, {}, 'pause', 'hold'],
    [{ arguments: { 'x-expires': 1000 } }, {}, 'pause', 'hold'],
    [{ autoDelete: true }, {}, 'stop', 'cancel'],
    [{ type: 'stream' }, {}, 'pause', 'hold'],
    [{ orderBy: true, complete: false, ...limit(1) }, { waiting: [returned(0)] }, 'pause', 'hold'],
    [{ orderBy: true, complete: false, ...limit(1) }, { waiting: [returned(0)] }, 'stop', 'cancel'],
    [SINGLE, { running: 1 }, 'stop', 'hold'],
    [SINGLE, {}, 'pause', 'close'],
    [SINGLE, { waiting: [returned(1)] }, 'pause', 'hold'],
    [SINGLE, { waiting: [returned(6)] }, 'stop', 'close'],
    [{ ...SINGLE, version: '3.10.8' }, { waiting: [returned(0)] }, 'pause', 'hold'],
    [{ orderBy: true }, {}, 'stop', 'cancel'],
    [{ orderBy: true, complete: false }, {}, 'stop', 'close'],
    [{ options: { exclusive: true }, type: 'classic' }, {}, 'stop', 'close'],
    [{ options: { concurrency: 1 } }, { running: 1 }, 'pause', 'hold'],
    [{ options: { concurrency: 1 }, type: 'classic' }, { running: 1 }, 'pause', 'cancel'],
  ])('on %j, with %j, at a %s says: %s', (queue, session, occasion, departure) => {
    const state = { running: 0, waiting: [], ...session };
    expect(policyFor(queue).onLeaving(state, occasion === 'stop')).toBe(departure);
  });
});
