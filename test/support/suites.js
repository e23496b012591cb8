import { describe } from '@jest/globals';
import { rabbitInstalled } from './rabbit-node.js';

/** `describe` for suites that use the broker at `rabbitUrl()`; skipped when there is none. */
export const describeRabbit = process.env.TEST_AMQP_URL ? describe : describe.skip;

/** `describe` for suites that call `startRabbit` or `startCluster`; skipped when RabbitMQ is not installed. */
export const describePrivateRabbit = rabbitInstalled() ? describe : describe.skip;

/** The broker that all suites share. Call it in a test or a hook: Jest runs the body of a skipped suite too. */
export function rabbitUrl() {
  const url = process.env.TEST_AMQP_URL;
  if (!url)
    throw new Error('No broker: call rabbitUrl() only in the tests and hooks of a describeRabbit suite');
  return url;
}
