// node --import ./scripts/register-typescript.js test/queues/measure-speed.ts [COUNT] [ROUNDS]
// Replays and parks persistent messages of 256 bytes, beside amqplib moving the same messages between the same queues.
import assert from 'node:assert/strict';
import { NestFactory } from '@nestjs/core';
import amqplib from 'amqplib';
import { AmqpModule, Broker, PermanentError } from 'nestjs-amqp-broker';
import { connectPeer } from '../support/peer.js';
import { startRabbit } from '../support/rabbit-node.js';
import { deferred, until } from '../support/wait.js';
import { fill, parkedHeaders, range, withErrorQueue } from './setup.js';

// The loader turns them on, and they would double the cost of an error's stack.
process.setSourceMapsEnabled(false);

const IN_FLIGHT = 500;
/** As long as a real one, so that both sides write copies of one size. */
const STACK = 'at handler\n'.repeat(90);
const count = Number(process.argv[2] ?? 20_000);
const rounds = Number(process.argv[3] ?? 3);
const node = process.env.TEST_AMQP_URL ? undefined : await startRabbit();
const url = node?.url ?? process.env.TEST_AMQP_URL;
const witness = await connectPeer(url);
const [reader, writer] = await Promise.all([0, 1].map(() => amqplib.connect(url, { noDelay: true })));
const app = await NestFactory.createApplicationContext(
  { module: class AppModule {}, imports: [AmqpModule.forRoot({ url })] },
  { logger: false },
);
const broker = app.get(Broker);

/** Acks each message when its copy is confirmed. The copy gets the headers that `headersOf` gives. */
async function moveWithAmqplib(from, to, headersOf) {
  const [source, target] = [await reader.createChannel(), await writer.createConfirmChannel()];
  const done = deferred();
  let moved = 0;
  await source.prefetch(IN_FLIGHT);
  await source.consume(from, (message) => {
    const options = { ...message.properties, headers: headersOf(message), mandatory: true };
    target.sendToQueue(to, message.content, options, (error) => {
      if (error) return done.reject(error);
      source.ack(message);
      if (++moved === count) done.resolve();
    });
  });
  await done.promise;
  return async () => {
    await source.cancel((await source.consume(from, () => {})).consumerTag);
    await Promise.all([source.close(), target.close()]);
  };
}

/** Each resolves when every copy is confirmed, with a function that clears up, if it needs one. */
const CASES = {
  replay: {
    amqplib: (queue) => moveWithAmqplib(`${queue}.error`, queue, ({ properties }) => properties.headers),
    ours: async (queue) => assert.equal(await broker.queue(queue).errors.replay(), count),
  },
  park: {
    amqplib: (queue) =>
      moveWithAmqplib(queue, `${queue}.error`, () => parkedHeaders(queue, { 'error-stack': STACK })),
    async ours(queue) {
      const fail = () => {
        throw new PermanentError('It failed');
      };
      const subscription = await broker.subscribe(queue, fail, { prefetch: IN_FLIGHT });
      await until(() => subscription.counts.parked === count, 'all to be parked', { interval: 5 });
      return () => subscription.stop();
    },
  },
};

async function perSecond(name, contender, type) {
  const queue = await withErrorQueue(witness, type);
  const [from, to] = name === 'replay' ? [`${queue}.error`, queue] : [queue, `${queue}.error`];
  const headers = name === 'replay' ? parkedHeaders(queue) : {};
  for (let start = 0; start < count; start += 2000) {
    const bodies = range(Math.min(2000, count - start), start).map((id) => String(id).padEnd(254));
    await fill(witness, from, bodies, () => ({ persistent: true, headers }));
  }
  const since = performance.now();
  const clearUp = await CASES[name][contender](queue);
  const seconds = (performance.now() - since) / 1000;
  await clearUp?.();
  await until(async () => (await witness.depth(to)) === count, `${count} messages in ${to}`);
  if (contender === 'ours') assert.equal(await witness.depth(from), 0);
  for (const used of [from, to]) await witness.channel.deleteQueue(used);
  return count / seconds;
}

const median = (values) => values.toSorted((a, b) => a - b)[values.length >> 1];

try {
  for (const type of ['quorum', 'classic']) {
    for (const name of Object.keys(CASES)) {
      const rates = { amqplib: [], ours: [] };
      for (const round of range(rounds)) {
        const order = round % 2 ? ['ours', 'amqplib'] : ['amqplib', 'ours'];
        for (const contender of order) rates[contender].push(await perSecond(name, contender, type));
      }
      const [ours, theirs] = [median(rates.ours), median(rates.amqplib)];
      console.log(
        `${name}, ${type}: ${ours.toFixed(0)}/s, amqplib ${theirs.toFixed(0)}/s, ${(ours / theirs).toFixed(2)}×`,
      );
    }
  }
} finally {
  await app.close();
  await Promise.all([reader.close(), writer.close(), witness.close()]);
  await node?.close();
}
