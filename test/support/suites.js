import { beforeAll, describe } from '@jest/globals';
import { rabbitInstalled } from './rabbit-node.js';
import { hasSharedRabbit, needSharedRabbit } from './shared-rabbit.js';

/**
 * Puts `@broker` in the titles, by which `npm run test:broker` picks what to run again on another release.
 * `.anyRelease` leaves it out, for a suite that needs a broker but does not depend on which.
 */
function describeIf(available, prepare) {
  const base = available ? describe : describe.skip;
  const titled = (define, mark) => (title, suite) =>
    define(`${title}${mark}`, (...row) => {
      // Jest runs this hook only if it runs one of the suite's tests.
      if (prepare) beforeAll(prepare);
      suite(...row);
    });
  return Object.assign(titled(base, ' @broker'), {
    each: (table) => titled(base.each(table), ' @broker'),
    anyRelease: titled(base, ''),
  });
}

/** `describe` for suites that use the broker at `rabbitUrl()`; skipped when there is none. */
export const describeRabbit = describeIf(hasSharedRabbit(), needSharedRabbit);

/** `describe` for suites that call `startRabbit` or `startCluster`; skipped when RabbitMQ is not installed. */
export const describePrivateRabbit = describeIf(rabbitInstalled());

/** The broker that all suites share. Call it in a test or a hook: Jest runs the body of a skipped suite too. */
export function rabbitUrl() {
  const url = hasSharedRabbit() && process.env.TEST_AMQP_URL;
  if (!url)
    throw new Error('No broker: call rabbitUrl() only in the tests and hooks of a describeRabbit suite');
  return url;
}
