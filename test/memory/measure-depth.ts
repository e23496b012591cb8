// Prints what each queue operation of MemoryBroker costs at two depths, client and frames included:
//   node --import ./scripts/register-typescript.js test/memory/measure-depth.ts
// A round times BATCH operations and then restores the depth. The depths take turns, so both see the same load
// and the same heap. A figure is the median round, with the mean (which includes rare slow rounds) in brackets.
import assert from 'node:assert/strict';
import { connect } from '../../lib/client/index.js';
import { MemoryBroker } from '../../lib/memory/memory-broker.js';

const DEPTHS = [1000, 1_000_000];
const BATCH = 500;
const ROUNDS = 40;
const WARM_UP = 5;
const BODY = Buffer.alloc(16);

const repeat = (count, act) => Promise.all(Array.from({ length: count }, (_, index) => act(index)));

async function timed(act) {
  const start = performance.now();
  await act();
  return ((performance.now() - start) * 1000) / BATCH;
}

async function fill(args, depth) {
  const memory = new MemoryBroker();
  const connection = await connect('amqp://memory.invalid', { transport: memory.transport });
  const channel = await connection.openChannel({ confirm: true });
  await channel.declareQueue('dead');
  const deadLetters = { 'x-dead-letter-exchange': '', 'x-dead-letter-routing-key': 'dead' };
  await channel.declareQueue('q', { arguments: { ...args(depth), ...deadLetters } });
  const queue = {
    memory,
    channel,
    depth,
    publish: () => repeat(BATCH, (index) => channel.publish('', 'q', BODY, { priority: index % 5 })),
    take: (options) => repeat(BATCH, () => channel.get('q', options)),
    /** Resolves when the broker has handled all that was sent. */
    count: async () => (await channel.declareQueue('q', { passive: true })).messageCount,
  };
  for (let filled = 0; filled < depth; filled += BATCH) await queue.publish();
  return queue;
}

/** Times one way of settling, newest delivery first, which is the harder order for a requeue. */
const settling = (how, requeue) => async (queue) => {
  const held = (await queue.take()).reverse();
  const cost = await timed(() => {
    for (const { deliveryTag } of held) queue.channel[how](deliveryTag, { requeue });
    return queue.count();
  });
  if (!requeue) await queue.publish();
  return cost;
};

const OPERATIONS = {
  async publish(queue) {
    await queue.take({ noAck: true });
    return timed(queue.publish);
  },
  async get(queue) {
    const cost = await timed(() => queue.take({ noAck: true }));
    await queue.publish();
    return cost;
  },
  async consume(queue) {
    const { channel } = queue;
    await channel.qos(BATCH);
    let [received, consuming] = [0];
    const cost = await timed(
      () =>
        new Promise((resolve) => (consuming = channel.consume('q', () => ++received === BATCH && resolve()))),
    );
    await channel.cancel(await consuming);
    channel.ack(0, { multiple: true });
    await queue.publish();
    return cost;
  },
  ack: settling('ack', false),
  requeue: settling('nack', true),
  'dead-letter': settling('reject', false),
};

const QUEUES = [
  ['classic', () => ({}), OPERATIONS],
  ['priorities, TTL', () => ({ 'x-max-priority': 4, 'x-message-ttl': 3_600_000 }), OPERATIONS],
  ['quorum', () => ({ 'x-queue-type': 'quorum', 'x-delivery-limit': 1000 }), OPERATIONS],
  ['full', (depth) => ({ 'x-max-length': depth }), { 'publish, drop head': (queue) => timed(queue.publish) }],
];

const median = (costs) => costs.toSorted((a, b) => a - b)[costs.length >> 1];
const mean = (costs) => costs.reduce((sum, cost) => sum + cost) / costs.length;
const row = (...cells) => console.log(`| ${cells.join(' | ')} |`);

row('Queue', 'Operation', ...DEPTHS.map((depth) => `µs at ${depth.toLocaleString('en')}`), 'Ratio');
row('---', '---', ...DEPTHS.map(() => '---'), '---');
for (const [kind, args, operations] of QUEUES) {
  const queues = [];
  for (const depth of DEPTHS) queues.push(await fill(args, depth));
  for (const [name, measure] of Object.entries(operations)) {
    const costs = queues.map(() => []);
    for (let round = -WARM_UP; round < ROUNDS; round++) {
      // Who goes first changes, so that a garbage collection in step with the rounds does not always hit one depth.
      const turns = [...queues.entries()];
      for (const [index, queue] of round % 2 ? turns.reverse() : turns) {
        const cost = await measure(queue);
        if (round >= 0) costs[index].push(cost);
        await queue.channel.purgeQueue('dead');
        assert.equal(await queue.count(), queue.depth);
      }
    }
    const cells = costs.map((each) => `${median(each).toFixed(1)} (${mean(each).toFixed(1)})`);
    const ratio = (average) => (average(costs.at(-1)) / average(costs[0])).toFixed(2);
    row(kind, name, ...cells, `${ratio(median)} (${ratio(mean)})`);
  }
  for (const { memory } of queues) await memory.close();
}
