import { Inject, Injectable, Logger, Scope, type Type } from '@nestjs/common';
import { ModuleRef } from '@nestjs/core';
import { Broker } from '../broker/broker.js';
import { Runtime } from '../broker/runtime.js';
import { SharedParts } from '../broker/shared-parts.js';
import { checkOptions } from '../client/check-options.js';
import { suggest } from '../common/suggest.js';
import { quote } from '../common/text.js';
import { ignore, reasonOf } from '../common/thrown.js';
import type { InjectablePlug } from '../pipeline/plug.js';
import { ConfigError } from '../protocol/errors.js';
import {
  moduleSchema,
  type AmqpFeatureOptions,
  type AmqpModuleOptions,
  type GlobalEnhancer,
} from './amqp.options.js';
import { BROKER_HOOKS, getBrokerToken, type BrokerHooks } from './amqp.tokens.js';
import type { BrokerLookup } from './app.link.js';

export interface Registered {
  runtime: Runtime;
  globalEnhancers: readonly GlobalEnhancer[];
}

/** The brokers of one app, and what they share. */
@Injectable()
export class BrokerRegistry implements BrokerLookup {
  readonly features: AmqpFeatureOptions[] = [];
  readonly brokers = new Map<string | undefined, Registered>();
  /** Reads the app's routes and handlers. A transport can start a broker before any hook of the app has run. */
  beforeConnect: () => void = ignore;
  private readonly provided = new Map<string | undefined, Broker>();
  private readonly shared = new SharedParts();

  constructor(
    private readonly moduleRef: ModuleRef,
    @Inject(BROKER_HOOKS) private readonly hooks: BrokerHooks,
  ) {}

  /** `module` is the one that `forRoot` has made. */
  async create(given: AmqpModuleOptions, name: string | undefined, module: ModuleRef): Promise<Broker> {
    checkOptions(moduleSchema, given, 'Invalid AmqpModule options');
    if (this.brokers.has(name)) {
      throw new ConfigError(
        `AmqpModule.forRoot is imported twice for ${describe(name)}. Import it once, and use forFeature in other modules. ` +
          "For a second broker, write forRoot({ name: 'other' }).",
      );
    }
    const { globalEnhancers = [], telemetry, ...options } = this.hooks.configure?.(given, name) ?? given;
    const runtime = new Runtime(options, {
      logger: new Logger(name === undefined ? 'Amqp' : `Amqp:${name}`),
      createPlug: (type) => createPlug(type as Type<InjectablePlug>, module),
      shared: this.shared,
      beforeConnect: () => this.beforeConnect(),
    });
    this.brokers.set(name, { runtime, globalEnhancers });
    const broker = telemetry ? await tracedBroker(runtime) : new Broker(runtime);
    this.hooks.created?.(broker, name);
    return broker;
  }

  /** Whatever is provided under the broker's token, which a test may have replaced. */
  get(name: string | undefined, user = 'A decorator'): Broker {
    try {
      const broker =
        this.provided.get(name) ?? this.moduleRef.get<Broker>(getBrokerToken(name), { strict: false });
      this.provided.set(name, broker);
      return broker;
    } catch {
      const names = [...this.brokers.keys()].filter((known) => known !== undefined);
      const fix =
        name === undefined
          ? `Import AmqpModule.forRoot(), or choose a named one with { broker: ${quote(names[0] ?? 'name')} }.`
          : `${suggest(name, names)} To define it: AmqpModule.forRoot({ name: ${quote(name)} })`;
      throw new ConfigError(`${user} needs ${describe(name)}, and there is none. ${fix}`);
    }
  }

  /** Undefined if a test has replaced the broker. Throws if there is no such broker at all. */
  find(name: string | undefined, user: string): Registered | undefined {
    this.get(name, user);
    return this.brokers.get(name);
  }

  async each(work: (runtime: Runtime) => Promise<unknown>): Promise<void> {
    await Promise.all(Array.from(this.brokers.values(), ({ runtime }) => work(runtime)));
  }

  async close(): Promise<void> {
    await this.each((runtime) => runtime.close());
    await this.shared.close();
    await this.hooks.closed?.();
  }
}

function describe(name: string | undefined): string {
  return name === undefined ? 'the default broker' : `the broker ${quote(String(name))}`;
}

/** Loaded only on demand, because OpenTelemetry is an optional peer. */
async function tracedBroker(runtime: Runtime): Promise<Broker> {
  const { createTracedBroker } = await import('../observability/telemetry.js').catch((cause: unknown) => {
    if (!reasonOf(cause).includes('@opentelemetry/api')) throw cause;
    throw new ConfigError(
      'telemetry: true needs the package @opentelemetry/api, which cannot be loaded. Run: npm install @opentelemetry/api',
      { cause },
    );
  });
  return createTracedBroker(runtime);
}

/** The provider of that class, from any module. A class that is no provider is created here. */
async function createPlug(type: Type<InjectablePlug>, module: ModuleRef): Promise<InjectablePlug> {
  let scope: Scope;
  try {
    ({ scope } = module.introspect(type));
  } catch {
    return module.create(type).catch((cause: unknown) => {
      throw new Error(
        `add it to the providers of a module that has its dependencies. ${(cause as Error).message}`,
      );
    });
  }
  if (scope === Scope.REQUEST)
    throw new Error('it is request-scoped, and one instance has to serve every message.');
  return module.resolve(type, undefined, { strict: false });
}
