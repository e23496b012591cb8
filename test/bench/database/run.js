// npm run bench:database [-- --dialect mysql]: the speed of the outbox, against its targets.
import assert from 'node:assert/strict';
import { setTimeout as sleep } from 'node:timers/promises';
import { parseArgs } from 'node:util';
import { NestFactory } from '@nestjs/core';
import { AmqpModule, Broker } from 'nestjs-amqp-broker';
import { driver } from '../../database/clients.js';
import { connectTo, createDatabase, startDatabase } from '../../support/database-server.js';
import { connectPeer } from '../../support/peer.js';
import { startRabbit } from '../../support/rabbit-node.js';
import { installChosenRelease } from '../../support/releases.js';
import { deferred, until } from '../../support/wait.js';

const { dialect } = parseArgs({ options: { dialect: { type: 'string', default: 'postgres' } } }).values;
const BODY = { text: 'x'.repeat(245) };
const [SHORT, LONG] = [100_000, 1_000_000];
const ROUNDS = 3;
const IN_FLIGHT = 1000;
const median = (values) => values.toSorted((a, b) => a - b)[values.length >> 1];

await installChosenRelease();
const [node, server] = await Promise.all([startRabbit(), startDatabase(dialect, { durable: true })]);
const { url } = await createDatabase(server.url);
const [peer, admin, client] = await Promise.all([connectPeer(node.url), connectTo(url), driver(url)]);

async function withBroker(settings, work) {
  const imports = [AmqpModule.forRoot({ url: node.url, logger: false, database: client.database(settings) })];
  const app = await NestFactory.createApplicationContext(
    { module: class Bench {}, imports },
    { logger: false },
  );
  try {
    return await work(app.get(Broker));
  } finally {
    await app.close();
  }
}

/** Messages a second. It checks that the queue has got them all, and none twice. */
async function rate(queue, count, milliseconds) {
  assert.equal(await peer.depth(queue), count);
  await peer.channel.deleteQueue(queue);
  return Math.round((count * 1000) / milliseconds);
}

async function direct(count) {
  const queue = await peer.declareQueue();
  return withBroker({ relay: false }, async (broker) => {
    let left = count;
    const since = performance.now();
    const publisher = async () => {
      while (left-- > 0) await broker.publish(queue, BODY);
    };
    await Promise.all(Array.from({ length: IN_FLIGHT }, publisher));
    return rate(queue, count, performance.now() - since);
  });
}

/** One row comes from a publish, and the database copies it. Half of the copies get a key. */
async function fill(queue, count) {
  await admin.query('TRUNCATE amqp_outbox');
  await withBroker({ relay: false }, (broker) =>
    client.transaction((outbox) => broker.publish(queue, BODY, { outbox })),
  );
  const columns = 'created_at, size, head, body';
  const key = 'CASE WHEN id % 2 = 0 THEN id END';
  for (let rows = 1; rows < count; rows *= 2)
    await admin.query(
      `INSERT INTO amqp_outbox (${columns}, key_hash) SELECT ${columns}, ${key} FROM amqp_outbox LIMIT ${count - rows}`,
    );
  if (dialect === 'postgres') await admin.query('CHECKPOINT');
}

async function drain(count) {
  const queue = await peer.declareQueue();
  await fill(queue, count);
  return withBroker({}, async (broker) => {
    const since = performance.now();
    await until(() => broker.runtime.database.relay.sent >= count, 'the backlog', { timeout: 600_000 });
    return rate(queue, count, performance.now() - since);
  });
}

/** From the answer to COMMIT until the handler begins, for one message at a time. */
function latency() {
  return withBroker({}, async (broker) => {
    const queue = peer.queueName();
    const times = [];
    let handled;
    await broker.subscribe(queue, () => handled.resolve(performance.now()));
    for (let index = 0; index < 100; index++) {
      handled = deferred();
      await client.transaction((outbox) => broker.publish(queue, BODY, { outbox }));
      const committed = performance.now();
      times.push((await handled.promise) - committed);
      await sleep(20 + Math.random() * 60);
    }
    return median(times);
  });
}

function idleQueries() {
  return withBroker({}, async () => {
    await sleep(500);
    let queries = 0;
    // Every query on the pool, and every transaction, takes a connection.
    client.root.on('acquire', () => queries++);
    await sleep(5000);
    return queries / 5;
  });
}

try {
  await direct(SHORT / 5);
  const rates = { direct: [], drain: [] };
  for (let round = 0; round < ROUNDS; round++) {
    rates.direct.push(await direct(SHORT));
    rates.drain.push(await drain(SHORT));
  }
  console.log(`RabbitMQ ${node.version}, ${dialect}, Node ${process.version}`, rates);
  const [directRate, shortRate] = [median(rates.direct), median(rates.drain)];
  const [commitToHandler, queries] = [await latency(), await idleQueries()];
  console.log({ commitToHandler, queries });
  const longRate = await drain(LONG);
  const row = (result, target, met) => ({ result: Number(result.toFixed(2)), target, met });
  const results = {
    [`Drain of ${SHORT} rows (${shortRate}/s), to direct (${directRate}/s)`]: row(
      shortRate / directRate,
      '>= 0.5',
      shortRate >= directRate / 2,
    ),
    [`Drain of ${LONG} rows (${longRate}/s), to that of ${SHORT}`]: row(
      longRate / shortRate,
      '>= 0.9',
      longRate >= shortRate * 0.9,
    ),
    'Median from commit to handler, ms': row(commitToHandler, '<= 25', commitToHandler <= 25),
    'Queries a second when idle': row(queries, '<= 1.2', queries <= 1.2),
  };
  console.table(results);
  process.exitCode = Object.values(results).every(({ met }) => met) ? 0 : 1;
} finally {
  await Promise.all([peer.close(), admin.end(), client.close()]);
  await Promise.all([node.close(), server.close()]);
}
