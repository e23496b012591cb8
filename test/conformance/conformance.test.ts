import { describe, it } from '@jest/globals';
import { amqplibClient, ourClient } from './drivers.js';
import { consuming } from './scenarios/consuming.js';
import { counting } from './scenarios/counting.js';
import { deadLettering } from './scenarios/dead-lettering.js';
import { publishing } from './scenarios/publishing.js';
import { queues } from './scenarios/queues.js';
import { quorum } from './scenarios/quorum.js';
import { refusals } from './scenarios/refusals.js';
import { routing } from './scenarios/routing.js';
import { singleActive } from './scenarios/single-active.js';
import { onStage } from './stage.js';
import { describeEachBroker } from './targets.js';

// A scenario cannot tell which broker or client it has. It knows only the version that the broker reports.
const topics = {
  routing,
  queues,
  consuming,
  publishing,
  deadLettering,
  quorum,
  counting,
  singleActive,
  refusals,
};

describeEachBroker((target) => {
  describe.each([
    ['our client', ourClient],
    ['amqplib', amqplibClient],
  ])('driven by %s', (_, driver) => {
    describe.each(Object.entries(topics))('%s', (_, scenarios) => {
      it.each(Object.entries(scenarios))('%s', (_, scenario) => onStage(driver, target, scenario));
    });
  });
});
