// The relay's parts, with no server.
import { describe, expect, it } from '@jest/globals';
import { BatchSender } from '../../lib/database/outbox/batch-sender.js';
import { delayLeft, withExpirationLeft } from '../../lib/database/outbox/outgoing-row.js';
import { Relay } from '../../lib/database/outbox/relay.js';
import { partsOf } from '../../lib/database/outbox/round-rows.js';
import { deferred, until } from '../support/wait.js';

/** As the table gives rows. An error stands for a read that fails. */
async function* inParts(...parts) {
  for (const part of parts) yield await (part instanceof Error ? Promise.reject(part) : part);
}

describe('The parts of a round', () => {
  it('keep the rows of a key together, and have every row once', () => {
    const rows = Array.from({ length: 1500 }, (_, id) => ({
      id,
      hash: id % 3 === 0 ? null : String(id % 700),
    }));
    const parts = partsOf(rows);
    expect(parts.length).toBeGreaterThan(2);
    expect(parts.flat().sort((a, b) => a - b)).toEqual(rows.map(({ id }) => id));
    const keys = parts.flatMap((ids) => [...new Set(ids.flatMap((id) => rows[id]!.hash ?? []))]);
    expect(keys).toHaveLength(new Set(keys).size);
  });
});

describe('A batch of rows', () => {
  /** The broker answers a row for the queue `silent` only when the test does. */
  function setUp() {
    const sent: number[] = [];
    const owed = new Map();
    const sender: any = {
      read: ({ queue }) => ({ encoded: { exchange: '', routingKey: queue } }),
      async send({ id, queue }) {
        sent.push(id);
        if (queue === 'refusing') return { kind: 'refused', wait: 1000, error: 'no', timedOut: false };
        if (queue === 'away') return { kind: 'interrupted' };
        if (queue !== 'silent') return { kind: 'done' };
        owed.set(id, deferred());
        return owed.get(id).promise;
      },
    };
    const batches = new BatchSender(sender, () => {});
    const changes = () =>
      Object.fromEntries([...batches.changes.values()].map((one) => [one.id, one.postponement ?? 'deleted']));
    return { batches, sent, owed, changes };
  }
  const row = (id, queue, keyHash?): any => ({ id, createdAt: 1, age: 0, queue, keyHash });

  it('sends no row after one of its key that was not confirmed, and deletes only what was', async () => {
    const { batches, sent, changes } = setUp();
    await batches.send(
      inParts([row(1, 'refusing', 7), row(2, 'q', 7), row(3, 'away', 8), row(4, 'q', 8), row(5, 'q')]),
    );
    expect(sent).toEqual([1, 3, 5]);
    expect(changes()).toEqual({ 1: { wait: 1000, error: 'no' }, 5: 'deleted' });
  });

  it('ends without the answer of a silent queue, holds that key, and records the answer later', async () => {
    const { batches, sent, owed, changes } = setUp();
    await batches.send(inParts([row(1, 'silent', 7), row(2, 'q', 7), row(3, 'q', 8)]));
    expect(changes()).toEqual({ 1: { wait: 11_000 }, 3: 'deleted' });

    await batches.send(inParts([row(1, 'silent', 7), row(4, 'silent'), row(5, 'q')]));
    expect(changes()).toMatchObject({ 4: { wait: 1000 }, 5: 'deleted' });
    owed.get(1).resolve({ kind: 'done' });
    await until(() => !batches.awaitsAnswers);
    expect(changes()[1]).toBe('deleted');
    expect(sent).toEqual([1, 3, 5]);
  });

  it('records what it has sent when a later part cannot be read', async () => {
    const { batches, changes } = setUp();
    const parts = inParts([row(1, 'q'), row(2, 'silent')], new Error('away'));
    await expect(batches.send(parts)).rejects.toThrow('away');
    expect(changes()).toEqual({ 1: 'deleted', 2: { wait: 11_000 } });
  });

  it('gives a queue that has not answered too few rows to block the connection', async () => {
    const { batches, sent } = setUp();
    const rows = (queue, from) => Array.from({ length: 500 }, (_, n) => row(from + n, queue));
    await batches.send(inParts(rows('silent', 0), rows('silent', 500), rows('q', 1000)));
    expect(sent.filter((id) => id < 1000)).toHaveLength(100);
    expect(sent.filter((id) => id >= 1000)).toEqual(rows('q', 1000).map(({ id }) => id));
  });
});

