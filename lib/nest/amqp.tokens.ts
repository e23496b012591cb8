import { Inject, type InjectionToken } from '@nestjs/common';
import { Broker } from '../broker/broker.js';
import type { AmqpModuleOptions } from './amqp.options.js';

/** The injection token of a named broker, or without a name that of the default one. */
export function getBrokerToken(name?: string): InjectionToken {
  return name === undefined ? Broker : `AmqpBroker:${name}`;
}

/** Injects the broker that `forRoot({ name })` has made. The default one needs no decorator. */
export function InjectBroker(name?: string): PropertyDecorator & ParameterDecorator {
  return Inject(getBrokerToken(name));
}

/** One provider for all brokers of an app, which the test kit replaces. */
export const BROKER_HOOKS = 'AmqpBrokerHooks';

export interface BrokerHooks {
  configure?(options: AmqpModuleOptions, name: string | undefined): AmqpModuleOptions;
  created?(broker: Broker, name: string | undefined): void;
  /** Runs when every broker has closed. */
  closed?(): unknown;
}
