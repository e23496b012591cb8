import { afterEach } from '@jest/globals';
import { startProxy, until } from './index.js';

export const range = (count, from = 0) => Array.from({ length: count }, (_, index) => from + index);
export const sorted = (numbers) => [...numbers].sort((a, b) => a - b);
export const bodiesOf = (messages) => messages.map(({ content }) => JSON.parse(content.toString()));
export const ofType = (events, wanted) => events.filter(({ type }) => type === wanted);

/** A batch `wait`, a `cooldown` or an `interval` that no test outlasts. */
export const NEVER = 600_000;

export function counted(subscription, expected) {
  return until(
    () => Object.entries(expected).every(([name, count]) => subscription.counts[name] === count),
    () => `${JSON.stringify(expected)}, but it is ${JSON.stringify(subscription.counts)}`,
  );
}

/** Gives a suite `stage`, an app with one queue, and `gate`, a promise that is resolved after the test at the latest. */
export function useStage({ boot, peer, url, gate }) {
  const cleanups = [];
  afterEach(async () => {
    for (const cleanup of cleanups.splice(0)) await cleanup();
  });
  return {
    gate,
    /** `queue` lists the queue in the topology, with those settings. `proxied` puts a proxy before the broker. */
    async stage({ queue: listed, proxied, providers, ...options } = {}) {
      const witness = await peer();
      const queue = witness.queueName();
      witness.trackQueues(`${queue}.retry.20`, `${queue}.quit`);
      const proxy = proxied ? await startProxy(await url()) : undefined;
      const booted = await boot(
        {
          url: proxy?.url,
          backoff: [0, 20],
          defaults: { incoming: { retry: { delay: 20, factor: 1 } } },
          topology: listed && { queues: [{ name: queue, ...listed }] },
          ...options,
        },
        { providers: providers?.(queue) },
      );
      if (proxy) cleanups.push(() => booted.app.close().then(() => proxy.close()));
      return {
        ...booted,
        witness,
        queue,
        proxy,
        subscribe: (handler, route) => booted.broker.subscribe(queue, handler, route),
        send: (bodies, publish) =>
          Promise.all(bodies.map((body) => booted.broker.publish(queue, body, publish))),
        holds: (count) => until(async () => (await witness.depth(queue)) === count, `${count} in ${queue}`),
      };
    },
  };
}
