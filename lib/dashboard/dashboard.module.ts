import {
  ConfigurableModuleBuilder,
  Controller,
  Module,
  VERSION_NEUTRAL,
  type DynamicModule,
} from '@nestjs/common';
import { HttpAdapterHost } from '@nestjs/core';
import { checkOptions } from '../client/check-options.js';
import { BrokerRegistry } from '../nest/broker.registry.js';
import { AmqpConnectionsModule } from '../nest/lifecycle.modules.js';
import { ConfigError } from '../protocol/errors.js';
import { createController } from './dashboard.controller.js';
import {
  dashboardSchema,
  type AmqpDashboardAsyncOptions,
  type AmqpDashboardGuards,
  type AmqpDashboardOptions,
} from './dashboard.options.js';
import { DashboardService } from './dashboard.service.js';

const OPTIONS = Symbol('AmqpDashboardOptions');

const { ConfigurableModuleClass } = new ConfigurableModuleBuilder<AmqpDashboardOptions>({
  optionsInjectionToken: OPTIONS,
  alwaysTransient: true,
})
  .setFactoryMethodName('createAmqpDashboardOptions')
  .build();

/** Serves a page for operators: what flows, what is parked, and its replay. */
@Module({ imports: [AmqpConnectionsModule] })
export class AmqpDashboardModule {
  /** Adds the page to the app. Without `authorize` or `guards`, the start fails. */
  static register({ guards, ...options }: AmqpDashboardOptions & AmqpDashboardGuards = {}): DynamicModule {
    const { decorators, ...settings } = options;
    return AmqpDashboardModule.registerAsync({ guards, decorators, useFactory: () => settings });
  }

  /** Like `register`, with options that come from other providers. `imports` also serves the guards. */
  static registerAsync({ guards = [], path = 'amqp', ...source }: AmqpDashboardAsyncOptions): DynamicModule {
    const definition = ConfigurableModuleClass.registerAsync(source);
    const controller = createController({ guards, decorators: source.decorators });
    const createService = (
      options: AmqpDashboardOptions,
      brokers: BrokerRegistry,
      host: HttpAdapterHost,
    ): DashboardService => {
      checkOptions(dashboardSchema, options, 'Invalid AmqpDashboardModule options');
      if (!options.authorize && guards.length === 0) throw unguarded();
      const settings = { ...options, path: options.path ?? path };
      // Nest reads the path only after it has created the providers, so a factory can still set the path.
      Controller({ path: settings.path, version: VERSION_NEUTRAL })(controller);
      return new DashboardService(settings, brokers, host);
    };
    const service = {
      provide: DashboardService,
      inject: [OPTIONS, BrokerRegistry, HttpAdapterHost],
      useFactory: createService,
    };
    return {
      ...definition,
      module: AmqpDashboardModule,
      controllers: [controller],
      providers: [...(definition.providers ?? []), service],
    };
  }
}

function unguarded(): ConfigError {
  return new ConfigError(
    'AmqpDashboardModule needs authorize or guards, because the page shows messages and deletes them. For example: ' +
      "authorize: basicAuth('ops', process.env.DASHBOARD_PASSWORD). If a global guard protects it, write authorize: () => true.",
  );
}
