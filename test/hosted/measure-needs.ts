// node --import ./scripts/register-typescript.js test/hosted/measure-needs.ts
// Counts the connections, channels and queues that one instance uses, from the frames that it exchanges with RabbitMQ.
import { NestFactory } from '@nestjs/core';
import { AmqpModule, Broker, Respond, Subscribe } from 'nestjs-amqp-broker';
import { uniqueName } from '../support/names.js';
import { connectPeer } from '../support/peer.js';
import { startRabbit } from '../support/rabbit-node.js';
import { until } from '../support/wait.js';

const node = process.env.TEST_AMQP_URL ? undefined : await startRabbit();
const url = node?.url ?? process.env.TEST_AMQP_URL;
const range = (length) => Array.from({ length }, (_, index) => index);

function provider(decorator, handle) {
  class Provider {}
  const descriptor = { value: handle, configurable: true, writable: true };
  Object.defineProperty(Provider.prototype, 'handle', descriptor);
  decorator(Provider.prototype, 'handle', descriptor);
  return Provider;
}

/** All `count` queues fail at the same moment, while the app publishes and does `more`. */
async function measure(count, what, more = async (_broker, _echo) => {}) {
  const witness = await connectPeer(url);
  const used = { connections: 0, channels: 0, queues: new Set() };
  let open = 0;
  const onFrame = (_direction, { name, fields }) => {
    if (name === 'connection.open') used.connections++;
    if (name === 'channel.open') used.channels = Math.max(used.channels, ++open);
    if (name === 'channel.close-ok') open--;
    if (name === 'queue.declare-ok') used.queues.add(fields.queue);
  };
  const [queues, echo] = [range(count).map(() => uniqueName('jobs')), uniqueName('echo')];
  const providers = queues.map((queue) => provider(Subscribe(queue), () => Promise.reject(new Error('bad'))));
  if (what === 'requests') providers.push(provider(Respond(echo), (body) => body));
  // The default schedule, a hundred times as fast.
  const defaults = { incoming: { retry: { delay: 10 } } };
  const imports = [AmqpModule.forRoot({ url, defaults, logger: false, connection: { onFrame } })];
  const app = await NestFactory.createApplicationContext(
    { module: class {}, imports, providers },
    { logger: false },
  );
  const broker = app.get(Broker);

  await Promise.all([...queues.map((queue) => broker.publish(queue, 1)), more(broker, echo)]);
  const allParked = () => queues.every((queue) => broker.subscription(queue).counts.parked > 0);
  await until(allParked, 'a parked message of each queue', { timeout: 300_000 });

  console.log(`${providers.length} consumed, ${what}:`, { ...used, queues: used.queues.size });
  await app.close();
  witness.trackQueues(...used.queues);
  await witness.close();
}

const requestAndCommit = (broker, echo) =>
  Promise.all(
    range(4).flatMap((n) => [broker.request(echo, n), broker.transaction(() => broker.publish(echo, n))]),
  );

for (const count of [1, 4, 8, 20]) await measure(count, 'failures');
await measure(3, 'requests', requestAndCommit);
await node?.close();
