import { Injectable } from '@nestjs/common';
import {
  EXCEPTION_FILTERS_METADATA,
  GUARDS_METADATA,
  INTERCEPTORS_METADATA,
  PIPES_METADATA,
} from '@nestjs/common/constants.js';
import { ApplicationConfig, ContextIdFactory, ModuleRef, type ContextId } from '@nestjs/core';
import { ExecutionContextHost } from '@nestjs/core/helpers/execution-context-host.js';
import { tapResult } from '../common/results.js';
import type { IncomingOptions } from '../config/route-options.js';
import { isNack } from '../consuming/delivery/other-libraries.js';
import { publishResult } from '../consuming/delivery/publish-result.js';
import type { Handler } from '../consuming/plan.js';
import type { Message } from '../pipeline/message.js';
import { ConfigError } from '../protocol/errors.js';
import type { FoundMethod } from './amqp.explorer.js';
import type { GlobalEnhancer } from './amqp.options.js';
import { BrokerRegistry } from './broker.registry.js';
import { EnhancedCall, type Enhancers } from './handler.enhancers.js';
import {
  beginScope,
  enhancerIn,
  instanceOf,
  isA,
  isScoped,
  type EnhancerKind,
  type Part,
} from './handler.instances.js';
import { parametersOf, type Parameter } from './handler.parameters.js';
import { refusingRmqCalls } from './rmq.context.js';
import { publishesOf, publishingOf, type Method } from './publish.decorator.js';

type Invoke = Handler['invoke'];
type Parts = Record<'guards' | 'interceptors' | 'filters', Part[]> & { pipes: Part[][] };

/** Turns a decorated method into the function that a subscription calls, with all that Nest puts around it. */
@Injectable()
export class HandlerInvoker {
  constructor(
    private readonly config: ApplicationConfig,
    private readonly brokers: BrokerRegistry,
    private readonly moduleRef: ModuleRef,
  ) {}

  async create(
    found: FoundMethod,
    globals: readonly GlobalEnhancer[],
    { batch, inbox }: IncomingOptions,
  ): Promise<Invoke> {
    const parameters = parametersOf(found, Boolean(inbox));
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
    const scoped = [found.wrapper, ...Object.values(parts).flat(2)].filter(isScoped);
    if (scoped.length === 0) return assemble(ContextIdFactory.create());
    if (batch) {
      throw new ConfigError(
        `${found.label} takes batches, so it cannot be request-scoped: there is no one message to be its REQUEST.`,
      );
    }
    const durable = scoped.every((part) => part.isDependencyTreeDurable());
    return async (body, message) => {
      const contextId = beginScope(this.moduleRef, message as Message, durable);
      return (await assemble(contextId))(body, message);
    };
  }

  private bind(found: FoundMethod, instance: object, parameters: Parameter[], enhancers: Enhancers): Invoke {
    const { type, method: name } = found;
    const enhanced = Object.values(enhancers).flat(2).length > 0 || parameters.some(({ custom }) => custom);
    const [first, second, third] = parameters;
    // Looked up for each call, so that a spy that a test puts on the instance is called.
    const call = (args: unknown[]): unknown => {
      const method = methodOf(instance, name);
      return (publishingOf(method)?.method ?? method).apply(instance, args);
    };
    // A function in a property is only on the instance.
    const handler = methodOf(name in type.prototype ? (type.prototype as object) : instance, name);
    if (typeof handler !== 'function') {
      throw new ConfigError(
        `${found.label} is no function, so it cannot handle messages. Move its decorator to a method.`,
      );
    }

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
    // Only code that is given the message can mistake it for an RmqContext.
    if (enhanced || handler.length !== 1) invoke = refusingRmqCalls(invoke, found.label);
    return publishingOf(methodOf(instance, name)) || publishingOf(handler)
      ? this.publishing(invoke, instance, name)
      : invoke;
  }

  /** Outside the interceptors, so that what they make of the result is published, and only after they have ended. */
  private publishing(invoke: Invoke, instance: object, name: string | symbol): Invoke {
    return (body, message) => {
      const targets = publishingOf(methodOf(instance, name))?.targets ?? [];
      const messages = [message].flat();
      const { tx } = messages[0]!;
      return tapResult(invoke(body, message), (value) =>
        isNack(value)
          ? undefined
          : publishResult(messages, publishesOf(this.brokers, targets, value, tx && { outbox: tx })),
      );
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
    const own = (key: string, kind: EnhancerKind): Promise<Part[]> =>
      partsIn(found, declared(found, key), kind);
    const shared = [
      ...config.getGlobalPipes(),
      ...config.getGlobalRequestPipes(),
      ...(await own(PIPES_METADATA, 'pipe')),
    ];
    const pipes: Part[][] = [];
    for (const one of parameters)
      pipes.push(one.metadata ? [...shared, ...(await partsIn(found, one.pipes, 'pipe'))] : []);
    return {
      guards: [
        ...listed('guards', [...config.getGlobalGuards(), ...config.getGlobalRequestGuards()]),
        ...(await own(GUARDS_METADATA, 'guard')),
      ],
      interceptors: [
        ...listed('interceptors', [
          ...config.getGlobalInterceptors(),
          ...config.getGlobalRequestInterceptors(),
        ]),
        ...(await own(INTERCEPTORS_METADATA, 'interceptor')),
      ],
      filters: [
        ...listed('filters', [...config.getGlobalFilters(), ...config.getGlobalRequestFilters()]),
        ...(await own(EXCEPTION_FILTERS_METADATA, 'filter')),
      ].reverse(),
      pipes,
    };
  }
}

function methodOf(owner: object, name: string | symbol): Method {
  return (owner as Record<string | symbol, Method>)[name]!;
}

/** The class's enhancers, then the method's. An override with none of its own keeps those it inherits. */
function declared({ type, versions, method }: FoundMethod, key: string): object[] {
  const on = (target: object): object[] | undefined =>
    Reflect.getMetadata(key, target) as object[] | undefined;
  const ofMethod = versions.map((prototype) => on(methodOf(prototype, method))).find(Boolean);
  return [...(on(type) ?? []), ...(ofMethod ?? [])];
}

/** One after the other, because a class may be listed twice. */
async function partsIn(
  { wrapper }: FoundMethod,
  enhancers: readonly object[],
  kind: EnhancerKind,
): Promise<Part[]> {
  const parts: Part[] = [];
  for (const enhancer of enhancers) parts.push(await enhancerIn(wrapper.host!, enhancer, kind));
  return parts;
}
