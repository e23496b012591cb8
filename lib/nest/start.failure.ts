import type { ModulesContainer } from '@nestjs/core';
import type { InstanceWrapper } from '@nestjs/core/injector/instance-wrapper.js';

const START_HOOKS = ['onModuleInit', 'onApplicationBootstrap'];

/**
 * Has `cleanUp` run when a start hook of any provider or module throws. Nest tells no one of that, and runs no
 * shutdown hook. A hook is watched for one call; the function that is returned lets go of the others.
 */
export function onStartFailure(modules: ModulesContainer, cleanUp: () => Promise<void>): () => void {
  const releases = [...instancesOf(modules)].flatMap((instance) =>
    START_HOOKS.map((hook) => watch(instance, hook, cleanUp)),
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

function watch(instance: object, hook: string, cleanUp: () => Promise<void>): (() => void) | undefined {
  const original: unknown = Reflect.get(instance, hook);
  if (typeof original !== 'function') return undefined;
  const own = Reflect.getOwnPropertyDescriptor(instance, hook);
  const release = (): void => {
    if (Reflect.get(instance, hook) !== value) return;
    if (own) Reflect.defineProperty(instance, hook, own);
    else Reflect.deleteProperty(instance, hook);
  };
  const value = async (...args: unknown[]): Promise<unknown> => {
    release();
    try {
      return await Reflect.apply(original, instance, args);
    } catch (error) {
      await cleanUp();
      throw error;
    }
  };
  Reflect.defineProperty(instance, hook, { value, configurable: true, writable: true });
  return release;
}
