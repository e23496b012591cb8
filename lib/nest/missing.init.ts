import { clearTimeout, setTimeout } from 'node:timers';
import type { ModulesContainer } from '@nestjs/core';
import { ignore } from '../common/thrown.js';
import type { AmqpExplorer } from './amqp.explorer.js';
import { HostApp } from './app.link.js';
import type { BrokerRegistry } from './broker.registry.js';
import { SUBSCRIBE_METADATA, type SubscribeMetadata } from './subscribe.decorator.js';

const INIT_EXPECTED_WITHIN = 5000;

/**
 * Warns of handlers that still wait for the app's start, unless the function that is returned is called in time.
 * `startAllMicroservices()` runs no lifecycle hook, so a worker that calls nothing else never consumes.
 */
export function expectInit(
  modules: ModulesContainer,
  registry: BrokerRegistry,
  explorer: AmqpExplorer,
): () => void {
  // A unit test compiles its module, and needs no start.
  if (new HostApp(modules).isTestingModule) return ignore;
  const timer = setTimeout(() => {
    try {
      warn(registry, explorer);
    } catch {
      // An app whose creation has failed may be in any state, and a warning must not end the process.
    }
  }, INIT_EXPECTED_WITHIN).unref();
  return () => clearTimeout(timer);
}

function warn({ brokers }: BrokerRegistry, explorer: AmqpExplorer): void {
  const handlers = explorer.find<SubscribeMetadata>(SUBSCRIBE_METADATA);
  for (const [name, { runtime }] of brokers) {
    const own = handlers.find(({ options }) => options.broker === name);
    if (!own || !runtime.settings.consume) continue;
    runtime.log.warn(
      `The app has not been initialised ${INIT_EXPECTED_WITHIN} ms after it was created, so ${own.label} and its other handlers ` +
        'get no messages yet. Call app.listen(), or app.init() in a worker: startAllMicroservices() is not enough.',
    );
  }
}
