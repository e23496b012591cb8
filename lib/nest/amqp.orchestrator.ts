import { Injectable } from '@nestjs/common';
import { ModulesContainer } from '@nestjs/core';
import type { Runtime } from '../broker/runtime.js';
import { checkOptions } from '../client/check-options.js';
import { ClosedError } from '../client/errors.js';
import { ignore, reasonOf } from '../common/thrown.js';
import type { IncomingOptions } from '../config/route-options.js';
import { outgoingSchema } from '../config/schemas.js';
import type { Handler } from '../consuming/plan.js';
import { ConfigError } from '../protocol/errors.js';
import { AmqpExplorer, type FoundMethod } from './amqp.explorer.js';
import { giveBrokers } from './app.link.js';
import { BrokerRegistry, type Registered } from './broker.registry.js';
import { HandlerInvoker } from './handler.invoker.js';
import { expectInit } from './missing.init.js';
import { PUBLISH_METADATA, type PublishMetadata } from './publish.decorator.js';
import { onStartFailure } from './start.failure.js';
import { SUBSCRIBE_METADATA, type SubscribeMetadata } from './subscribe.decorator.js';

/** Gives each broker the app's routes and handlers, and starts and stops them all. */
@Injectable()
export class AmqpOrchestrator {
  private handlers: { handler: Handler; found: FoundMethod; broker: Registered }[] | undefined;
  private hookFailure: string | undefined;
  private stopWatchingStart: (() => void) | undefined;
  private readonly stopExpectingInit: () => void;
  private modulesShutDown = 0;

  constructor(
    private readonly modules: ModulesContainer,
    private readonly registry: BrokerRegistry,
    private readonly explorer: AmqpExplorer,
    private readonly invoker: HandlerInvoker,
  ) {
    registry.beforeConnect = () => this.load();
    this.stopExpectingInit = expectInit(modules, registry, explorer);
  }

  /** Reads the feature modules and decorators, once. It needs every provider to exist, but no connection. */
  load(): void {
    if (this.handlers) return;
    const { registry, explorer } = this;
    for (const { broker, ...part } of registry.features) {
      registry.find(broker, 'AmqpModule.forFeature')?.runtime.extend(part, 'forFeature');
    }
    const publishers = explorer.find<PublishMetadata>(PUBLISH_METADATA);
    for (const publisher of publishers) this.defineRoute(publisher);
    // Nest injects nothing into what a factory or a value provides.
    for (const instance of explorer.instances(PUBLISH_METADATA)) giveBrokers(instance, registry);

    const handlers = explorer.find<SubscribeMetadata>(SUBSCRIBE_METADATA).flatMap((found) => {
      const { route, label, responds, type, method } = found;
      const { broker: name, ...options } = found.options;
      const broker = registry.find(name, label);
      if (broker) warnIfNoMethod(found, broker.runtime);
      const publishes = publishers
        .filter((one) => one.type === type && one.method === method && one.options.broker === name)
        .map((one) => one.route);
      const invoke = (): never => {
        throw new Error(`${label} was called before its app had started.`);
      };
      return broker
        ? [{ broker, found, handler: { route, options, label, responds, publishes, invoke } }]
        : [];
    });
    for (const broker of registry.brokers.values()) {
      broker.runtime.subscriptions.add(
        handlers.filter((one) => one.broker === broker).map(({ handler }) => handler),
      );
    }
    for (const { broker, handler, found } of handlers)
      if (optionsOf(broker.runtime, handler).inbox) refuseResultForOtherBroker(found, publishers);
    this.handlers = handlers;
  }

  connect(): Promise<void> {
    this.stopExpectingInit();
    return this.orClose(async () => {
      this.load();
      for (const { handler, found, broker } of this.handlers!) {
        handler.invoke = await this.invoker.create(
          found,
          broker.globalEnhancers,
          optionsOf(broker.runtime, handler),
        );
      }
      await this.registry.each((runtime) => runtime.connect());
      this.stopWatchingStart = onStartFailure(this.modules, (error) => {
        this.hookFailure = reasonOf(error);
        this.close().catch(ignore);
      });
    });
  }

  async consume(): Promise<void> {
    this.stopWatchingStart?.();
    if (this.hookFailure !== undefined) {
      const why =
        'A start hook failed, which closed the broker, but the start went on. Do not call start hooks yourself';
      throw new ClosedError(`${why}. It failed with: ${this.hookFailure}`);
    }
    await this.orClose(() => this.registry.each((runtime) => runtime.consume()));
  }

  drain(): Promise<void> {
    return this.registry.each((runtime) => runtime.drain());
  }

  /** Each of the two lifecycle modules calls this in its last hook, and all other modules come between them. */
  async closeAfterBothModules(): Promise<void> {
    if (++this.modulesShutDown >= 2) await this.close();
  }

  close(): Promise<void> {
    this.stopExpectingInit();
    this.stopWatchingStart?.();
    return this.registry.close();
  }

  private defineRoute({
    route,
    label,
    options: { broker, ...options },
  }: FoundMethod & PublishMetadata): void {
    const source = `@Publish on ${label}`;
    checkOptions(outgoingSchema, options, `Invalid options of ${source}`);
    const runtime = this.registry.find(broker, source)?.runtime;
    if (Object.keys(options).length > 0) runtime?.extend({ outgoing: { [route]: options } }, source);
  }

  /** Nest runs no shutdown hook for an app that has failed to start. */
  private async orClose(start: () => Promise<void>): Promise<void> {
    try {
      await start();
    } catch (error) {
      await this.close();
      throw error;
    }
  }
}

function warnIfNoMethod({ versions, method, label }: FoundMethod, { log }: Runtime): void {
  if (versions.some((on) => typeof Reflect.getOwnPropertyDescriptor(on, method)?.value === 'function'))
    return;
  log.warnOnce(
    `no method ${label}`,
    `${label} has @Subscribe or @Respond, but is no method, so decorators for its parameters and enhancers cannot be relied on. ` +
      `Write it as ${String(method)}() { … }.`,
  );
}

function optionsOf({ subscriptions }: Runtime, handler: Handler): IncomingOptions {
  const plans = subscriptions.all.flatMap(({ plan }) => plan.handlers);
  return plans.find((one) => one.handler === handler)?.options ?? {};
}

/** The row would be in this broker's outbox, whose relay cannot send it to the other. */
function refuseResultForOtherBroker(
  { label, type, method, options }: FoundMethod & SubscribeMetadata,
  publishers: readonly (FoundMethod & PublishMetadata)[],
): void {
  const own = publishers.filter((one) => one.type === type && one.method === method);
  if (own.every((one) => one.options.broker === options.broker)) return;
  throw new ConfigError(
    `${label} has an inbox, so its @Publish goes to the outbox of its own broker, and cannot name another.`,
  );
}
