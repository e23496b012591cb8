import { describe, expect, it } from '@jest/globals';
import { matcherFor } from '../../lib/dashboard/search.js';

describe('A search on the page', () => {
  const message = { properties: {}, headers: { 'x-tenant': 'acme' }, body: () => 'red \u001b[31m text' };

  it.each([
    ['the name of a header', 'x-tenant', true],
    ['a control character as the page spells it', String.raw`red \u001b[31m`, true],
    ['no other control character', String.raw`red \u0007[31m`, false],
  ])('finds %s', (_, text, isFound) => {
    expect(matcherFor({ text })(message)).toBe(isFound);
  });
});
