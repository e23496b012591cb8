// npm run test:chaos [-- --messages 100000 --faults 54 --nodes 3 --seed 1 --early-ack]
import { parseArgs } from 'node:util';
import { startCluster } from '../support/rabbit-node.js';
import { NODE_OPTIONS, runChaos } from './chaos.js';

const number = (value) => ({ type: 'string', default: String(value) });
const { values } = parseArgs({
  options: {
    messages: number(100_000),
    faults: number(54),
    nodes: number(3),
    seed: number(1),
    'early-ack': { type: 'boolean', default: false },
  },
});
const [messages, faults, size, seed] = ['messages', 'faults', 'nodes', 'seed'].map((name) => {
  if (!/^[1-9]\d*$/.test(values[name])) throw new Error(`--${name} must be a whole number above 0`);
  return Number(values[name]);
});

const began = performance.now();
const cluster = await startCluster(size, NODE_OPTIONS);
console.log(`RabbitMQ ${cluster.nodes[0].version ?? process.env.TEST_RABBITMQ_BIN}, ${size} node(s)`);
try {
  const options = { messages, faults, seed, publishers: 2, consumers: 3, earlyAck: values['early-ack'] };
  const { failures, recoveries, ...figures } = await runChaos(cluster.nodes, {
    ...options,
    log: console.log,
  });
  console.log(figures);
  console.table(
    [...new Set(recoveries.map(({ kind }) => kind))].map((kind) => {
      const ofKind = recoveries.filter((one) => one.kind === kind);
      const times = ofKind.map(({ ms }) => ms).sort((a, b) => a - b);
      return {
        fault: kind,
        count: times.length,
        'longest fault ms': Math.max(...ofKind.map(({ lasted }) => lasted)),
        'median recovery ms': times[times.length >> 1],
        'longest recovery ms': times.at(-1),
        'rejected publishes': ofKind.reduce((sum, { rejected }) => sum + rejected, 0),
      };
    }),
  );
  const verdict = failures.length > 0 ? `FAILED: ${failures.join('; ')}` : 'Passed';
  console.log(`${verdict} (seed ${seed}, ${Math.round((performance.now() - began) / 1000)} s)`);
  process.exitCode = failures.length > 0 ? 1 : 0;
} finally {
  await cluster.close();
}
