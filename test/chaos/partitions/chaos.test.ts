import { afterAll, beforeAll, describe, expect, it } from '@jest/globals';
import { describePrivateRabbit, startRabbit } from '../../support/index.js';
import { NODE_OPTIONS } from '../chaos.js';
import { runPartitionChaos } from './chaos.js';
import { checkOrder } from './checker.js';

describePrivateRabbit.anyRelease('A short chaos run with partitions', () => {
  let node;
  beforeAll(async () => {
    node = await startRabbit(NODE_OPTIONS);
  });
  afterAll(() => node?.close());

  it('loses nothing, and starts nothing before its predecessor has ended', async () => {
    const report = await runPartitionChaos([node], { faults: 4, seed: 1 });
    expect(report.failures).toEqual([]);
    expect(Object.keys(report.longestStalls)).toHaveLength(4);
    expect(report.parked).toBeGreaterThan(0);
  }, 400_000);

  it('fails without inPlace', async () => {
    const { failures } = await runPartitionChaos([node], { faults: 0, seed: 1, inPlace: false });
    expect(failures).toEqual([expect.stringContaining('started early')]);
  }, 400_000);
});

describe('The checker of the order', () => {
  it('finds what is lost, early or wrongly parked, and the longest stall', () => {
    const entry = (kind, key, n, at) => ({ kind, key, n, at });
    const entries = [
      { kind: 'fault', fault: 'cut links' },
      entry('confirmed', 0, 0, 0),
      entry('ended', 0, 0, 1),
      entry('confirmed', 1, 0, 10),
      entry('confirmed', 1, 1, 20),
      entry('started', 1, 1, 30),
      entry('ended', 1, 0, 510),
      entry('ended', 1, 0, 900),
    ];
    expect(checkOrder(entries, [{ key: 2, n: 0 }])).toMatchObject({
      failures: [
        '2 lost, such as 0/0, 1/1',
        '1 started early, such as 1/1',
        '1 parked though sound, such as 2/0',
      ],
      repeats: 1,
      longestStalls: { 'cut links': 500 },
    });
  });
});
