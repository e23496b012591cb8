import { expect } from '@jest/globals';
import { QUICK } from '../support/faults.js';
import { until } from '../support/index.js';

export const range = (count) => Array.from({ length: count }, (_, index) => index);
export const schemaOf = (validate) => ({ '~standard': { version: 1, vendor: 'test', validate } });

export const untilAborted = (_body, { signal }) =>
  new Promise((_resolve, reject) => signal.addEventListener('abort', reject));

/** Records each call, and all that goes against the order by key. A message is `{ key, n }`, numbered within its key. */
export class Ledger {
  violations = [];
  done = new Map();
  by = new Map();
  #running = new Set();

  get count() {
    return [...this.done.values()].reduce((sum, numbers) => sum + numbers.size, 0);
  }

  finish({ key, n }) {
    this.done.set(key, (this.done.get(key) ?? new Set()).add(n));
  }

  handler(instance, work = (_body, _message) => {}) {
    return async (body, message) => {
      const { key, n } = body;
      if (n > 0 && !this.done.get(key)?.has(n - 1)) this.violations.push(`${key}/${n} started early`);
      if (this.#running.has(key)) this.violations.push(`${key} ran twice at once`);
      this.#running.add(key);
      try {
        await work(body, message);
        this.finish(body);
        this.by.set(instance, (this.by.get(instance) ?? 0) + 1);
      } finally {
        this.#running.delete(key);
      }
    };
  }
}

/** One queue, and instances that consume it with partitions. */
export async function useFleet({ boot, peer }, { type = 'quorum', partitions = 4, route = {}, listed } = {}) {
  const witness = await peer();
  const queue = witness.queueName('entries');
  witness.trackQueues(...range(8).map((n) => `${queue}.partition.${n}`));
  const ledger = new Ledger();
  const next = new Map();
  let started = 0;
  return {
    witness,
    queue,
    ledger,
    async instance({ work, options, ...own } = {}) {
      const app = await boot({
        ...QUICK,
        topology: {
          queueType: type,
          queues: listed ? [{ name: queue, singleActiveConsumer: true, ...listed }] : [],
        },

        ...options,
      });
      const all = { orderBy: ({ body }) => body.key, partitions, ...route, ...own };
      return {
        ...app,
        subscription: await app.broker.subscribe(queue, ledger.handler(started++, work), all),
      };
    },
    /** Sends `rounds` more messages for each of `keys` keys, through another client. */
    send(keys, rounds, properties = {}) {
      for (const _ of range(rounds)) {
        for (const key of range(keys)) {
          const n = next.get(key) ?? 0;
          next.set(key, n + 1);
          const body = Buffer.from(JSON.stringify({ key, n }));
          witness.channel.sendToQueue(queue, body, {
            contentType: 'application/json',
            persistent: true,
            ...properties,
          });
        }
      }
      return witness.channel.waitForConfirms();
    },
    /** Waits until `count` messages are done, and fails unless all ran in order. */
    async finished(count) {
      await until(
        () => ledger.count === count,
        () => `${count} messages, of which ${ledger.count} are done`,
      );
      expect(ledger.violations).toEqual([]);
    },
    shared: (...apps) =>
      until(() => {
        const shares = apps.map(({ subscription }) => subscription.partitions);
        const even = shares.every(({ length }) => Math.abs(length - partitions / apps.length) < 1);
        return even && String(shares.flat().sort()) === String(range(partitions));
      }, 'even shares'),
  };
}
