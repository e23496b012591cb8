import Sequencer from '@jest/test-sequencer';

/** These files are short but run for minutes, so Jest's guess by size would start them last, with nothing beside them. */
const LONG_RUNNING = /\/test\/(chaos|model|database)\//;

export default class LongRunningFirst extends Sequencer {
  async sort(tests) {
    const sorted = await super.sort(tests);
    const isLong = ({ path }) => LONG_RUNNING.test(path);
    return [...sorted.filter(isLong), ...sorted.filter((test) => !isLong(test))];
  }
}
