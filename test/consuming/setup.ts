import { afterEach, describe } from '@jest/globals';
import { MemoryBroker } from '../../lib/memory/memory-broker.js';
import { useApps } from '../support/app.js';
import { describeRabbit } from '../support/index.js';

export { bodiesOf, counted, NEVER, range, sorted, useStage } from '../support/stage.js';

/** Runs a suite on RabbitMQ, and in memory as each release, since they count returns differently. */
export function describeReleases(name, suite) {
  describeRabbit(`${name}, on RabbitMQ`, () => suite(useApps()));
  describe.each(['3.10', '4.0', '4.3'])(`${name}, in memory as %s`, (version) => {
    let memory, url;
    const apps = useApps(() => (url ??= (memory = new MemoryBroker({ version })).listen()));
    suite(apps);
    afterEach(async () => {
      await memory?.close();
      memory = url = undefined;
    });
  });
}

/** A handler whose calls last until `finish()` or their abort, and after `open()` end at once. */
export function stepwise() {
  const started = [];
  const handled = [];
  const waiting = [];
  let isOpen = false;
  return {
    started,
    handled,
    async handler(body, { signal }) {
      started.push(body);
      if (!isOpen) {
        await new Promise((resolve) => {
          waiting.push(resolve);
          signal.addEventListener('abort', resolve);
        });
      }
      if (!signal.aborted) handled.push(body);
    },
    /** Ends the calls that are running. */
    finish() {
      for (const resolve of waiting.splice(0)) resolve();
    },
    open() {
      isOpen = true;
      this.finish();
    },
  };
}
