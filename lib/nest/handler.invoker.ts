import { Injectable, type Type } from '@nestjs/common';
import {
  EXCEPTION_FILTERS_METADATA,
  GUARDS_METADATA,
  INTERCEPTORS_METADATA,
  PIPES_METADATA,
} from '@nestjs/common/constants.js';
import { ApplicationConfig, ContextIdFactory, ModuleRef, type ContextId } from '@nestjs/core';
import { ExecutionContextHost } from '@nestjs/core/helpers/execution-context-host.js';
import { InstanceWrapper } from '@nestjs/core/injector/instance-wrapper.js';
import { REQUEST_CONTEXT_ID } from '@nestjs/core/router/request/request-constants.js';
import type { Handler } from '../broker/consuming/plan.js';
import { tapResult } from '../broker/results.js';
import { ConfigError } from '../protocol/errors.js';
import type { FoundMethod } from './amqp.explorer.js';
import type { GlobalEnhancer } from './amqp.options.js';
import { BrokerRegistry } from './broker.registry.js';
import { EnhancedCall, type Enhancers } from './handler.enhancers.js';
import { parametersOf, type Parameter } from './handler.parameters.js';
import { publishValue, unwrapPublishing, type Method } from './publish.decorator.js';

type Invoke = Handler['invoke'];
/** An instance, or what Nest makes instances from. */
type Part = object | InstanceWrapper;
type Parts = Record<'guards' | 'interceptors' | 'filters', Part[]> & { pipes: Part[][] };

/** Turns a decorated method into the function that a subscription calls, with all that Nest puts around it. */
@Injectable()
export class HandlerInvoker {
  constructor(
    private readonly config: ApplicationConfig,
    private readonly brokers: BrokerRegistry,
    private readonly moduleRef: ModuleRef,
  ) {}

  async create(found: FoundMethod, globals: readonly GlobalEnhancer[], batched: boolean): Promise<Invoke> {
    const parameters = parametersOf(found);
    const parts = await this.partsOf(found, parameters, globals);
    const assemble = async (contextId: ContextId): Promise<Invoke> => {
      const all = <T>(list: Part[]): Promise<T[]> =>
        Promise.all(list.map((part) => instanceOf<T>(part, contextId)));
      return this.bind(found, await instanceOf(found.wrapper, contextId), parameters, {
        guards: await all(parts.guards),
        interceptors: await all(parts.interceptors),
        filters: await all(parts.filters),
        pipes: (await Promise.all(parts.pipes.map(all))) as Enhancers['pipes'],
      });
    };
    const scoped = [found.wrapper, ...Object.values(parts).flat(2)].some(
      (part) => part instanceof InstanceWrapper && !part.isDependencyTreeStatic(),
    );
    if (!scoped) return assemble(ContextIdFactory.create());
    if (batched) {
      throw new ConfigError(
        `${found.label} takes batches, so it cannot be request-scoped: there is no one message to be its REQUEST.`,
      );
    }
    return async (body, message) => {
      const contextId = ContextIdFactory.create();
      Object.defineProperty(message, REQUEST_CONTEXT_ID, { value: contextId, configurable: true });
      this.moduleRef.registerRequestByContextId(message, contextId);
      return (await assemble(contextId))(body, message);
    };
  }

  private bind(found: FoundMethod, instance: object, parameters: Parameter[], enhancers: Enhancers): Invoke {
    const { type, method: name } = found;
    const enhanced = Object.values(enhancers).flat(2).length > 0 || parameters.some(({ custom }) => custom);
    const [first, second, third] = parameters;
    // Looked up for each call, so that a spy that a test puts on the instance is called.
    const call = (args: unknown[]): unknown =>
      unwrapPublishing(methodOf(instance, name)).method.apply(instance, args);
    const handler = methodOf(type.prototype as object, name);

    let invoke: Invoke = (body, message) =>
      call(parameters.map((parameter) => parameter.read(body, message)));
    if (!third) invoke = (body, message) => call([first!.read(body, message), second!.read(body, message)]);
    if (enhanced) {
      invoke = (body, message) => {
        const context = new ExecutionContextHost([body, message], type, handler);
        context.setType('amqp');
        return new EnhancedCall(enhancers, parameters, context, call).run();
      };
    }
    return unwrapPublishing(handler).targets.length > 0 ? this.publishing(invoke, instance, name) : invoke;
  }