describe('The relay', () => {
  it('asks whether rows are due only after a round that was not full', async () => {
    const steps: string[] = [];
    let rows = Array.from({ length: 5000 }, (_, id) => ({ id, createdAt: 5, created: 5, age: 0 }));
    const table: any = {
      mayHaveDueRows: async () => steps.push('ask') && rows.length > 0,
      locked: (_ifTaken, work) => work({}),
      due: (_tx, most) => steps.push('round') && inParts(rows.slice(0, most)),
      postpone: async () => {},
      async delete(_tx, ids) {
        const deleted = new Set(ids);
        rows = rows.filter(({ id }) => !deleted.has(id));
      },
    };
    const sender: any = {
      brokerReady: true,
      read: () => ({ encoded: { exchange: '', routingKey: 'q' } }),
      send: async () => ({ kind: 'done' }),
    };
    await new Relay({
      table,
      sender,
      unconfirmedBytes: 1000,
      stopped: new AbortController().signal,
    } as any).flush();
    expect(steps).toEqual(['ask', 'round', 'round', 'ask']);
  });

  it('deletes a row only after its confirm, and does not send it again when that delete fails', async () => {
    const steps: string[] = [];
    let rows = [{ id: 1, createdAt: 5, created: 5, age: 0 }];
    const table: any = {
      mayHaveDueRows: async () => rows.length > 0,
      locked: (_ifTaken, work) => work({}),
      due: () => inParts(rows),
      selectByIds: async () => rows,
      postpone: async () => {},
      async delete(_tx, ids) {
        if (steps.push(`delete ${ids}`) === 2) throw new Error('The connection is lost');
        rows = rows.filter(({ id }) => !ids.includes(id));
      },
    };
    const sender: any = {
      brokerReady: true,
      read: () => ({ encoded: { exchange: '', routingKey: 'q' } }),
      async send({ id }) {
        await new Promise(setImmediate);
        steps.push(`confirm ${id}`);
        return { kind: 'done' };
      },
    };
    const relay = new Relay({
      table,
      sender,
      unconfirmedBytes: 1000,
      stopped: new AbortController().signal,
    } as any);
    await expect(relay.flush()).rejects.toThrow('The connection is lost');
    await relay.flush();
    expect(steps).toEqual(['confirm 1', 'delete 1', 'delete 1']);
  });
});

describe('The time that a row has waited', () => {
  const topology = (): any => ({
    queues: [
      { name: 'waits', arguments: { 'x-dead-letter-exchange': 'later' } },
      { name: 'plain', arguments: {} },
    ],
    bindings: [
      { type: 'exchange', source: 'outer', destination: 'inner' },
      { type: 'queue', source: 'inner', destination: 'waits' },
    ],
  });

  it.each([
    ['1000', 400, '', 'plain', '600'],
    ['600000', 20, '', 'plain', '600000'],
    ['0', 20, '', 'plain', '0'],
    ['0', 5000, '', 'plain', undefined],
    ['1000', 1000, '', 'plain', undefined],
    ['1000', 3000, '', 'waits', '0'],
    ['1000', 3000, 'outer', 'key', '0'],
  ])(
    'makes an expiration of %s, after %i ms, to "%s" with %s into %s',
    (expiration, age, exchange, routingKey, left) => {
      const encoded: any = { exchange, routingKey, properties: { expiration } };
      expect(withExpirationLeft(encoded, age, topology)?.properties.expiration).toBe(left);
    },
  );

  it('shortens the delay of a row only if that has no key', () => {
    const left = (key, age) => delayLeft({ key, delay: 1000 } as any, age);
    expect([left(undefined, 300), left(undefined, 3000), left('k', 300)]).toEqual([700, 0, 1000]);
  });
});
