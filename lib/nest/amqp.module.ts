import {
  ConfigurableModuleBuilder,
  Module,
  type ConfigurableModuleAsyncOptions,
  type DynamicModule,
} from '@nestjs/common';
import { ModuleRef } from '@nestjs/core';
import { checkOptions } from '../client/check-options.js';
import { featureSchema, type AmqpFeatureOptions, type AmqpModuleOptions } from './amqp.options.js';
import { getBrokerToken } from './amqp.tokens.js';
import { BrokerRegistry } from './broker.registry.js';
import { AmqpConnectionsModule, AmqpConsumersModule } from './lifecycle.modules.js';

/** Tells several brokers apart. */
export interface BrokerName {
  /** For `@InjectBroker(name)` and `{ broker: name }`. @default none: this is the default broker */
  name?: string;
}

/** What `AmqpModule.forRootAsync` takes. A `useClass` or `useExisting` provider has a method `createAmqpOptions`. */
export type AmqpModuleAsyncOptions = ConfigurableModuleAsyncOptions<AmqpModuleOptions, 'createAmqpOptions'> &
  BrokerName;

const OPTIONS = Symbol('AmqpModuleOptions');

const { ConfigurableModuleClass } = new ConfigurableModuleBuilder<AmqpModuleOptions>({
  optionsInjectionToken: OPTIONS,
  // Two brokers with factories that look alike must not be taken for one module.
  alwaysTransient: true,
})
  .setFactoryMethodName('createAmqpOptions')
  .setExtras<BrokerName>({ name: undefined }, (definition, { name }) => ({
    ...definition,
    module: AmqpModule,
    global: true,
    providers: [
      ...(definition.providers ?? []),
      {
        provide: getBrokerToken(name),
        inject: [BrokerRegistry, OPTIONS, ModuleRef],
        useFactory: (registry: BrokerRegistry, options: AmqpModuleOptions, module: ModuleRef) =>
          registry.create(options, name, module),
      },
    ],
    exports: [getBrokerToken(name)],
  }))
  .build();

/** Connects a Nest app to RabbitMQ. Import `forRoot` once, and `Broker` can be injected everywhere. */
@Module({ imports: [AmqpConnectionsModule, AmqpConsumersModule] })
export class AmqpModule {
  /** Adds a broker to the app. */
  static forRoot(options: AmqpModuleOptions & BrokerName = {}): DynamicModule {
    return ConfigurableModuleClass.register(options);
  }

  /** Like `forRoot`, with options that come from other providers. */
  static forRootAsync(options: AmqpModuleAsyncOptions): DynamicModule {
    return ConfigurableModuleClass.registerAsync(options);
  }

  /** Adds a feature module's own routes, pipelines and topology to a broker. */
  static forFeature(options: AmqpFeatureOptions): DynamicModule {
    const register = (registry: BrokerRegistry): unknown => {
      checkOptions(featureSchema, options, 'Invalid AmqpModule.forFeature options');
      return registry.features.push(options);
    };
    return {
      module: AmqpModule,
      providers: [{ provide: Symbol('AmqpFeature'), inject: [BrokerRegistry], useFactory: register }],
    };
  }
}
