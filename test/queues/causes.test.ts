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
    ['getaddrinfo ENOTFOUND *', 'getaddrinfo ENOTFOUND api.acme.example', 'getaddrinfo ENOTFOUND db'],
    ['No route to *', 'No route to hooks.example.com', 'No route to db.example:5432'],
    ['connect ECONNREFUSED *', 'connect ECONNREFUSED ::1:5432', 'connect ECONNREFUSED fe80::abcd:1:5432'],
    ['Cannot GET *', 'Cannot GET /users/ada/cart', 'Cannot GET /users/grace/cart'],
    ['Key (login)=(*) exists', 'Key (login)=(ada) exists', 'Key (login)=(grace) exists'],
    ['No such customer: *', 'No such customer: cus_NffrFeUfNV2Hib', 'No such customer: cus_nffrfeUfnvxhib'],
    ['No cart *', 'No cart V1StGXR8_Z5jdHi6B-myT', 'No cart UakgbxJfMgxJDMbcJqLJ'],
    ['Cannot charge *: declined', 'Cannot charge "ada": declined', 'Cannot charge "bob": declined'],
    ['Customer * left', 'Customer McDonald left', 'Customer Smith left'],
    ['Payment failed: * EUR', 'Payment failed: 450 EUR', 'Payment failed: 499.90 EUR'],
    [
      '{"message":"No order *","id":*}',
      '{"message":"No order 1","id":"a"}',
      '{"message":"No order 2","id":"b"}',
    ],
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
    ['Upstream returned a 503', 'Upstream returned a 402'],
    ['Received 503 from the gateway', 'Received 402 from the gateway'],
    ['The status was 503', 'The status was 402'],
    ['Gateway 503 error', 'Gateway 402 error'],
    ['Gateway [503] failed', 'Gateway [402] failed'],
    ['POST https://a.example/charges 503', 'POST https://a.example/charges 402'],
    ['POST /charges -> 503', 'POST /charges -> 402'],
    ['It said "Service Unavailable"', 'It said "Payment Required"'],
    ['{"error":{"type":"card_error"}}', '{"error":{"type":"api_error"}}'],
    ['{"message":"Your card was declined."}', '{"message":"We are down."}'],
    ['Payment status Declined', 'Payment status Expired'],
    ['Query failed: ORA-00001: no', 'Query failed: ORA-00060: no'],
    ['Write failed: E11000 no', 'Write failed: E11600 no'],
    ['Prisma P2002: failed', 'Prisma P2025: failed'],
    ['Refused with error code 100001', 'Refused with error code 200002'],
    ['ERR_HTTP2_STREAM_CANCEL', 'ERR_HTTP2_GOAWAY_SESSION'],
    ["Duplicate entry 'a' for key 'users.email'", "Duplicate entry 'a' for key 'orders.PRIMARY'"],
    ['order.total is not a function', 'order.getUserById is not a function'],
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

  it('are told apart by the end of a long text, whatever the length of its ids', () => {
    const query = (id) => `update orders set id = ${id}, ${'total = total, '.repeat(60)}`;

    const { list } = causesOf([
      `${query(1)}- deadlock`,
      `${query(1000)}- deadlock`,
      `${query(1)}- disk full`,
    ]);

    expect(list).toMatchObject([
      { count: 2, message: expect.stringMatching(/^update orders set id = \*, .*….*deadlock$/) },
      { count: 1, message: expect.stringMatching(/disk full$/) },
    ]);
  });

  it("have Prisma's reason, and not the lines of code before it", () => {
    const frame = `/app/orders.js:42:36\n\n${'  41 const total = 1;\n'.repeat(30)}→ 42 await prisma.order.create(`;

    const { list } = causesOf([`Invalid \`create()\` invocation in\n${frame}\nUnique constraint failed`]);

    expect(list[0].message).toBe('Invalid `create()` invocation:\nUnique constraint failed');
  });

  it('stay apart for any number of codes', () => {
    const texts = Array.from({ length: 20 }, (_, n) => `The gateway gave status ${400 + n}`);

    expect(causesOf(texts).list).toHaveLength(20);
  });
});
