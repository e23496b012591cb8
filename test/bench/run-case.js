import { join } from 'node:path';
import { startContender } from './contender-process.js';

function median(values) {
  const sorted = values.toSorted((a, b) => a - b);
  return (sorted[(sorted.length - 1) >> 1] + sorted[sorted.length >> 1]) / 2;
}

function summarize(rounds) {
  const all = (metric) => rounds.map((round) => round[metric]);
  const rate = median(all('rate'));
  return {
    rate,
    spread: rounds.length > 2 ? median(all('rate').map((value) => Math.abs(value - rate))) / rate : undefined,
    cpu: median(all('cpu')),
    brokerCpu: median(all('brokerCpu')),
    p50: median(all('p50')),
    p99: median(all('p99')),
    rss: Math.max(...all('rss')),
    rounds,
  };
}

/** Gives an entrant its queues and its process, which then lives through all rounds of the case. */
async function enter(broker, plan, entrant, profileFolder) {
  const { workload, routes, inFlight, size, contender, feature, queueType } = entrant;
  const name = [
    plan.name,
    ...(plan.solo ? [workload, feature ?? routes ?? inFlight] : [size, contender]),
  ].join('-');
  const queues = Array.from({ length: routes ?? 1 }, (_, index) => `${name}.${index}`);
  const options = { ...entrant, url: broker.url, queues, queue: queues[0] };
  for (const queue of queues) await broker.declare(queue, queueType);
  const child = await startContender(options);
  return {
    kill: child.kill,
    /** Round 0 is the warm-up. */
    async measure(round, count, collect) {
      const profile = profileFolder && round > 0 && join(profileFolder, `${name}-${round}.cpuprofile`);
      let brokerBefore;
      const result = await child.measure({ count, profile, collect }, async () => {
        if (workload === 'consume') await broker.fill(options, count);
        await broker.settle();
        brokerBefore = broker.cpuTime();
      });
      result.brokerCpu = (broker.cpuTime() - brokerBefore) / count;
      if (feature === 'failures') await broker.checkRetried(options, count);
      if (workload === 'publish') await broker.checkPublished(options, count);
      return result;
    },
    async leave() {
      await child.close();
      for (const queue of queues) await broker.checkEmptyAndDelete(queue);
    },
  };
}

async function interleave({ entrants, count, warmUp = count }, runners, rounds) {
  const results = runners.map(() => []);
  for (let round = 0; round <= rounds; round++) {
    for (let turn = 0; turn < runners.length; turn++) {
      // Another entrant goes first in each round.
      const index = (round + turn) % runners.length;
      const result = await runners[index].measure(round, round === 0 ? warmUp : count);
      if (round > 0) results[index].push(result);
    }
  }
  return entrants.map(({ label, contender }, index) => ({ label, contender, ...summarize(results[index]) }));
}

/** One process and ten equal stretches: its memory after the first, and after the last. */
async function soak({ count }, [runner]) {
  const stretches = [];
  for (let round = 1; round <= 10; round++) {
    stretches.push(await runner.measure(round, count, round === 1 || round === 10));
  }
  return [1, 10].map((length) => ({
    label: `${(length * count).toLocaleString('en-US')} messages`,
    ...summarize(stretches.slice(0, length)),
    spread: undefined,
    heap: stretches[length - 1].heap,
  }));
}

/** Measures a case of `planCases`, and resolves with it and its `rows`. */
export async function runCase(broker, plan, { rounds, profile }) {
  const started = performance.now();
  const entries = plan.entrants.map((entrant) => enter(broker, plan, entrant, profile));
  try {
    const runners = await Promise.all(entries);
    const rows = await (plan.name === 'memory' ? soak(plan, runners) : interleave(plan, runners, rounds));
    await Promise.all(runners.map((runner) => runner.leave()));
    const { entrants, ...description } = plan;
    return { ...description, rows, seconds: (performance.now() - started) / 1000 };
  } catch (error) {
    for (const entry of await Promise.allSettled(entries)) entry.value?.kill();
    throw new Error(`${plan.title}: ${error.message}`, { cause: error });
  }
}
