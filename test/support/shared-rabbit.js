// The node that all suites share. Jest's main process owns it, and boots it when the first suite asks.
import { once } from 'node:events';
import { connect, createServer } from 'node:net';
import { json } from 'node:stream/consumers';
import { LOOPBACK } from './ports.js';
import { startRabbit } from './rabbit-node.js';
import { findRabbit, installChosenRelease, releaseOf } from './releases.js';
import { serversAllowed } from './server-process.js';

/** Whether this run has a shared broker, or can boot one. */
export function hasSharedRabbit() {
  return serversAllowed() && Boolean(process.env.TEST_AMQP_URL || process.env.TEST_SHARED_RABBIT_PORT);
}

/** For a suite: has the node booted if need be, and puts its URL in TEST_AMQP_URL. */
export async function needSharedRabbit() {
  if (process.env.TEST_AMQP_URL) return;
  const { url, failure } = await json(connect(Number(process.env.TEST_SHARED_RABBIT_PORT), LOOPBACK));
  if (failure) throw new Error(`The shared RabbitMQ did not start: ${failure}`);
  process.env.TEST_AMQP_URL = url;
}

/** For the main process. Resolves with a function that ends the offer and the node, if there is anything to end. */
export async function offerSharedRabbit() {
  await installChosenRelease();
  if (process.env.TEST_AMQP_URL) return checkGivenBroker();
  const installed = findRabbit();
  if (!installed) {
    console.error(
      '\nNo RabbitMQ is installed and TEST_AMQP_URL is not set: tests that need one are SKIPPED.',
    );
    return undefined;
  }

  let booting;
  const server = createServer(async (socket) => {
    // A worker that has ended no longer needs its answer.
    socket.on('error', () => {});
    booting ??= boot();
    const { node, failure } = await booting;
    socket.end(JSON.stringify({ url: node?.url, failure }));
  });
  await once(server.listen(0, LOOPBACK), 'listening');
  process.env.TEST_SHARED_RABBIT_PORT = String(server.address().port);
  if (installed.release) process.env.TEST_AMQP_RELEASE = installed.release;

  return async () => {
    server.close();
    await (await booting)?.node?.close();
  };
}

async function boot() {
  try {
    const node = await startRabbit();
    console.error(`\nTesting on RabbitMQ ${node.version}.`);
    return { node };
  } catch (error) {
    return { failure: error.message };
  }
}

async function checkGivenBroker() {
  const { default: amqplib } = await import('amqplib');
  const connection = await amqplib.connect(process.env.TEST_AMQP_URL);
  const { product, version } = connection.connection.serverProperties;
  await connection.close();
  const chosen = process.env.TEST_RABBITMQ;
  if (chosen && chosen !== releaseOf(version)) {
    throw new Error(`TEST_RABBITMQ is ${chosen}, but TEST_AMQP_URL leads to ${product} ${version}`);
  }
  process.env.TEST_AMQP_RELEASE = releaseOf(version);
  console.error(`\nTesting on ${product} ${version}.`);
}
