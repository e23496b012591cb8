// The recipes that need a database.
import { describe, expect, it } from '@jest/globals';
import { useRecipes } from '../recipes/setup.js';
import { until } from '../support/index.js';
import { describeDatabases, range, useDatabase } from './setup.js';

describeDatabases('The recipe', recipes, ['postgres']);

function recipes(_dialect, serverUrl) {
  const db = useDatabase(serverUrl);

  describe('for', () => {
    const { start, send, peer } = useRecipes(['seat-requests', 'seats-booked', 'ledger-entries']);

    it('typeorm-transactional leaves one booking and one message after three attempts', async () => {
      const app = start('typeorm-transactional', { DATABASE_URL: db.url });
      await app.waitForLine(/Consuming from "seat-requests"/);
      await send('seat-requests', '"7A"', { messageId: 'one' });
      await app.waitForLine('Booked');
      await db.drained();
      expect(await db.count('bookings')).toBe(1);
      expect(app.lines.filter((line) => /Booked|typeorm-transactional, whose/.test(line))).toHaveLength(1);
    });

    it("a stream's offset applies each entry once across a crash, also when the inbox has forgotten them", async () => {
      await peer().channel.assertQueue('ledger-entries', { arguments: { 'x-queue-type': 'stream' } });
      const add = (from) =>
        Promise.all(
          range(100).map((n) =>
            send('ledger-entries', { account: 'a', cents: 1 }, { messageId: `m${from + n}` }),
          ),
        );
      await add(0);
      const first = start('stream-offsets', { DATABASE_URL: db.url });
      await first.waitForLine('Applying offset 20');
      await first.kill();
      await db.killSessions();
      await db.witness.query('DELETE FROM amqp_inbox');
      await add(100);

      const second = start('stream-offsets', { DATABASE_URL: db.url });
      await until(() => db.count('positions WHERE next = 200'), 'the last offset');
      expect(await db.witness.query('SELECT cents FROM balances')).toEqual([{ cents: '200' }]);
      expect(second.lines).not.toContain('Applying offset 0');
    });
  });
}
