import { rabbitInstalled, startRabbit } from '../rabbit-node.js';

export default async function globalSetup() {
  if (process.env.TEST_AMQP_URL) return;
  if (!rabbitInstalled()) {
    console.error(
      '\nNo RabbitMQ is installed and TEST_AMQP_URL is not set: tests that need one are SKIPPED.',
    );
    return;
  }
  globalThis.sharedRabbit = await startRabbit();
  process.env.TEST_AMQP_URL = globalThis.sharedRabbit.url;
}
