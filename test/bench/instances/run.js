// npm run bench:instances [-- --announcements]: what partitions cost, against their targets, and what announcing costs.
import { fork } from 'node:child_process';
import { randomUUID } from 'node:crypto';
import { once } from 'node:events';
import { readFileSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import { startRabbit } from '../../support/rabbit-node.js';
import { installChosenRelease } from '../../support/releases.js';
import { until } from '../../support/wait.js';
import { startApp } from './app.js';

const TEXT = 'x'.repeat(235);
const ROUNDS = 3;
const WARM_UP = 3000;
const IN_FLIGHT = 1000;
const PATIENCE = { timeout: 300_000 };
const PLAIN = { options: {} };
const partitioned = (options) => ({ ordered: true, options: { partitions: 12, ...options } });
const median = (values) => values.toSorted((a, b) => a - b)[values.length >> 1];
const sum = (values) => values.reduce((total, value) => total + value, 0);

await installChosenRelease();
const node = await startRabbit();
const { url } = node;
const publisher = await startApp({ url, announce: true });

async function fill(queue, count, keys) {
  let sent = 0;
  const publish = async () => {
    while (sent < count) await publisher.broker.publish(queue, { key: sent++ % keys, text: TEXT });
  };
  await Promise.all(Array.from({ length: IN_FLIGHT }, publish));
}

async function startInstance(settings) {
  const instance = {
    handled: 0,
    child: fork(new URL('instance.js', import.meta.url), [JSON.stringify(settings)]),
  };
  instance.child.on('message', (handled) => (instance.handled = handled));
  await once(instance.child, 'message');
  return instance;
}

/** Starts the instances of one route on a new queue, runs `measure`, and stops them. */
async function withInstances({ type, route, instances = 1, handlerTime = 0 }, measure) {
  const queue = `bench.${randomUUID()}`;
  const running = [];
  while (running.length < instances)
    running.push(await startInstance({ url, queue, type, handlerTime, route }));
  const { fleet } = publisher.broker.runtime;
  const isPaused = ({ subscriptions }) =>
    subscriptions.some((one) => one.queue === queue && one.state === 'paused');
  const handled = () => sum(running.map((instance) => instance.handled));
  const result = await measure({
    queue,
    /** Resolves with the count and the time at which that many messages have been handled. */
    async reach(count) {
      await until(() => handled() >= count, `${count} messages`, PATIENCE);
      return { count: handled(), at: performance.now() };
    },
    async setPaused(paused) {
      await Promise.all([`${queue}.router`, queue].map((name) => fleet.setPaused(name, paused)));
      if (paused) await until(() => fleet.all.filter(isPaused).length === instances, 'the pause');
    },
  });
  for (const { child } of running) child.send('stop');
  await Promise.all(running.map(({ child }) => once(child, 'exit')));
  return result;
}

const rateBetween = (from, to) => ((to.count - from.count) * 1000) / (to.at - from.at);

/** Messages a second from the publisher to the handlers, until the last has been handled. */
function flow({ count, keys = 1000, ...settings }) {
  return withInstances(settings, async ({ queue, reach }) => {
    await fill(queue, WARM_UP, keys);
    const start = await reach(WARM_UP);
    await fill(queue, count, keys);
    return rateBetween(start, await reach(WARM_UP + count));
  });
}

/** Messages a second out of a backlog, which has built up while the route and its router were paused. */
function drain({ count, keys = 1000, warmUp = WARM_UP, ...settings }) {
  return withInstances(settings, async ({ queue, reach, setPaused }) => {
    await fill(queue, warmUp, keys);
    await reach(warmUp);
    await setPaused(true);
    await fill(queue, count, keys);
    await setPaused(false);
    return rateBetween(await reach(warmUp + 1), await reach(warmUp + count));
  });
}

/** Milliseconds until three instances have announced that they are paused. */
function pauseTime() {
  return withInstances({ type: 'quorum', route: partitioned(), instances: 3 }, async ({ setPaused }) => {
    const since = performance.now();
    await setPaused(true);
    return Math.round(performance.now() - since);
  });
}

/** Runs the settings in turns, and gives the median rate of each. */
async function compare(measure, ...settings) {
  const rates = settings.map(() => []);
  for (let round = 0; round < ROUNDS; round++)
    for (const [index, one] of settings.entries()) rates[index].push(await measure(one));
  return rates.map((values) => Math.round(median(values)));
}

function brokerSeconds() {
  const fields = readFileSync(`/proc/${node.pid}/stat`, 'utf8').split(') ')[1].split(' ');
  return (Number(fields[11]) + Number(fields[12])) / 100;
}

/** The percent of a core that 100 idle instances of 50 queues take, each of them and in the broker. */
async function idleCost(announce) {
  const [count, seconds] = [100, 40];
  const apps = [];
  while (apps.length < count) {
    const app = await startApp({ url, announce });
    apps.push(app);
    await Promise.all(
      Array.from({ length: 50 }, (_, index) => app.broker.subscribe(`idle.${index}`, () => {})),
    );
  }
  if (announce)
    await until(() => apps.every(({ broker }) => broker.instances().length === count), 'all to meet');
  await sleep(5000);
  const [own, brokers] = [process.cpuUsage(), brokerSeconds()];
  await sleep(seconds * 1000);
  const { user, system } = process.cpuUsage(own);
  const cost = {
    instance: (user + system) / 1e4 / seconds / count,
    broker: ((brokerSeconds() - brokers) * 100) / seconds,
  };
  await Promise.all(apps.map((app) => app.close()));
  return cost;
}

try {
  const results = {};
  const record = (name, rate, base, least, most = Infinity) => {
    const result = Number((rate / base).toFixed(2));
    const judged = least && {
      target: most < Infinity ? `${least} to ${most}` : `>= ${least}`,
      met: result >= least && result <= most,
    };
    results[`${name}: ${Math.round(rate)}/s to ${base}/s`] = { result, ...judged };
  };
  for (const type of ['classic', 'quorum']) {
    const slow = { type, route: partitioned({ concurrency: 10 }), handlerTime: 20, warmUp: 100 };
    const [three, one] = await compare(
      drain,
      { ...slow, instances: 3, count: 4500 },
      { ...slow, count: 1500 },
    );
    record(`${type}, 20 ms, three instances to one`, three, one, 2.5);
    const quick = { type, route: partitioned(), count: 25_000 };
    const variants = [{ route: PLAIN }, {}, { keys: 1 }].map((variant) => ({ ...quick, ...variant }));
    for (const [measure, target] of [[flow, 0.4], [drain]]) {
      const [plain, many, single] = await compare(measure, ...variants);
      record(`${type}, ${measure.name}, 1000 keys to plain`, many, plain, target);
      record(`${type}, ${measure.name}, one key to plain`, single, plain, target);
    }
  }
  const rateLimit = { limit: 300, shared: true };
  for (const [name, route] of [
    ['plain', { options: { rateLimit } }],
    ['partitioned', partitioned({ rateLimit })],
  ]) {
    const rate = await drain({ type: 'quorum', route, instances: 3, count: 3000, warmUp: 100 });
    record(`${name}, three instances to their shared limit`, rate, rateLimit.limit, 0.9, 1.1);
  }
  console.log(`A pause for all reached three instances in ${await pauseTime()} ms.`);
  console.log(`RabbitMQ ${node.version}, Node ${process.version}`);
  console.table(results);
  if (process.argv.includes('--announcements'))
    console.table({ 'announce: false': await idleCost(false), 'announce: true': await idleCost(true) });
  process.exitCode = Object.values(results).every(({ met }) => met !== false) ? 0 : 1;
} finally {
  await publisher.close();
  await node.close();
}
