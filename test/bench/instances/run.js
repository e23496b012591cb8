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

/** Messages a second, between a fifth and four fifths of a backlog. The backlog builds up while the route and its router are paused. */
async function drain({ type, route, count, keys = 1000, instances = 1, handlerTime = 0 }) {
  const queue = `bench.${randomUUID()}`;
  const running = [];
  while (running.length < instances)
    running.push(await startInstance({ url, queue, type, handlerTime, route }));
  const { fleet } = publisher.broker.runtime;
  const handled = () => sum(running.map((instance) => instance.handled));
  const isPaused = ({ subscriptions }) =>
    subscriptions.some((one) => one.queue === queue && one.state === 'paused');
  const setPaused = (paused) =>
    Promise.all([`${queue}.router`, queue].map((name) => fleet.setPaused(name, paused)));
  await setPaused(true);
  await until(() => fleet.all.filter(isPaused).length === instances, 'the pause');
  await fill(queue, count, keys);
  await setPaused(false);
  await until(() => handled() >= count * 0.2, 'the first fifth', PATIENCE);
  const [since, before] = [performance.now(), handled()];
  await until(() => handled() >= count * 0.8, 'four fifths', PATIENCE);
  const rate = ((handled() - before) * 1000) / (performance.now() - since);
  await until(() => handled() >= count, 'the backlog', PATIENCE);
  for (const { child } of running) child.send('stop');
  await Promise.all(running.map(({ child }) => once(child, 'exit')));
  return rate;
}

/** Runs the settings in turns, and gives the median rate of each. */
async function compare(...settings) {
  const rates = settings.map(() => []);
  for (let round = 0; round < ROUNDS; round++)
    for (const [index, one] of settings.entries()) rates[index].push(await drain(one));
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
  const record = (name, rate, base, target) => {
    const result = Number((rate / base).toFixed(2));
    results[`${name}: ${rate}/s to ${base}/s`] = { result, target: `>= ${target}`, met: result >= target };
  };
  for (const type of ['classic', 'quorum']) {
    const slow = { type, route: partitioned({ concurrency: 10 }), handlerTime: 20 };
    const [three, one] = await compare({ ...slow, instances: 3, count: 6000 }, { ...slow, count: 2000 });
    record(`${type}, 20 ms, three instances to one`, three, one, 2.5);
    const quick = { type, route: partitioned(), count: type === 'classic' ? 40_000 : 20_000 };
    const variants = [{ route: PLAIN }, {}, { keys: 1 }, { route: partitioned({ partitions: 4 }) }];
    const [plain, many, single, few] = await compare(
      ...variants.map((variant) => ({ ...quick, ...variant })),
    );
    record(`${type}, empty, 1000 keys in 4 partitions to plain`, few, plain, 0.4);
    record(`${type}, empty, 1000 keys to plain`, many, plain, 0.4);
    record(`${type}, empty, one key to plain`, single, plain, 0.4);
  }
  console.log(`RabbitMQ ${node.version}, Node ${process.version}`);
  console.table(results);
  if (process.argv.includes('--announcements'))
    console.table({ 'announce: false': await idleCost(false), 'announce: true': await idleCost(true) });
  process.exitCode = Object.values(results).every(({ met }) => met) ? 0 : 1;
} finally {
  await publisher.close();
  await node.close();
}
