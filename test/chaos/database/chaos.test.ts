import { afterAll, beforeAll, describe, expect, it } from '@jest/globals';
import { databaseInstalled, startDatabase } from '../../support/database-server.js';
import { describePrivateRabbit, startRabbit } from '../../support/index.js';
import { NODE_OPTIONS } from '../chaos.js';
import { runDatabaseChaos } from './chaos.js';
import { checkBooks } from './checker.js';

const define = databaseInstalled('postgres') ? describePrivateRabbit.anyRelease : describe.skip;

define('A short chaos run with a database', () => {
  const SHORT = { seed: 1, each: 1, pause: 20 };
  let node, server;
  beforeAll(async () => {
    [node, server] = await Promise.all([startRabbit(NODE_OPTIONS), startDatabase('postgres')]);
  });
  afterAll(() => Promise.all([node?.close(), server?.close()]));

  it('bills every committed order exactly once, and no other', async () => {
    const report = await runDatabaseChaos([node], server, { ...SHORT, faults: 6 });
    expect(report.failures).toEqual([]);
  }, 400_000);

  it('fails without the inbox', async () => {
    const kinds = ['kill a consumer', 'cut links'];
    const { failures } = await runDatabaseChaos([node], server, { ...SHORT, faults: 2, kinds, inbox: false });
    expect(failures).toContainEqual(expect.stringContaining('more than once'));
  }, 400_000);

  it('fails on version 0.2.0, which sends the messages of orders that have rolled back', async () => {
    const options = { ...SHORT, faults: 1, kinds: ['cut links'], released: true };
    const { failures } = await runDatabaseChaos([node], server, options);
    expect(failures).toContainEqual(expect.stringContaining('billed without an order'));
  }, 400_000);
});

describe('The checker of the books', () => {
  it('finds what is missing, what is double, and what has no order', () => {
    const books = { orders: ['a', 'b', 'c'], invoices: ['a', 'a', 'c', 'x'], mails: ['a', 'b', 'c'] };
    expect(checkBooks(books).failures).toEqual([
      '1 never billed, such as b',
      '1 billed more than once, such as a',
      '1 billed without an order, such as x',
    ]);
  });
});
