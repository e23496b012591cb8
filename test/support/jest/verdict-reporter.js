import { relative } from 'node:path';
import { serversAllowed } from '../server-process.js';

const RULE = '='.repeat(100);
const HOW_TO_RUN = [
  'To run the tests that need RabbitMQ, do one of these, then `npm test` again:',
  '  - on Debian, set TEST_RABBITMQ=4.3 to have it installed; the tests start private nodes of their own',
  '  - set TEST_AMQP_URL to a broker that may be written to; tests that control a node stay skipped',
];

/** Ends the run with what was skipped and a plain count. With REQUIRE_RABBITMQ=1, a skip fails the run. */
export default class VerdictReporter {
  #config;
  #error;

  constructor(globalConfig) {
    this.#config = globalConfig;
  }

  onRunComplete(_contexts, results) {
    // Jest reports the tests that `-t` leaves out as skipped, too.
    const chosen = new RegExp(this.#config.testNamePattern ?? '', 'i');
    // The quick run skips the suites that need a server on purpose.
    const files = serversAllowed() ? results.testResults : [];
    const skipped = files.flatMap((file) => skippedSuites(file, chosen));
    const forbidden = skipped.length > 0 && process.env.REQUIRE_RABBITMQ === '1';
    this.#error = forbidden ? new Error('REQUIRE_RABBITMQ=1 allows no skipped test') : undefined;

    // Jest prints its own summary after every other reporter has finished.
    const print = () => this.#print(results, skipped, forbidden);
    if (this.#config.watch || this.#config.watchAll) setImmediate(print);
    else process.once('exit', print);
  }

  #print(results, skipped, forbidden) {
    const skips = skipped.reduce((sum, suite) => sum + suite.count, 0);
    if (skips > 0) {
      const list = skipped.map(
        ({ file, title, count }) => `  ${relative(this.#config.rootDir, file)}: ${title} (${count})`,
      );
      const verdict = forbidden ? [`FAILED: ${this.#error.message}.`] : [];
      console.error(
        ['', RULE, `SKIPPED TESTS: ${skips}`, ...list, '', ...HOW_TO_RUN, ...verdict, RULE].join('\n'),
      );
    }

    // A file that does not load has no failed test, but must not read as "0 failed".
    const failed = results.numFailedTests + results.numRuntimeErrorTestSuites + (forbidden ? skips : 0);
    const output = this.#config.json ? process.stderr : process.stdout;
    output.write(`${results.numPassedTests} passed, ${failed} failed\n`);
  }

  getLastError() {
    return this.#error;
  }
}

function skippedSuites({ testFilePath, testResults }, chosen) {
  const counts = new Map();
  for (const test of testResults) {
    if (test.status === 'passed' || test.status === 'failed' || !chosen.test(test.fullName)) continue;
    const title = test.ancestorTitles.join(' > ') || test.title;
    counts.set(title, (counts.get(title) ?? 0) + 1);
  }
  return [...counts].map(([title, count]) => ({ file: testFilePath, title, count }));
}
