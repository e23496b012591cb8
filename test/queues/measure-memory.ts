// node --expose-gc --import ./scripts/register-typescript.js test/queues/measure-memory.ts [COUNT] [TYPE]
// Goes through an error queue of 1 KiB messages, replays it, and prints the time and the growth of live memory.
import { NestFactory } from '@nestjs/core';
import { AmqpModule, Broker } from 'nestjs-amqp-broker';
import { connectPeer } from '../support/peer.js';
import { startRabbit } from '../support/rabbit-node.js';
import { fill, parkedHeaders, range, withErrorQueue } from './setup.js';

const count = Number(process.argv[2] ?? 100_000);
const node = await startRabbit();
const witness = await connectPeer(node.url);
const app = await NestFactory.createApplicationContext(
  { module: class AppModule {}, imports: [AmqpModule.forRoot({ url: node.url })] },
  { logger: false },
);

function liveBytes() {
  globalThis.gc();
  const { heapUsed, arrayBuffers } = process.memoryUsage();
  return heapUsed + arrayBuffers;
}

async function measure(label, work) {
  const [before, since] = [liveBytes(), performance.now()];
  let [seen, peak] = [0, before];
  await work(() => {
    if (++seen % 5000 === 0) peak = Math.max(peak, liveBytes());
    return true;
  });
  const [seconds, mebibytes] = [(performance.now() - since) / 1000, (peak - before) / 2 ** 20];
  console.log(`${label}: ${seen} messages, ${seconds.toFixed(0)} s, +${mebibytes.toFixed(1)} MiB`);
}

try {
  for (const type of process.argv[3] ? [process.argv[3]] : ['classic', 'quorum']) {
    const queue = await withErrorQueue(witness, type);
    const { errors } = app.get(Broker).queue(queue);
    for (let start = 0; start < count; start += 1000) {
      const bodies = range(Math.min(1000, count - start), start).map((id) => String(id).padEnd(1022));
      await fill(witness, errors.name, bodies, () => ({ persistent: true, headers: parkedHeaders(queue) }));
    }
    await measure(`${type}, iterate`, async (see) => {
      for await (const _ of errors) see();
    });
    let [next, misplaced] = [0, 0];
    await measure(`${type}, replay`, (see) =>
      errors.replay(({ body }) => ((misplaced += Number(Number(body) !== next++)), see())),
    );
    console.log(
      `  ${await witness.depth(queue)} arrived, ${await errors.size()} left, ${misplaced} out of order`,
    );
  }
} finally {
  await app.close();
  await witness.close();
  await node.close();
}