  /** Outside the interceptors, so that what they make of the result is published, and only after they have ended. */
  private publishing(invoke: Invoke, instance: object, name: string | symbol): Invoke {
    return (body, message) => {
      const { targets } = unwrapPublishing(methodOf(instance, name));
      return tapResult(invoke(body, message), (value) => {
        [message].flat()[0]!.throwIfAborted();
        return publishValue(this.brokers, targets, value);
      });
    };
  }

  private async partsOf(
    found: FoundMethod,
    parameters: Parameter[],
    globals: readonly GlobalEnhancer[],
  ): Promise<Parts> {
    const { config } = this;
    const listed = (kind: GlobalEnhancer, parts: Part[]): Part[] =>
      parts.filter((part) =>
        globals.some((one) => one === kind || (typeof one === 'function' && isA(part, one))),
      );
    const own = (key: string): Promise<Part[]> => ownParts(found, declared(found, key));
    const pipes = [
      ...config.getGlobalPipes(),
      ...config.getGlobalRequestPipes(),
      ...(await own(PIPES_METADATA)),
    ];
    return {
      guards: [
        ...listed('guards', [...config.getGlobalGuards(), ...config.getGlobalRequestGuards()]),
        ...(await own(GUARDS_METADATA)),
      ],
      interceptors: [
        ...listed('interceptors', [
          ...config.getGlobalInterceptors(),
          ...config.getGlobalRequestInterceptors(),
        ]),
        ...(await own(INTERCEPTORS_METADATA)),
      ],
      filters: [
        ...listed('filters', [...config.getGlobalFilters(), ...config.getGlobalRequestFilters()]),
        ...(await own(EXCEPTION_FILTERS_METADATA)),
      ].reverse(),
      pipes: await Promise.all(
        parameters.map(async (one) =>
          one.metadata ? [...pipes, ...(await ownParts(found, one.pipes))] : [],
        ),
      ),
    };
  }
}

function methodOf(owner: object, name: string | symbol): Method {
  return (owner as Record<string | symbol, Method>)[name]!;
}

/** The class's enhancers, then the method's. An override with none of its own keeps those it inherits. */
function declared({ type, declaredOn, method }: FoundMethod, key: string): object[] {
  const on = (target: object): object[] | undefined =>
    Reflect.getMetadata(key, target) as object[] | undefined;
  const ofMethod = on(methodOf(type.prototype as object, method)) ?? on(methodOf(declaredOn, method));
  return [...(on(type) ?? []), ...(ofMethod ?? [])];
}

function ownParts({ wrapper }: FoundMethod, enhancers: readonly object[]): Promise<Part[]> {
  const partOf = async (enhancer: object): Promise<Part> =>
    typeof enhancer === 'function'
      ? (wrapper.host!.injectables.get(enhancer) ??
        (await moduleOf(wrapper).create<object>(enhancer as Type<object>)))
      : enhancer;
  return Promise.all(enhancers.map(partOf));
}

function isA(part: Part, type: Type): boolean {
  return part instanceof InstanceWrapper ? part.metatype === type : part instanceof type;
}

function moduleOf(wrapper: InstanceWrapper): ModuleRef {
  return wrapper.host!.getProviderByKey<ModuleRef>(ModuleRef).instance;
}

async function instanceOf<T>(part: Part, contextId: ContextId): Promise<T> {
  if (!(part instanceof InstanceWrapper)) return part as T;
  if (part.isDependencyTreeStatic() && !part.isTransient) return part.instance as T;
  return moduleOf(part).resolve<T>(part.token, contextId, { strict: true });
}
