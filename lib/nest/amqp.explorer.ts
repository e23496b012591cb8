import { Injectable, type Type } from '@nestjs/common';
import { DiscoveryService } from '@nestjs/core';
import type { InstanceWrapper } from '@nestjs/core/injector/instance-wrapper.js';

/** A decorated method of a provider or controller. */
export interface FoundMethod {
  wrapper: InstanceWrapper;
  type: Type;
  /** The prototypes that define the method, from the last override up to the one with the decorator. */
  versions: object[];
  method: string | symbol;
  /** Such as `Mailer.send`. */
  label: string;
}

/** Finds the methods that carry this library's decorators. */
@Injectable()
export class AmqpExplorer {
  constructor(private readonly discovery: DiscoveryService) {}

  /** One result for each decorator, however often its class is provided. */
  find<Entry extends { method: string | symbol }>(key: string): (FoundMethod & Entry)[] {
    const found = new Map<Type, (FoundMethod & Entry)[]>();
    for (const { wrapper, type } of this.classes()) {
      if (!found.has(type)) found.set(type, decorated<Entry>(key, wrapper, type));
    }
    return [...found.values()].flat();
  }

  /** Every instance that exists now and has such a decorator. */
  instances(key: string): object[] {
    return this.classes()
      .filter(({ wrapper, type }) => wrapper.instance && Reflect.hasMetadata(key, type.prototype as object))
      .map(({ wrapper }) => wrapper.instance as object);
  }

  private classes(): { wrapper: InstanceWrapper; type: Type }[] {
    return [...this.discovery.getControllers(), ...this.discovery.getProviders()].flatMap((wrapper) => {
      const type = wrapper.isAlias ? undefined : classOf(wrapper);
      return typeof type === 'function' && type.prototype ? [{ wrapper, type: type as Type }] : [];
    });
  }
}

/** A factory that runs for each request has made nothing yet, so only its token can name the class. */
function classOf(wrapper: InstanceWrapper): unknown {
  const { instance, metatype, token, inject } = wrapper as InstanceWrapper<unknown>;
  if (metatype && !inject) return metatype;
  if (!wrapper.isDependencyTreeStatic() || wrapper.isTransient) return token;
  return typeof instance === 'object' && instance
    ? (Object.getPrototypeOf(instance) as object | null)?.constructor
    : undefined;
}

/** A method that is overridden keeps its decorators, unless the override has some of that kind itself. */
function decorated<Entry extends { method: string | symbol }>(
  key: string,
  wrapper: InstanceWrapper,
  type: Type,
): (FoundMethod & Entry)[] {
  const found: (FoundMethod & Entry)[] = [];
  const chain: object[] = [];
  for (let on = type.prototype as object | null; on; on = Object.getPrototypeOf(on) as object | null) {
    chain.push(on);
    const taken = new Set(found.map(({ method }) => method));
    for (const entry of (Reflect.getOwnMetadata(key, on) ?? []) as Entry[]) {
      const label = `${type.name}.${String(entry.method)}`;
      const versions = chain.filter((prototype) => Object.hasOwn(prototype, entry.method));
      if (!taken.has(entry.method)) found.push({ ...entry, wrapper, type, versions, label });
    }
  }
  return found;
}
