import { mkdtemp, rm } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { spawnFixture } from '../support/fixture.js';
import { uniqueName } from '../support/names.js';
import { connectPeer } from '../support/peer.js';
import { startProxy } from '../support/proxy.js';
import { until } from '../support/wait.js';
import { check } from './checker.js';
import { FAULTS, schedule, seeded } from './faults.js';
import { Journal } from './journal.js';
import { DEAD_LETTERS, FIRST_DELAYED, FIRST_PARKED, QUEUE } from './workload.js';

/** At the default of three minutes, a retry that has met an election would outlast the run. */
export const NODE_OPTIONS = { advanced: { dead_letter_worker_publisher_confirm_timeout: 5000 } };

const PATIENCE = { timeout: 120_000, interval: 20 };
/** A quorum queue's figures are up to five seconds old. */
const EMPTY_FOR = 7000;
/** How long messages flow before a fault, and after its repair. */
const FLOW = { before: 1500, after: 500 };

/** Sends numbered messages through `nodes` while faults strike, and resolves with the checker's report. */
export async function runChaos(nodes, options) {
  const { messages, faults, seed, kinds = Object.keys(FAULTS), earlyAck = false, log = () => {} } = options;
  const folder = await mkdtemp(join(tmpdir(), 'chaos-'));
  const journalPath = join(folder, 'journal');
  const journal = new Journal(journalPath);
  const proxies = await Promise.all(nodes.map((node) => startProxy(node.url)));
  const prefix = uniqueName('run');
  // The queue fills up during a fault that stops its consumers.
  const maxLength = Math.ceil(messages / faults / 3);
  const start = (role, count) =>
    Array.from({ length: count }, (_, index) => {
      // Each begins at another node.
      const urls = proxies.map((_, step) => proxies[(index + step) % proxies.length].url);
      return new Worker(`${role}-${index}`, {
        role,
        urls,
        journal: journalPath,
        earlyAck,
        prefix,
        maxLength,
      });
    });
  const publishers = start('publisher', options.publishers);
  const consumers = start('consumer', options.consumers);
  const workers = [...publishers, ...consumers];
  const waitFor = (condition, what) =>
    until(() => condition(journal.read()), what, PATIENCE).catch(async (error) => {
      // The cluster is gone once this is thrown, so it has to say whose fault it was.
      const columns = [
        'name',
        'messages',
        'messages_unacknowledged',
        'consumers',
        'state',
        'leader',
        'online',
      ];
      const queues = await nodes[0].ctl('list_queues', '--timeout', 30, ...columns).catch(String);
      const counts = ['called', 'confirmed', 'rejected', 'handled'].map(
        (kind) => `${journal[kind].size} ${kind}`,
      );
      throw new Error(
        [error.message, counts.join(', '), queues, ...workers.flatMap(({ output }) => output)].join('\n'),
      );
    });
  const allUp = ({ health }) => workers.every(({ name }) => health.get(name) === 'up');

  let next = 0;
  const publishUpTo = (end, duration) => {
    for (const [index, publisher] of publishers.entries()) {
      const from = next;
      next += Math.round((end - next) / (publishers.length - index));
      publisher.tell(`${from} ${next} ${duration}`);
    }
  };

  const random = seeded(seed);
  const stage = {
    nodes,
    proxies,
    consumers,
    pick: (list) => list[Math.floor(random() * list.length)],
    between: (least, most) => least + random() * (most - least),
    untilBusy: () => {
      const before = journal.read().handled.size;
      return waitFor(({ handled }) => handled.size > before, 'a handler to finish');
    },
  };

  try {
    const recoveries = [];
    await waitFor(allUp, 'the workers to start');
    publishUpTo(FIRST_PARKED + 1, 1);
    await waitFor(({ handled }) => handled.has(FIRST_DELAYED), 'the first delayed message');
    await sideQueuesOnDisk(nodes, `${prefix}.${QUEUE}`);
    for (const [index, kind] of schedule(kinds, faults, random).entries()) {
      publishUpTo(Math.round((messages * (index + 0.8)) / faults), FLOW.before);
      await sleep(stage.between(100, FLOW.before / 3));
      const [struck, rejectedBefore] = [performance.now(), journal.read().rejected.size];
      await FAULTS[kind](stage);
      const [repaired, firstAfter] = [performance.now(), next];
      publishUpTo(Math.round((messages * (index + 1)) / faults), FLOW.after);
      await waitFor((seen) => allUp(seen) && seen.newestHandled >= firstAfter, `the recovery from "${kind}"`);
      const [lasted, ms] = [repaired - struck, performance.now() - repaired].map(Math.round);
      const rejected = journal.rejected.size - rejectedBefore;
      recoveries.push({ kind, lasted, ms, rejected });
      log(`${index + 1}/${faults} ${kind}: lasted ${lasted} ms, recovered in ${ms} ms, ${rejected} rejected`);
    }
    const { parked, dead } = await drain(nodes[0], prefix, journal, messages);
    return { ...check(journal.read(), parked, messages, dead), recoveries };
  } finally {
    await Promise.all(workers.map((worker) => worker.kill()));
    await Promise.all(proxies.map((proxy) => proxy.close()));
    journal.close();
    await rm(folder, { recursive: true });
  }
}

