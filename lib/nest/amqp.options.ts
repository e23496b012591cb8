import type { Type } from '@nestjs/common';
import * as v from 'valibot';
import { callback, optionsObject } from '../client/check-options.js';
import type { BrokerOptions, RoutingOptions } from '../config/broker-options.js';
import { brokerEntries, routingEntries } from '../config/schemas.js';

/** A kind of global enhancer, or the class of one. */
export type GlobalEnhancer = 'guards' | 'interceptors' | 'filters' | Type;

/** What `AmqpModule.forRoot` takes, and what the factory of `forRootAsync` returns. */
export interface AmqpModuleOptions extends BrokerOptions {
  /** The global guards, interceptors and filters that also run for messages. Global pipes always do. @default none */
  globalEnhancers?: readonly GlobalEnhancer[];
  /** Report spans and metrics to OpenTelemetry. It needs the package `@opentelemetry/api`. @default false */
  telemetry?: boolean;
}

/** Chooses among several brokers. */
export interface BrokerChoice {
  /** The `name` that was given to `forRoot`. @default the broker without one */
  broker?: string;
}

/** What `AmqpModule.forFeature` takes. */
export interface AmqpFeatureOptions extends RoutingOptions, BrokerChoice {}

export const moduleSchema = optionsObject({
  ...brokerEntries,
  name: v.never('!belongs next to useFactory, not in what it returns.'),
  telemetry: v.boolean(),
  globalEnhancers: v.array(
    v.union(
      [v.picklist(['guards', 'interceptors', 'filters']), callback],
      "'guards', 'interceptors', 'filters' or a class",
    ),
  ),
});

export const featureSchema = optionsObject({ ...routingEntries, broker: v.string() });
