import { Inject, Logger, Optional, type InjectionToken } from '@nestjs/common';
import { ModulesContainer } from '@nestjs/core';
import type { Broker } from '../broker/broker.js';
import { BROKER_HOOKS, getBrokerToken } from './amqp.tokens.js';

/** Finds a broker by its name. */
export interface BrokerLookup {
  get(name: string | undefined): Broker | undefined;
}

/** The token of an app's `BrokerLookup`, and the property through which an instance reaches it. */
export const BROKERS = Symbol('AmqpBrokers');

/**
 * Has `listener` called whenever Nest creates an instance of the class, also in an app without `AmqpModule`.
 * It adds no dependency that could be missing, and no property to the instance.
 */
export function onCreated(
  prototype: object,
  key: symbol,
  listener: (app: HostApp, instance: object) => void,
): void {
  if (key in prototype) return;
  Inject(ModulesContainer)(prototype, key);
  Optional()(prototype, key);
  Object.defineProperty(prototype, key, {
    set(this: object, modules: unknown) {
      // Tools that mock every dependency assign something else.
      if (modules instanceof ModulesContainer) listener(new HostApp(modules), this);
    },
  });
}

export function giveBrokers(instance: object, brokers: BrokerLookup): void {
  Reflect.defineProperty(instance, BROKERS, { value: brokers, enumerable: false, writable: true });
}

/** The app around a class with this library's decorators. */
export class HostApp implements BrokerLookup {
  private registry: BrokerLookup | undefined;

  constructor(readonly modules: ModulesContainer) {}

  /** Without `AmqpModule`, whatever is provided under the broker's token. */
  get(name: string | undefined): Broker | undefined {
    this.registry ??= this.provider(BROKERS)?.instance as BrokerLookup | undefined;
    if (this.registry) return this.registry.get(name);
    return this.provider(getBrokerToken(name))?.instance as Broker | undefined;
  }

  has(name: string | undefined): boolean {
    return this.provider(getBrokerToken(name)) !== undefined;
  }

  /** Why the decorators have no `AmqpModule` to serve them. Undefined if they have, or if this is a unit test. */
  get problem(): string | undefined {
    if (this.provider(BROKERS)) return undefined;
    // That token is a string, which every copy of the package shares.
    if (this.provider(BROKER_HOOKS)) {
      return (
        'it comes from a second copy of nestjs-amqp-broker, whose tokens and error classes the app does not know. ' +
        'Install one version (npm ls nestjs-amqp-broker), and load it from one module format or with a newer Node.js.'
      );
    }
    if (this.isTestingModule) return undefined;
    return 'this app has no broker. Import AmqpModule.forRoot() in its root module.';
  }

  get isTestingModule(): boolean {
    return Array.from(this.modules.values()).some(({ name }) => name === 'RootTestModule');
  }

  private provider(token: InjectionToken): { instance: unknown } | undefined {
    for (const { providers } of this.modules.values()) {
      const found = providers.get(token);
      if (found) return found;
    }
    return undefined;
  }
}

const HANDLERS = Symbol('AmqpHandlers');

/** Nothing else of this library runs in an app that has forgotten `forRoot`. */
export function warnIfUnserved(prototype: object): void {
  const checked = new WeakSet<ModulesContainer>();
  onCreated(prototype, HANDLERS, (app, instance) => {
    if (checked.has(app.modules)) return;
    checked.add(app.modules);
    const { problem } = app;
    if (problem)
      new Logger('Amqp').warn(`${instance.constructor.name} has @Subscribe or @Respond, but ${problem}`);
  });
}
