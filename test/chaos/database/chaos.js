import { setTimeout as sleep } from 'node:timers/promises';
import { createDatabase, queryOnce } from '../../support/database-server.js';
import { spawnFixture } from '../../support/fixture.js';
import { uniqueName } from '../../support/names.js';
import { releasedFolder } from '../../support/released.js';
import { startProxy } from '../../support/proxy.js';
import { until } from '../../support/wait.js';
import { FAULTS, schedule, seeded } from '../faults.js';
import { checkBooks } from './checker.js';

const PATIENCE = { timeout: 120_000, interval: 100 };
const LONGEST_STANDSTILL = 60_000;
const TABLES = ['orders', 'invoices', 'mails'];

const restartOne = (role) => (stage) => stage.pick(stage.workers[role]).restart();

export const DATABASE_FAULTS = {
  'kill a producer': restartOne('producer'),
  'kill a consumer': restartOne('consumer'),
  // Its round is then stuck with the lock, and with messages that the broker has but has not confirmed.
  'kill a relay': async (stage) => {
    for (const proxy of stage.proxies) proxy.stall('toClient');
    await sleep(stage.between(200, 600));
    const restarted = restartOne('relay')(stage);
    for (const proxy of stage.proxies) proxy.resume();
    await restarted;
  },
  'kill the database': async ({ server, between }) => {
    await server.kill();
    await sleep(between(0, 1000));
    await server.start();
  },
  'kill a node': FAULTS['kill a node'],
  'cut links': FAULTS['cut links'],
};

/** Places, bills and mails orders while faults strike, and resolves with the checker's report. */
export async function runDatabaseChaos(nodes, server, options) {
  const { faults, seed, each, pause = 10, inbox = true, released = false, log = () => {} } = options;
  const { url: databaseUrl } = await createDatabase(server.url);
  const query = (sql) => queryOnce(databaseUrl, sql);
  const count = async (table) => Number((await query(`SELECT COUNT(*) AS n FROM ${table}`))[0].n);
  for (const table of TABLES) await query(`CREATE TABLE ${table} (order_id varchar(50) NOT NULL)`);

  const proxies = await Promise.all(nodes.map((node) => startProxy(node.url)));
  const env = released ? { TEST_LIBRARY: `${await releasedFolder()}/lib` } : {};
  const prefix = uniqueName('run');
  const start = (role) =>
    Array.from({ length: each }, (_, index) => {
      const urls = proxies.map((_, step) => proxies[(index + step) % proxies.length].url);
      return startWorker(`${role}-${index}`, { role, urls, databaseUrl, inbox, prefix, pause }, env);
    });
  const workers = { producer: start('producer'), relay: start('relay'), consumer: start('consumer') };
  const everyone = Object.values(workers).flat();
  const describe = (what) => () => [what, ...everyone.flatMap((worker) => worker.lastLines())].join('\n');

  async function flowing(what) {
    await until(() => everyone.every((worker) => worker.isUp()), describe(`health after ${what}`), PATIENCE);
    const before = await count('mails');
    await until(async () => (await count('mails')) > before, describe(`a new mail after ${what}`), PATIENCE);
  }

  const ids = async (table) => (await query(`SELECT order_id FROM ${table}`)).map((row) => row.order_id);
  const audit = async () => {
    const [orders, invoices, mails] = await Promise.all(TABLES.map(ids));
    return checkBooks({ orders, invoices, mails });
  };

  async function backlog() {
    const queues = JSON.parse(await nodes[0].ctl('list_queues', 'name', 'messages', '--formatter', 'json'));
    const own = queues.filter(({ name }) => name.startsWith(prefix));
    const all = [...own, { name: 'the outbox', messages: await count('amqp_outbox') }];
    return all.filter(({ messages }) => messages !== 0).map(({ name, messages }) => `${messages} in ${name}`);
  }

  /** Waits for as long as mails are written, and resolves with what is stuck then. A duplicate may come last. */
  async function drain() {
    let [mails, lastChange] = [0, performance.now()];
    while (performance.now() - lastChange < LONGEST_STANDSTILL) {
      const now = await count('mails');
      if (now !== mails) {
        log(`${now} mails for ${await count('orders')} orders`);
        [mails, lastChange] = [now, performance.now()];
      } else if (mails >= (await count('orders')) && (await backlog()).length === 0) {
        return [];
      }
      await sleep(1000);
    }
    return (await backlog()).map((entry) => `stuck: ${entry}`);
  }

  const random = seeded(seed);
  const pick = (list) => list[Math.floor(random() * list.length)];
  const between = (least, most) => least + random() * (most - least);
  try {
    await flowing('the start');
    for (const [index, kind] of schedule(
      options.kinds ?? Object.keys(DATABASE_FAULTS),
      faults,
      random,
    ).entries()) {
      await sleep(between(100, 500));
      await DATABASE_FAULTS[kind]({ nodes, proxies, server, workers, pick, between });
      await flowing(`"${kind}"`);
      log(`${index + 1}/${faults} ${kind}`);
    }
    await Promise.all(workers.producer.map((worker) => worker.kill()));
    const stuck = await drain();
    const report = await audit();
    return { ...report, failures: [...report.failures, ...stuck] };
  } finally {
    await Promise.all(everyone.map((worker) => worker.kill()));
    await Promise.all(proxies.map((proxy) => proxy.close()));
  }
}

/** Each life has a name of its own, which keeps the ids of its orders apart. */
function startWorker(label, settings, env) {
  let lives = 0;
  const spawn = () =>
    spawnFixture(new URL('./worker.ts', import.meta.url), {
      ...env,
      CHAOS: JSON.stringify({ name: `${label}.${++lives}`, ...settings }),
    });
  let current = spawn();
  return {
    isUp: () =>
      current.child.exitCode === null &&
      current.lines.findLast((line) => line.startsWith('health ')) === 'health up',
    lastLines: () => current.lines.slice(-5),
    kill: () => current.kill(),
    async restart() {
      await current.kill();
      current = spawn();
    },
  };
}
