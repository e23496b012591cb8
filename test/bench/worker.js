// The process of one contender in one round. contender-process.js holds the other end.
import { on } from 'node:events';
import { readSync, writeFileSync } from 'node:fs';
import { Session } from 'node:inspector/promises';
import * as workloads from './workloads.js';

const SAMPLE_INTERVAL = 20;
const SINGLETON = /^.*\/node_modules\/(@nestjs\/[^/]+|amqplib|reflect-metadata|rxjs)(?=\/)/;

const tell = (message) => new Promise((resolve) => process.send(message, resolve));

function inspect() {
  const session = new Session();
  session.connect();
  return session;
}

async function startProfile(file) {
  const session = inspect();
  await session.post('Profiler.enable');
  await session.post('Profiler.setSamplingInterval', { interval: 250 });
  await session.post('Profiler.start');
  return async () => {
    writeFileSync(file, JSON.stringify((await session.post('Profiler.stop')).profile));
    session.disconnect();
  };
}

async function measure(workload, { count, profile, collect }) {
  const latencies = new Float64Array(count);
  await tell('ready');
  // Blocks the event loop, so that a consumer takes nothing while its queue is being filled.
  if (readSync(0, Buffer.alloc(1)) === 0) process.exit(1);

  const stopProfile = profile && (await startProfile(profile));
  let rss = 0;
  const sample = () => (rss = Math.max(rss, process.memoryUsage.rss()));
  const sampler = setInterval(sample, SAMPLE_INTERVAL);
  const cpuBefore = process.cpuUsage();
  const start = performance.now();
  await workload.run(latencies);
  const seconds = (performance.now() - start) / 1000;
  const { user, system } = process.cpuUsage(cpuBefore);
  clearInterval(sampler);
  sample();
  if (stopProfile) await stopProfile();

  latencies.sort();
  const percentile = (share) => latencies[Math.ceil(count * share) - 1];
  if (collect) globalThis.gc();
  return {
    rate: count / seconds,
    cpu: (user + system) / count,
    ...(!workload.hasNoLatency && { p50: percentile(0.5), p99: percentile(0.99) }),
    rss: rss / 2 ** 20,
    heap: collect ? process.memoryUsage().heapUsed / 2 ** 20 : undefined,
  };
}

/** A second Nest would cost its contender memory and time. The debugger knows every loaded file. */
async function checkSingletons() {
  const folders = new Map();
  const session = inspect();
  session.on('Debugger.scriptParsed', ({ params }) => {
    const [folder, name] = SINGLETON.exec(params.url.replace('file://', '')) ?? [];
    if (name) folders.set(name, (folders.get(name) ?? new Set()).add(folder));
  });
  await session.post('Debugger.enable');
  session.disconnect();
  for (const [name, copies] of folders) {
    if (copies.size > 1) throw new Error(`${name} is loaded twice: from ${[...copies].join(' and ')}`);
  }
}

process.on('disconnect', () => process.exit(1));
const commands = on(process, 'message');
const options = JSON.parse(process.argv[2]);
const contender = await import(`./contenders/${options.file ?? options.contender}.js`);
const workload = await workloads[options.workload](contender, options);
await tell('started');

for await (const [command] of commands) {
  if (!command.close) {
    await tell(await measure(workload, command));
    continue;
  }
  await workload.close();
  if (command.checkSingletons) await checkSingletons();
  process.exit(0);
}
