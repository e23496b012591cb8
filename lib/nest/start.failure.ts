import type { ModulesContainer } from '@nestjs/core';
import type { InstanceWrapper } from '@nestjs/core/injector/instance-wrapper.js';
import { isPromiseLike } from '../common/thrown.js';

const START_HOOKS = ['onModuleInit', 'onApplicationBootstrap'];

/**
 * Calls `onFailure` when a start hook of any provider or module throws. Nest tells no module of such a failure, and
 * runs no shutdown hook. Each hook is wrapped until its first call. The returned function unwraps the hooks that have
 * not been called.
 */
export function onStartFailure(modules: ModulesContainer, onFailure: (error: unknown) => void): () => void {
  const releases = [...instancesOf(modules)].flatMap((instance) =>
    START_HOOKS.map((hook) => watch(instance, hook, onFailure)),
  );
  return () => {
    for (const release of releases) release?.();
  };
}

function instancesOf(modules: ModulesContainer): Set<object> {
  const wrappers = [...modules.values()].flatMap(({ providers, controllers, injectables, middlewares }) =>
    [providers, controllers, injectables, middlewares].flatMap((some) => [...some.values()]),
  ) as InstanceWrapper<unknown>[];
  const instances = wrappers
    .filter((wrapper) => wrapper.isDependencyTreeStatic())
    .flatMap((wrapper) =>
      wrapper.isTransient
        ? wrapper.getStaticTransientInstances().map((one) => one?.instance)
        : [wrapper.instance],
    );
  return new Set(instances.filter((instance): instance is object => Object(instance) === instance));
}

function watch(
  instance: object,
  hook: string,
  onFailure: (error: unknown) => void,
): (() => void) | undefined {
  const original: unknown = Reflect.get(instance, hook);
  if (typeof original !== 'function') return undefined;
  const own = Reflect.getOwnPropertyDescriptor(instance, hook);
  const release = (): void => {
    if (Reflect.get(instance, hook) !== value) return;
    if (own) Reflect.defineProperty(instance, hook, own);
    else Reflect.deleteProperty(instance, hook);
  };
  const value = (...args: unknown[]): unknown => {
    release();
    try {
      const result: unknown = Reflect.apply(original, instance, args);
      if (!isPromiseLike(result)) return result;
      return Promise.resolve(result).catch(failed);
    } catch (error) {
      return failed(error);
    }
  };
  const failed = (error: unknown): never => {
    onFailure(error);
    throw error;
  };
  Reflect.defineProperty(instance, hook, { value, configurable: true, writable: true });
  return release;
}
