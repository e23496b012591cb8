import { describe, expect, it } from '@jest/globals';
import { partitionOf, partitionsOf } from '../../lib/partitions/assignment.js';
import { range } from './setup.js';

const ownersAmong = (ids, count) => {
  const owners = [];
  for (const id of ids)
    for (const partition of partitionsOf(id, ids, 'entries', count)) owners.push([partition, id]);
  return owners.sort(([a], [b]) => a - b);
};

describe('The partition of a key', () => {
  it('is the same in every release', () => {
    expect(['', 'a', '7', 'account-1', 'Zoë'].map((key) => partitionOf(key, 16))).toEqual([0, 7, 5, 9, 9]);
  });

  it.each([(n) => `${n}`, (n) => `account-${n * 16}`])('spreads keys that differ little', (keyOf) => {
    const sizes = range(16).map((p) => range(1600).filter((n) => partitionOf(keyOf(n), 16) === p).length);
    expect(Math.min(...sizes)).toBeGreaterThan(65);
    expect(Math.max(...sizes)).toBeLessThan(135);
  });
});

describe('The shares of instances', () => {
  it.each([
    [16, 1],
    [16, 3],
    [16, 5],
    [4, 7],
  ])('give each of %i partitions one owner among %i, evenly', (count, instances) => {
    const ids = range(instances).map((n) => `instance-${n}`);
    const owners = ownersAmong(ids, count);
    const sizes = ids.map((id) => owners.filter(([, owner]) => owner === id).length);
    expect(owners.map(([partition]) => partition)).toEqual(range(count));
    expect(Math.max(...sizes) - Math.min(...sizes)).toBeLessThanOrEqual(1);
  });

  it('move few partitions when a fourth instance comes', () => {
    const moved = range(100).map((fleet) => {
      const ids = range(4).map((n) => `${fleet}-${n}`);
      const [before, after] = [ownersAmong(ids.slice(0, 3), 16), ownersAmong(ids, 16)];
      return range(16).filter((partition) => before[partition][1] !== after[partition][1]).length;
    });
    // Four have to move, and twelve would with a plain modulus.
    expect(moved.reduce((a, b) => a + b) / 100).toBeLessThan(6);
  });
});
