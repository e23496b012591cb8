import { setTimeout as sleep } from 'node:timers/promises';

/** A generator of numbers from 0 to 1 that its seed decides (a linear congruential one). */
export function seeded(seed) {
  let state = seed;
  return () => (state = (Math.imul(state, 1_664_525) + 1_013_904_223) >>> 0) / 2 ** 32;
}

/** Each breaks something, and resolves when it has been put right. `pick` and `between` draw from the seed. */
export const FAULTS = {
  'cut links': async ({ proxies, between }) => {
    for (const proxy of proxies) proxy.cut();
    // The second cut lands in the middle of the recovery from the first.
    await sleep(between(5, 150));
    for (const proxy of proxies) proxy.cut();
  },
  'stall links': async ({ proxies, pick, between }) => {
    const direction = pick(['both', 'toServer', 'toClient']);
    const stalled = pick([proxies, [pick(proxies)]]);
    for (const proxy of stalled) proxy.stall(direction);
    await sleep(between(2000, 7000));
    for (const proxy of stalled) proxy.resume();
  },
  'kill a consumer': async ({ consumers, pick, untilBusy }) => {
    await untilBusy();
    await pick(consumers).restart('SIGKILL');
  },
  'deploy the consumers': async ({ consumers, untilBusy }) => {
    await untilBusy();
    for (const consumer of consumers) await consumer.deploy();
  },
  // More often than RabbitMQ 4 lets a message come back.
  'pause the consumers': ({ consumers }) => Promise.all(consumers.map((consumer) => consumer.pauseOften(25))),
  'raise an alarm': async ({ nodes, pick, between }) => {
    const node = pick(nodes);
    await node.alarm(true);
    await sleep(between(500, 3000));
    await node.alarm(false);
  },
  'kill a node': async ({ nodes, pick }) => {
    const node = pick(nodes);
    await node.kill();
    await node.start();
  },
  'stop a node': async ({ nodes, pick }) => {
    const node = pick(nodes);
    await node.stop();
    await node.start();
  },
  'restart the broker': async ({ nodes }) => {
    await Promise.all(nodes.map((node) => node.stop()));
    await Promise.all(nodes.map((node) => node.start()));
  },
};

/** Every kind comes once before any comes again. */
export function schedule(kinds, count, random) {
  const order = [];
  while (order.length < count) {
    const round = kinds.map((kind) => [random(), kind]).sort(([a], [b]) => a - b);
    order.push(...round.map(([, kind]) => kind));
  }
  return order.slice(0, count);
}
