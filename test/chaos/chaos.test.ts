import { afterAll, describe, expect, it } from '@jest/globals';
import { describePrivateRabbit, startRabbit } from '../support/index.js';
import { NODE_OPTIONS, runChaos } from './chaos.js';
import { check } from './checker.js';
import { FAULTS } from './faults.js';

const ONE_OF_EACH = { publishers: 1, consumers: 1, seed: 1 };

let booting;
const sharedNode = () => (booting ??= startRabbit(NODE_OPTIONS));
afterAll(async () => (await booting)?.close());

describePrivateRabbit('A short chaos run on one node', () => {
  it('loses nothing and leaves no call hanging', async () => {
    // With one node, that is the same as a restart of the broker.
    const kinds = Object.keys(FAULTS).filter((kind) => kind !== 'stop a node');
    const report = await runChaos([await sharedNode()], { ...ONE_OF_EACH, messages: 4000, faults: 8, kinds });
    expect(report.failures).toEqual([]);
    expect(report.recoveries).toHaveLength(8);
    for (const met of ['parked', 'delayed', 'expired', 'nackedAtFirst'])
      expect([met, report[met] > 0]).toEqual([met, true]);
  }, 400_000);
});

describePrivateRabbit.anyRelease('A chaos run', () => {
  it('fails when acks are sent early', async () => {
    const kinds = ['kill a consumer'];
    const report = await runChaos([await sharedNode()], {
      ...ONE_OF_EACH,
      messages: 2000,
      faults: 2,
      kinds,
      earlyAck: true,
    });
    expect(report.lost).toBeGreaterThan(0);
    expect(report.failures).toEqual([expect.stringMatching(/^\d+ lost/)]);
  }, 400_000);
});

describe('The checker', () => {
  it('takes a dead letter for an end only if the message could expire', () => {
    const ids = new Set([8, 9]);
    const journal = { called: ids, confirmed: ids, rejected: new Map(), handled: new Map(), longestCall: 5 };
    expect(check(journal, [], 2, [{ id: 8 }, { id: 9 }]).failures).toEqual([
      '1 dead-lettered without an expiration, such as 8',
    ]);
  });

  it('finds a call that hangs, and a rejection that was not true', () => {
    const journal = {
      called: new Set([0, 1, 2, 3]),
      confirmed: new Set([0, 1]),
      rejected: new Map([[2, { outcome: 'not-sent', code: 'PUBLISH_TIMEOUT' }]]),
      handled: new Map([
        [0, 2],
        [2, 1],
      ]),
      longestCall: 5,
    };
    expect(check(journal, [{ id: 1, cause: 'It failed' }], 4)).toMatchObject({
      failures: ['1 hanging, such as 3', '1 misreported, such as 2'],
      duplicates: 1,
    });
  });
});