/** RabbitMQ can break a quorum queue for good if a node is down or crashes just as it is declared. */
async function sideQueuesOnDisk(nodes, queue) {
  const peer = await connectPeer(nodes[0].url);
  await until(() => peer.depth(`${queue}.error`), 'the first parked message', PATIENCE).finally(peer.close);
  // A node's list of its quorum queues reaches the disk later than their messages.
  await Promise.all(nodes.map((node) => node.ctl('eval', '[dets:sync(Table) || Table <- dets:all()].')));
}

/**
 * Waits until the broker holds nothing but parked and dead-lettered messages, and resolves with the `id` and `cause`
 * of each. If it runs out of time, what is missing shows in the report, as lost messages or hanging calls.
 */
async function drain(node, prefix, journal, messages) {
  const [parked, dead] = [[], []];
  const finished = () => {
    const { called, confirmed, rejected } = journal.read();
    return called.size === messages && confirmed.size + rejected.size === messages;
  };
  const accountedFor = () => {
    const kept = new Set([...parked, ...dead].map(({ id }) => id));
    return [...journal.confirmed].every((id) => journal.handled.has(id) || kept.has(id));
  };
  const isEmpty = async () => {
    const rows = JSON.parse(await node.ctl('list_queues', 'name', 'messages', '--formatter', 'json'));
    return rows.every((row) => !row.name.startsWith(prefix) || row.messages === 0);
  };

  const peer = await connectPeer(node.url);
  let emptySince;
  const done = async () => {
    for (const { content, properties } of await peer.drain(`${prefix}.${QUEUE}.error`)) {
      parked.push({ id: JSON.parse(content).id, cause: properties.headers['error-message'] });
    }
    for (const { content, properties } of await peer.drain(`${prefix}.${DEAD_LETTERS}`)) {
      dead.push({ id: JSON.parse(content).id, cause: properties.headers['x-death'][0].reason });
    }
    if (!finished()) return false;
    if (accountedFor()) return true;
    emptySince = (await isEmpty()) ? (emptySince ?? performance.now()) : undefined;
    return performance.now() - emptySince > EMPTY_FOR;
  };
  await until(done, 'empty queues', { ...PATIENCE, interval: 500 }).catch(() => {});
  await peer.close();
  return { parked, dead };
}

class Worker {
  #lives = 0;
  #process;

  constructor(label, settings) {
    Object.assign(this, { label, settings });
    this.#spawn();
  }

  /** New for each life, so that a dead process's last word on its health does not count. */
  get name() {
    return `${this.label}.${this.#lives}`;
  }

  get output() {
    return this.#process.lines.slice(-5);
  }

  tell(line) {
    this.#process.child.stdin.write(`${line}\n`);
  }

  kill(signal) {
    return this.#process.kill(signal);
  }

  /** Ends the process cleanly, and starts the next. */
  async deploy() {
    this.#process.child.stdin.end();
    await this.#process.exited;
    this.#spawn();
  }

  async pauseOften(times) {
    const mark = uniqueName('paused');
    this.tell(`pause ${times} ${mark}`);
    await this.#process.waitForLine(mark);
  }

  async restart(signal) {
    await this.kill(signal);
    this.#spawn();
  }

  #spawn() {
    this.#lives++;
    const CHAOS = JSON.stringify({ name: this.name, ...this.settings });
    this.#process = spawnFixture(new URL('./worker.ts', import.meta.url), { CHAOS });
  }
}
