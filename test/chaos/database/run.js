// npm run test:chaos:database [-- --dialect mysql --faults 18 --nodes 3 --seed 1 --no-inbox --released]
import { parseArgs } from 'node:util';
import { startDatabase } from '../../support/database-server.js';
import { startCluster } from '../../support/rabbit-node.js';
import { installChosenRelease } from '../../support/releases.js';
import { NODE_OPTIONS } from '../chaos.js';
import { runDatabaseChaos } from './chaos.js';

const text = (value) => ({ type: 'string', default: value });
const { values } = parseArgs({
  options: {
    dialect: text('postgres'),
    faults: text('18'),
    nodes: text('3'),
    seed: text('1'),
    'no-inbox': { type: 'boolean' },
    released: { type: 'boolean' },
  },
});
const [faults, size, seed] = [values.faults, values.nodes, values.seed].map(Number);
if (![faults, size, seed].every((number) => Number.isInteger(number) && number > 0))
  throw new Error('--faults, --nodes and --seed must be whole numbers above 0');
if (!['postgres', 'mysql', 'mysql-8.4'].includes(values.dialect))
  throw new Error('--dialect must be postgres, mysql or mysql-8.4');

await installChosenRelease();
const cluster = await startCluster(size, NODE_OPTIONS);
let server;
try {
  server = await startDatabase(values.dialect, { durable: true });
  console.log(`RabbitMQ ${cluster.nodes[0].version}, ${size} node(s), ${values.dialect}`);
  const options = {
    faults,
    seed,
    each: 2,
    inbox: !values['no-inbox'],
    released: values.released,
    log: console.log,
  };
  const { failures, ...figures } = await runDatabaseChaos(cluster.nodes, server, options);
  console.log(figures, failures.length > 0 ? `FAILED: ${failures.join('; ')}` : 'Passed');
  process.exitCode = failures.length > 0 ? 1 : 0;
} finally {
  await Promise.all([cluster.close(), server?.close()]);
}
