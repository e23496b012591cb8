// npm run test:chaos:partitions [-- --faults 20 --nodes 3 --seed 1 --no-in-place]
import { parseArgs } from 'node:util';
import { startCluster } from '../../support/rabbit-node.js';
import { NODE_OPTIONS } from '../chaos.js';
import { runPartitionChaos } from './chaos.js';

/** The longest that a key should stall, in milliseconds. Before 4.3 nothing bounds the wait for a dead node. */
const BOUNDS = { 'deploy the consumers': 2000, 'kill a consumer': 10_000, 'kill a node': 15_000 };

const text = (value) => ({ type: 'string', default: value });
const { values } = parseArgs({
  options: { faults: text('20'), nodes: text('3'), seed: text('1'), 'no-in-place': { type: 'boolean' } },
});
const [faults, size, seed] = [values.faults, values.nodes, values.seed].map(Number);
if (![faults, size, seed].every((number) => Number.isInteger(number) && number > 0))
  throw new Error('--faults, --nodes and --seed must be whole numbers above 0');

const cluster = await startCluster(size, NODE_OPTIONS);
try {
  console.log(`RabbitMQ ${cluster.nodes[0].version}, ${size} node(s)`);
  const options = { faults, seed, inPlace: !values['no-in-place'], log: console.log };
  const { failures, longestStalls, ...figures } = await runPartitionChaos(cluster.nodes, options);
  console.log(figures);
  console.table(
    Object.entries(longestStalls).map(([fault, ms]) => ({
      fault,
      'longest stall ms': ms,
      ...(fault in BOUNDS && { 'bound ms': BOUNDS[fault], within: ms <= BOUNDS[fault] }),
    })),
  );
  console.log(failures.length > 0 ? `FAILED: ${failures.join('; ')}` : 'Passed', `(seed ${seed})`);
  process.exitCode = failures.length > 0 ? 1 : 0;
} finally {
  await cluster.close();
}
