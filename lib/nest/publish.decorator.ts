import { tapResult } from '../common/results.js';
import type { OutgoingOptions, PublishOptions } from '../config/route-options.js';
import type { ResultPublish } from '../consuming/delivery/publish-result.js';
import { ConfigError } from '../protocol/errors.js';
import type { BrokerChoice } from './amqp.options.js';
import { BROKERS, giveBrokers, onCreated, type BrokerLookup, type HostApp } from './app.link.js';
import { appendMetadata } from './subscribe.decorator.js';

/** What `@Publish` takes. Any option but `broker` defines the route. */
export interface PublishRouteOptions<T = unknown> extends OutgoingOptions<T>, BrokerChoice {}

export interface PublishMetadata {
  method: string | symbol;
  route: string;
  options: PublishRouteOptions;
}

export type Method = (this: unknown, ...args: unknown[]) => unknown;

export const PUBLISH_METADATA = 'amqp:publish';
const PUBLISHERS = Symbol('AmqpPublishers');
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

/** One function for each route that `value` is to go to. Only a unit test can be without the broker. */
export function publishesOf(
  brokers: BrokerLookup,
  targets: readonly PublishMetadata[],
  value: unknown,
  call?: PublishOptions,
): ResultPublish[] {
  if (value === undefined) return [];
  return targets.map(({ route, options }) => (messageId) => {
    const own = messageId === undefined ? call : { ...call, messageId };
    // A mock of the broker would record an `undefined` as a third argument.
    const rest: [PublishOptions?] = own ? [own] : [];
    return brokers.get(options.broker)?.publish(route, value, ...rest) ?? Promise.resolve();
  });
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
    const label = `${prototype.constructor.name}.${String(name)}`;
    const decorated = (descriptor as PropertyDescriptor | undefined)?.value as Method | undefined;
    if (typeof decorated !== 'function') {
      throw new ConfigError(`${label} has @Publish, but is no method. Write it as ${String(name)}() { … }.`);
    }
    onCreated(prototype, PUBLISHERS, link);
    const { method = decorated, targets: below = [] } = publishingOf(decorated) ?? {};
    const targets = [entry, ...below];
    const wrapper: Wrapper = function (...args) {
      const brokers = (this as { [BROKERS]?: BrokerLookup } | undefined)?.[BROKERS];
      if (!brokers) throw outsideNest(label);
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

/** An app that would have nowhere to publish must not start. */
function link(app: HostApp, instance: object): void {
  giveBrokers(instance, app);
  const { problem } = app;
  if (!problem) return;
  const entries = Reflect.getMetadata(PUBLISH_METADATA, instance) as PublishMetadata[];
  if (entries.every(({ options }) => app.has(options.broker))) return;
  throw new ConfigError(`${instance.constructor.name} has @Publish, but ${problem}`);
}

function outsideNest(label: string): ConfigError {
  return new ConfigError(
    `${label} has @Publish, but this instance is not a provider of an app with AmqpModule, so it has no broker. ` +
      'Get it from Nest; in a test, from Test.createTestingModule.',
  );
}
