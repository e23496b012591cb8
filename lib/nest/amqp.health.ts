import { Injectable } from '@nestjs/common';
import type { Health } from '../broker/health.js';
import type { BrokerChoice } from './amqp.options.js';
import { BrokerRegistry } from './broker.registry.js';

/** A health indicator for `@nestjs/terminus`. `AmqpModule` provides it. */
@Injectable()
export class AmqpHealthIndicator {
  readonly #brokers: BrokerRegistry;

  /** @internal */
  constructor(brokers: BrokerRegistry) {
    this.#brokers = brokers;
  }

  /** `broker.health()` under `key`, as `HealthCheckService.check` takes it. It asks the broker nothing. */
  check<Key extends string>(key: Key, { broker }: BrokerChoice = {}): Record<Key, Health> {
    return { [key]: this.#brokers.get(broker, 'AmqpHealthIndicator').health() } as Record<Key, Health>;
  }
}
