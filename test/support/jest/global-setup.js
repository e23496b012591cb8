import amqplib from 'amqplib';
import { rabbitInstalled, startRabbit } from '../rabbit-node.js';
import { installChosenRelease, releaseOf } from '../releases.js';

export default async function globalSetup() {
  await installChosenRelease();
  if (!process.env.TEST_AMQP_URL) {
    if (!rabbitInstalled()) {
      console.error(
        '\nNo RabbitMQ is installed and TEST_AMQP_URL is not set: tests that need one are SKIPPED.',
      );
      return;
    }
    globalThis.sharedRabbit = await startRabbit();
    process.env.TEST_AMQP_URL = globalThis.sharedRabbit.url;
  }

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
