import { Inject } from '@nestjs/common';
import type { Broker } from '../broker/broker.js';
import { tapResult } from '../common/results.js';
import type { OutgoingOptions } from '../config/route-options.js';
import { ConfigError } from '../protocol/errors.js';
import type { BrokerChoice } from './amqp.options.js';
import { appendMetadata } from './subscribe.decorator.js';

/** What `@Publish` takes. Any option but `broker` defines the route. */
export interface PublishRouteOptions<T = unknown> extends OutgoingOptions<T>, BrokerChoice {}

export interface PublishMetadata {
  method: string | symbol;
  route: string;
  options: PublishRouteOptions;
}

export type Method = (this: unknown, ...args: unknown[]) => unknown;

/** Finds a broker by its name. */
export interface BrokerLookup {
  get(name: string | undefined): Broker;
}

export const PUBLISH_METADATA = 'amqp:publish';
/** The token, and the property through which an instance reaches its own app's brokers. */
export const BROKERS = Symbol('AmqpBrokers');
const WRAPPED = Symbol('wrapped');

interface Publishing {
  wrapper: Method;
  /** The method under every `@Publish`. */
  method: Method;
  targets: readonly PublishMetadata[];
}

type Wrapper = Method & { [WRAPPED]?: Publishing };

/** What `@Publish` has made of a method. Another decorator's Proxy shows the mark too, and must not be skipped. */
export function publishingOf(method: Method): Publishing | undefined {
  const publishing = (method as Wrapper)[WRAPPED];
  return publishing?.wrapper === method ? publishing : undefined;
}

/** One function for each route that `value` is to go to. */
export function publishesOf(
  brokers: BrokerLookup,
  targets: readonly PublishMetadata[],
  value: unknown,
): (() => Promise<unknown>)[] {
  if (value === undefined) return [];
  return targets.map(
    ({ route, options }) =>
      () =>
        brokers.get(options.broker).publish(route, value),
  );
}

/**
 * Publishes what this method returns, unless that is `undefined`. The method then returns a promise that
 * resolves when the broker has the message. Of an Observable, generator or async iterable, each value is published as it
 * is read. On a handler, the incoming message is acked only after that.
 */
export function Publish<T = unknown>(route: string, options: PublishRouteOptions<T> = {}): MethodDecorator {
  return (prototype, name, descriptor) => {
    const entry: PublishMetadata = { method: name, route, options };
    appendMetadata(PUBLISH_METADATA, prototype, entry);
    Inject(BROKERS)(prototype, BROKERS);
    const decorated = descriptor.value as Method;
    const { method = decorated, targets: below = [] } = publishingOf(decorated) ?? {};
    const targets = [entry, ...below];
    const wrapper: Wrapper = function (...args) {
      const brokers = (this as { [BROKERS]?: BrokerLookup } | undefined)?.[BROKERS];
      if (!brokers) throw outsideNest(`${prototype.constructor.name}.${String(name)}`);
      return tapResult(method.apply(this, args), (value) =>
        Promise.all(publishesOf(brokers, targets, value).map((publish) => publish())),
      );
    };
    wrapper[WRAPPED] = { wrapper, method, targets };
    Object.defineProperty(wrapper, 'name', { value: decorated.name });
    // Decorators that ran before this one, such as @UseGuards, wrote on the function that it replaces.
    for (const key of Reflect.getOwnMetadataKeys(decorated)) {
      Reflect.defineMetadata(key, Reflect.getOwnMetadata(key, decorated), wrapper);
    }
    (descriptor as PropertyDescriptor).value = wrapper;
  };
}

function outsideNest(label: string): ConfigError {
  return new ConfigError(
    `${label} has @Publish, but this instance is not a provider of an app with AmqpModule, so it has no broker. ` +
      'Get it from Nest; in a test, use nestjs-amqp-broker/testing.',
  );
}
