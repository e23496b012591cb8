import { describe, expect, it } from '@jest/globals';
import { Causes } from '../../lib/queues/causes.js';

function causesOf(texts) {
  const causes = new Causes();
  const ids = texts.map((message) => causes.add({ name: 'Error', message, time: 0 }).id);
  return { ids, list: causes.list() };
}

describe('The causes of parked messages', () => {
  it.each([
    ['No account for *', 'No account for ada@example.com', 'No account for jörg.m+shop@mail.example'],
    ['Customer * was not found', 'Customer Ada Lovelace was not found', "Customer Seán O'Neil was not found"],
    ['The user * is locked', 'The user "ada" is locked', "The user 'grace hopper' is locked"],
    ['GET * timed out', 'GET https://a.example/users/ada timed out', 'GET https://b.example/cart timed out'],
    ['connect ECONNREFUSED *', 'connect ECONNREFUSED 10.0.0.1:5432', 'connect ECONNREFUSED 10.0.0.27:5433'],
    ['Order * not found', 'Order 404 not found', 'Order 7f9c24e5-0a1b-4c3d-8e7f-123456789abc not found'],
    ['Unknown zip code *', 'Unknown zip code 10115', 'Unknown zip code 50667'],
    [
      'Order * failed with status code 503',
      'Order 1 failed with status code 503',
      'Order 2 failed with status code 503',
    ],
  ])('are one for %s', (message, ...texts) => {
    expect(causesOf(texts).list).toMatchObject([{ count: 2, message }]);
  });

  it.each([
    ['The gateway answered with status code 503', 'The gateway answered with status code 402'],
    ['HTTP 500', 'HTTP 429'],
    ['The gateway answered 503', 'The gateway answered 402'],
    ['Request failed: 503', 'Request failed: 402'],
    ['Request failed: Service Unavailable', 'Request failed: Payment Required'],
    ['{"statusCode":503}', '{"statusCode":402}'],
    ['Query failed (code P2002)', 'Query failed (code P2025)'],
    ['SQLSTATE 23505', 'SQLSTATE 40P01'],
    ['E11000 write failed', 'E11600 write failed'],
    ['read ECONNRESET', 'read ETIMEDOUT'],
    ["Cannot read properties of null (reading 'id')", "Cannot read properties of null (reading 'price')"],
  ])('are two for %s and %s', (...texts) => {
    expect(causesOf(texts).list).toHaveLength(2);
  });

  it('are one for thousands of names that look like any word, and keep every id that was given out', () => {
    const name = (n) =>
      [...n.toString(26)].map((digit) => String.fromCharCode(97 + parseInt(digit, 26))).join('');
    const { ids, list } = causesOf([
      'Out of stock',
      ...Array.from({ length: 3000 }, (_, n) => `No login for ${name(n)}`),
    ]);

    expect(list).toMatchObject([
      { count: 3000, message: 'No login for *' },
      { count: 1, message: 'Out of stock' },
    ]);
    expect(new Set(ids.slice(1))).toEqual(new Set(list[0].ids));
  });

  it('stay apart for any number of codes', () => {
    const texts = Array.from({ length: 20 }, (_, n) => `The gateway gave status ${400 + n}`);

    expect(causesOf(texts).list).toHaveLength(20);
  });
});
