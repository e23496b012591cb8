import type { Type } from '@nestjs/common';
import { ContextIdFactory, ModuleRef, type ContextId } from '@nestjs/core';
import type { Injector } from '@nestjs/core/injector/injector.js';
import { InstanceWrapper } from '@nestjs/core/injector/instance-wrapper.js';
import type { Module } from '@nestjs/core/injector/module.js';
import { REQUEST_CONTEXT_ID } from '@nestjs/core/router/request/request-constants.js';
import type { Message } from '../pipeline/message.js';

/** An instance, or what Nest makes instances from. */
export type Part = object | InstanceWrapper;

export type EnhancerKind = 'guard' | 'interceptor' | 'pipe' | 'filter';

export function isScoped(part: Part): part is InstanceWrapper {
  return part instanceof InstanceWrapper && !part.isDependencyTreeStatic();
}

export function isA(part: Part, type: Type): boolean {
  return part instanceof InstanceWrapper ? part.metatype === type : part instanceof type;
}

/** Nest does not look for enhancers on the class of a value or a factory, so those are added to the module here. */
export async function enhancerIn(host: Module, enhancer: object, kind: EnhancerKind): Promise<Part> {
  if (typeof enhancer !== 'function') return enhancer;
  if (!host.injectables.has(enhancer)) {
    host.addInjectable(enhancer as Type, kind);
    const added = host.injectables.get(enhancer)!;
    injectorOf(host).loadPrototype(added, host.injectables);
    await injectorOf(host).loadInjectable(added, host);
  }
  return host.injectables.get(enhancer)!;
}

export async function instanceOf<T>(part: Part, contextId: ContextId): Promise<T> {
  if (!(part instanceof InstanceWrapper)) return part as T;
  if (part.isDependencyTreeStatic() && !part.isTransient) return part.instance as T;
  const host = part.host!;
  const peers = [host.controllers, host.injectables].find((all) => all.get(part.token) === part);
  const stub = (part.instance ?? { constructor: part.token }) as T;
  return injectorOf(host).loadPerContext(stub, host, peers ?? host.providers, contextId, part);
}

/** Begins a request scope as Nest's own transports do, so that a `ContextIdStrategy` and its durable providers work. */
export function beginScope(moduleRef: ModuleRef, message: Message, durable: boolean): ContextId {
  const contextId = ContextIdFactory.getByRequest(message, []);
  const { payload } = contextId;
  Object.defineProperty(message, REQUEST_CONTEXT_ID, { value: contextId, configurable: true });
  const request = durable ? (payload ?? message) : Object.assign(message, payload);
  moduleRef.registerRequestByContextId(request, contextId);
  return contextId;
}

function injectorOf(host: Module): Injector {
  return host.getProviderByKey<ModuleRef>(ModuleRef).instance['injector'];
}
