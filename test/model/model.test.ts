// MODEL_SEEDS=100 runs more seeds, and MODEL_ON_RABBITMQ=1 runs them on the release that TEST_RABBITMQ names.
import { afterEach, describe, expect, it } from '@jest/globals';
import { MemoryBroker } from '../../lib/memory/memory-broker.js';
import { useApps } from '../support/app.js';
import { describeRabbit } from '../support/index.js';
import { play, scenarioOf } from './model.js';

const { MODEL_SEEDS = '10', MODEL_ON_RABBITMQ } = process.env;
const TITLE = 'Any mix of options, disturbances and handlers';

function playSeeds(apps, first) {
  const seeds = Array.from({ length: Number(MODEL_SEEDS) }, (_, index) => first + index);
  it.each(seeds)('keeps the promise with seed %i', async (seed) => {
    const scenario = scenarioOf(seed);
    const { queue, route, keys, deduplicates, inPlace } = scenario;
    const options = { queue, route, keys, deduplicates, inPlace };
    expect({ options, violations: await play(scenario, apps) }).toEqual({ options, violations: [] });
  });
}

if (MODEL_ON_RABBITMQ) {
  describeRabbit(`${TITLE}, on RabbitMQ`, () => playSeeds(useApps(), 1));
} else {
  describe.each([
    ['4.0', 1],
    ['4.3', 1001],
  ])(`${TITLE}, in memory as %s`, (version, first) => {
    let memory, url;
    const apps = useApps(() => (url ??= (memory = new MemoryBroker({ version })).listen()));
    afterEach(async () => {
      await memory?.close();
      memory = url = undefined;
    });
    playSeeds({ ...apps, restart: () => memory.restart() }, first);
  });
}
