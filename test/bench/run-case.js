import { join } from 'node:path';
import { startContender } from './contender-process.js';

function median(values) {
  const sorted = values.toSorted((a, b) => a - b);
  return (sorted[(sorted.length - 1) >> 1] + sorted[sorted.length >> 1]) / 2;
}

function summarize(rounds) {
  const all = (metric) => rounds.map((round) => round[metric]);
  const rate = median(all('rate'));
  const hasLatency = rounds[0].p50 !== undefined;
  return {
    rate,
    spread: rounds.length > 2 ? median(all('rate').map((value) => Math.abs(value - rate))) / rate : undefined,
    cpu: median(all('cpu')),
    brokerCpu: median(all('brokerCpu')),
    ...(hasLatency && { p50: median(all('p50')), p99: median(all('p99')) }),
    rss: Math.max(...all('rss')),
    rounds,
  };
}

/** Gives an entrant new queues and a new process, runs `work(measure)`, and checks what is left. */
async function withProcess(broker, plan, entrant, round, work) {
  const { workload, routes, inFlight, size, contender, feature, queueType } = entrant;
  const variant = plan.solo ? [workload, feature ?? routes ?? inFlight] : [size, contender];
  const name = [plan.name, ...variant, round].join('-');
  const queues = Array.from({ length: routes ?? 1 }, (_, index) => `${name}.${index}`);
  const options = { ...entrant, url: broker.url, queues, queue: queues[0] };
  const errorQueues = ['park', 'replay'].includes(workload) ? [`${options.queue}.error`] : [];
  for (const queue of queues) await broker.declare(queue, queueType);
  for (const queue of errorQueues) await broker.declareErrorQueue(queue, queueType);
  const child = await startContender(options);

  async function measure(count, { profileFolder, collect } = {}) {
    const profile = profileFolder && join(profileFolder, `${name}.cpuprofile`);
    let brokerBefore;
    const result = await child.measure({ count, profile, collect }, async () => {
      await broker.prepare(options, count);
      await broker.settle();
      brokerBefore = broker.cpuTime();
    });
    result.brokerCpu = (broker.cpuTime() - brokerBefore) / count;
    await broker.check(options, count);
    return result;
  }

  try {
    const result = await work(measure);
    // A quorum queue misses the last acks of a peer that closes its channel right after them.
    await broker.settle();
    await child.close({ checkSingletons: round === 1 });
    for (const queue of [...queues, ...errorQueues]) await broker.checkEmptyAndDelete(queue);
    return result;
  } catch (error) {
    child.kill();
    throw error;
  }
}

async function interleave(broker, plan, { rounds, profile }) {
  const { entrants, count, warmUp } = plan;
  const results = entrants.map(() => []);
  async function warmUpAndMeasure(measure) {
    await measure(warmUp);
    return measure(count, { profileFolder: profile });
  }
  for (let round = 1; round <= rounds; round++) {
    for (let turn = 0; turn < entrants.length; turn++) {
      // Another entrant goes first in each round.
      const index = (round + turn) % entrants.length;
      results[index].push(await withProcess(broker, plan, entrants[index], round, warmUpAndMeasure));
    }
  }
  return entrants.map(({ label, contender }, index) => ({ label, contender, ...summarize(results[index]) }));
}

/** One process and ten equal stretches: its memory after the first, and after the last. */
async function soak(broker, plan) {
  const { count, entrants } = plan;
  const stretches = [];
  await withProcess(broker, plan, entrants[0], 1, async (measure) => {
    for (let stretch = 1; stretch <= 10; stretch++)
      stretches.push(await measure(count, { collect: stretch === 1 || stretch === 10 }));
  });
  return [1, 10].map((length) => ({
    label: `${(length * count).toLocaleString('en-US')} messages`,
    ...summarize(stretches.slice(0, length)),
    spread: undefined,
    heap: stretches[length - 1].heap,
  }));
}

/** Measures a case of `planCases`, and resolves with it and its `rows`. */
export async function runCase(broker, plan, options) {
  const started = performance.now();
  try {
    const rows = await (plan.name === 'memory' ? soak : interleave)(broker, plan, options);
    const { entrants, ...description } = plan;
    return { ...description, rows, seconds: (performance.now() - started) / 1000 };
  } catch (error) {
    throw new Error(`${plan.title}: ${error.message}`, { cause: error });
  }
}
