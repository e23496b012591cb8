import { expect, it } from '@jest/globals';
import fc from 'fast-check';
import { LinkedList } from '../../lib/common/linked-list.js';

const ITEMS = 6;
const steps = fc.array(fc.tuple(fc.constantFrom('add', 'delete', 'clear'), fc.nat(1), fc.nat(ITEMS - 1)), {
  minLength: 30,
});

it('Linked lists that share their items hold what sets would, in the same order', () => {
  const agreeWithSets = fc.property(steps, (actions) => {
    const items = Array.from({ length: ITEMS }, (_, id) => ({ id }));
    const pairs = [0, 1].map(() => ({ list: new LinkedList<any>(), set: new Set<any>() }));
    for (const [action, pair, id] of actions) {
      const item = items[id];
      if (action === 'add' && pairs.some(({ set }) => set.has(item))) continue;
      const { list, set } = pairs[pair]!;
      list[action](item);
      set[action](item);
      expect(list.toArray().map((one) => one.id)).toEqual([...set].map((one) => one.id));
      expect(list.size).toBe(set.size);
    }
  });
  fc.assert(agreeWithSets, { seed: 1 });
});
