import { appendFileSync, closeSync, openSync, readFileSync } from 'node:fs';
import { mkdtemp, rm } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { spawnFixture } from '../../support/fixture.js';
import { uniqueName } from '../../support/names.js';
import { connectPeer } from '../../support/peer.js';
import { startProxy } from '../../support/proxy.js';
import { until } from '../../support/wait.js';
import { FAULTS as COMMON_FAULTS, schedule, seeded } from '../faults.js';
import { checkOrder } from './checker.js';
import { KEYS, PARTITIONS, QUEUE } from './workload.js';

const CONSUMERS = 3;
const PATIENCE = { timeout: 120_000, interval: 50 };

/** What is killed stays dead until every key has moved again, so that the stall is that of the takeover. */
const FAULTS = {
  'kill a consumer': async ({ consumers, pick, untilKeysMove }) => {
    const consumer = pick(consumers);
    await consumer.process.kill();
    await untilKeysMove();
    consumer.start();
  },
  'deploy the consumers': async ({ consumers, untilShared }) => {
    for (const consumer of consumers) {
      await consumer.stop();
      consumer.start();
      await untilShared();
    }
  },
  'cut links': COMMON_FAULTS['cut links'],
  'raise an alarm': COMMON_FAULTS['raise an alarm'],
  'kill a node': async ({ nodes, pick, untilKeysMove }) => {
    const node = pick(nodes);
    await node.kill();
    await untilKeysMove();
    await node.start();
  },
};

/** Sends messages of many keys through `nodes` while faults strike, and resolves with the checker's report. */
export async function runPartitionChaos(nodes, { faults, seed, inPlace = true, log = () => {} }) {
  const kinds = Object.keys(FAULTS).filter((kind) => kind !== 'kill a node' || nodes.length >= 3);
  const folder = await mkdtemp(join(tmpdir(), 'chaos-'));
  const journal = new Journal(join(folder, 'journal'));
  const proxies = await Promise.all(nodes.map((node) => startProxy(node.url)));
  const prefix = uniqueName('run');
  const start = (role, index) => {
    // Each begins at another node.
    const urls = proxies.map((_, step) => proxies[(index + step) % proxies.length].url);
    return new Worker(`${role}-${index}`, { role, urls, journal: journal.path, inPlace, prefix });
  };
  const publisher = start('publisher', 0);
  const consumers = Array.from({ length: CONSUMERS }, (_, index) => start('consumer', index));
  const workers = [publisher, ...consumers];
  const waitFor = (condition, what) => {
    const describe = () => [what, ...workers.flatMap(({ process }) => process.lines.slice(-5))].join('\n');
    return until(() => condition(journal.read()), describe, PATIENCE);
  };
  const untilShared = () => waitFor((entries) => areShared(entries, consumers), 'even shares');
  const untilKeysMove = () => {
    const next = newestOfEachKey(journal.read(), 'confirmed').map((n) => n + 2);
    const haveMoved = (entries) => newestOfEachKey(entries, 'ended').every((n, key) => n >= next[key]);
    return waitFor(haveMoved, 'every key to move');
  };
  const random = seeded(seed);
  const pick = (list) => list[Math.floor(random() * list.length)];
  const between = (least, most) => least + random() * (most - least);
  const stage = { nodes, proxies, consumers, pick, between, untilShared, untilKeysMove };

  try {
    await untilShared();
    await untilKeysMove();
    // RabbitMQ can break a new quorum queue for good if a node crashes before its list of queues is on disk.
    if (kinds.includes('kill a node'))
      await Promise.all(nodes.map((node) => node.ctl('eval', '[dets:sync(Table) || Table <- dets:all()].')));
    for (const [index, fault] of schedule(kinds, faults, random).entries()) {
      await sleep(between(100, 500));
      journal.note({ kind: 'fault', fault });
      await FAULTS[fault](stage);
      await untilShared();
      await untilKeysMove();
      log(`${index + 1}/${faults} ${fault}`);
    }
    await publisher.stop();
    return await settle(nodes[0], `${prefix}.${QUEUE}.error`, journal);
  } finally {
    await Promise.all(workers.map(({ process }) => process.kill()));
    await Promise.all(proxies.map((proxy) => proxy.close()));
    journal.close();
    await rm(folder, { recursive: true });
  }
}

function areShared(entries, consumers) {
  const reports = consumers.map(({ name }) => entries.findLast((entry) => entry.name === name));
  if (!reports.every((report) => report?.status === 'up')) return false;
  const shares = reports.map(({ partitions }) => partitions);
  const areEven = shares.every(({ length }) => Math.abs(length - PARTITIONS / CONSUMERS) < 1);
  return areEven && shares.flat().length === PARTITIONS && new Set(shares.flat()).size === PARTITIONS;
}

function newestOfEachKey(entries, wanted) {
  const newest = Array(KEYS).fill(-1);
  for (const { kind, key, n } of entries) if (kind === wanted) newest[key] = Math.max(newest[key], n);
  return newest;
}

/** Waits until every message has arrived. If time runs out, the report names those that have not. */
async function settle(node, errorQueue, journal) {
  const peer = await connectPeer(node.url);
  const parked = [];
  const haveAllArrived = async () => {
    for (const { content } of await peer.drain(errorQueue)) parked.push(JSON.parse(content));
    return !checkOrder(journal.read(), parked).failures.some((failure) => failure.includes(' lost'));
  };
  await until(haveAllArrived, 'the last messages', { ...PATIENCE, interval: 250 }).catch(() => {});
  await peer.close();
  return checkOrder(journal.read(), parked);
}

/** Follows the file that all processes append to, a line of JSON for each entry. */
class Journal {
  #entries = [];
  #rest = '';
  #file;

  constructor(path) {
    this.path = path;
    this.#file = openSync(path, 'w+');
  }

  note(entry) {
    appendFileSync(this.path, `${JSON.stringify(entry)}\n`);
  }

  read() {
    const lines = (this.#rest + readFileSync(this.#file, 'latin1')).split('\n');
    this.#rest = lines.pop();
    for (const line of lines) this.#entries.push(JSON.parse(line));
    return this.#entries;
  }

  close() {
    closeSync(this.#file);
  }
}

class Worker {
  #lives = 0;

  constructor(label, settings) {
    Object.assign(this, { label, settings });
    this.start();
  }

  /** The name is new for each life, so that a dead process's last word on its health does not count. */
  start() {
    this.name = `${this.label}.${++this.#lives}`;
    const CHAOS = JSON.stringify({ name: this.name, ...this.settings });
    this.process = spawnFixture(new URL('./worker.ts', import.meta.url), { CHAOS });
  }

  stop() {
    this.process.child.stdin.end();
    return this.process.exited;
  }
}
