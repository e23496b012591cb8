import { readFileSync } from 'node:fs';
import Sequencer from '@jest/test-sequencer';

/** These files are short but run for minutes, so Jest's guess by size would start them last, with nothing beside them. */
const LONG_RUNNING = /\/test\/(chaos|model|database)\//;

/** A use of `describeRabbit`, or of a function like it, that puts `@broker` in a title. */
const BROKER_SUITE = /\bdescribe[A-Z]\w*\b(?!\.anyRelease)|@broker/;

function mayHaveBrokerSuite({ path }) {
  return BROKER_SUITE.test(readFileSync(path, 'utf8').replace(/^import [^;]*;/gm, ''));
}

export default class LongRunningFirst extends Sequencer {
  #onlyBrokerSuites;

  constructor(options) {
    super(options);
    this.#onlyBrokerSuites = options.globalConfig.testNamePattern === '@broker';
  }

  async sort(tests) {
    // Loading a file takes seconds, also if all of its tests are then left out.
    const sorted = await super.sort(this.#onlyBrokerSuites ? tests.filter(mayHaveBrokerSuite) : tests);
    const isLong = ({ path }) => LONG_RUNNING.test(path);
    return [...sorted.filter(isLong), ...sorted.filter((test) => !isLong(test))];
  }
}
