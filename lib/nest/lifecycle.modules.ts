import {
  Global,
  Module,
  type OnApplicationBootstrap,
  type OnApplicationShutdown,
  type OnModuleDestroy,
  type OnModuleInit,
} from '@nestjs/common';
import { DiscoveryModule, ModulesContainer } from '@nestjs/core';
import { AmqpExplorer } from './amqp.explorer.js';
import { AmqpHealthIndicator } from './amqp.health.js';
import { AmqpOrchestrator } from './amqp.orchestrator.js';
import { BROKER_HOOKS } from './amqp.tokens.js';
import { BROKERS } from './app.link.js';
import { BrokerRegistry } from './broker.registry.js';
import { HandlerInvoker } from './handler.invoker.js';

/**
 * Nest runs start hooks from the greatest distance down. Nest 10 runs shutdown hooks in that order too, and later
 * versions in reverse. So both modules have both shutdown hooks: the first to be called drains, and the last closes.
 */
function setDistance(modules: ModulesContainer, instance: object, distance: number): void {
  for (const module of modules.values())
    if (module.metatype === instance.constructor) module.distance = distance;
}

/** Starts first, so that every other module can publish in each of its hooks. */
@Global()
@Module({
  imports: [DiscoveryModule],
  providers: [
    { provide: BROKER_HOOKS, useValue: {} },
    { provide: BROKERS, useExisting: BrokerRegistry },
    BrokerRegistry,
    AmqpExplorer,
    HandlerInvoker,
    AmqpOrchestrator,
    AmqpHealthIndicator,
  ],
  exports: [BROKERS, BrokerRegistry, AmqpOrchestrator, AmqpHealthIndicator],
})
export class AmqpConnectionsModule implements OnModuleInit, OnModuleDestroy, OnApplicationShutdown {
  constructor(
    modules: ModulesContainer,
    private readonly orchestrator: AmqpOrchestrator,
  ) {
    setDistance(modules, this, Infinity);
  }

  onModuleInit(): Promise<void> {
    return this.orchestrator.connect();
  }

  onModuleDestroy(): Promise<void> {
    return this.orchestrator.drain();
  }

  onApplicationShutdown(): Promise<void> {
    return this.orchestrator.closeAfterBothModules();
  }
}

/** Starts last, so that no handler runs while a module that it needs is not ready. */
@Module({ imports: [AmqpConnectionsModule] })
export class AmqpConsumersModule implements OnApplicationBootstrap, OnModuleDestroy, OnApplicationShutdown {
  constructor(
    modules: ModulesContainer,
    private readonly orchestrator: AmqpOrchestrator,
  ) {
    setDistance(modules, this, -1);
  }

  onApplicationBootstrap(): Promise<void> {
    return this.orchestrator.consume();
  }

  onModuleDestroy(): Promise<void> {
    return this.orchestrator.drain();
  }

  onApplicationShutdown(): Promise<void> {
    return this.orchestrator.closeAfterBothModules();
  }
}
