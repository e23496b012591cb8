import { describe } from '@jest/globals';
import { rabbitInstalled } from './rabbit-node.js';

/**
 * Puts `@broker` in the titles, by which `npm run test:broker` picks what to run again on another release.
 * `.anyRelease` leaves it out, for a suite that needs a broker but does not depend on which.
 */
function describeIf(available) {
  const base = available ? describe : describe.skip;
  const marked = (define) => (title, suite) => define(`${title} @broker`, suite);
  return Object.assign(marked(base), { each: (table) => marked(base.each(table)), anyRelease: base });
}

/** `describe` for suites that use the broker at `rabbitUrl()`; skipped when there is none. */
export const describeRabbit = describeIf(process.env.TEST_AMQP_URL);

/** `describe` for suites that call `startRabbit` or `startCluster`; skipped when RabbitMQ is not installed. */
export const describePrivateRabbit = describeIf(rabbitInstalled());

/** The broker that all suites share. Call it in a test or a hook: Jest runs the body of a skipped suite too. */
export function rabbitUrl() {
  const url = process.env.TEST_AMQP_URL;
  if (!url)
    throw new Error('No broker: call rabbitUrl() only in the tests and hooks of a describeRabbit suite');
  return url;
}
