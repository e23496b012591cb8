import { ignore, isPromiseLike } from '../client/thrown.js';
import { ConfigError } from '../protocol/errors.js';
import { Message } from './message.js';
import type { RouteContext } from './route-context.js';

/** Runs the rest of the pipeline. Passing the message is optional. */
export type Next = (message?: Message) => Promise<void>;

/** One step of a pipeline, in either direction. A plug that does not call `next` ends the pipeline there. */
export type Plug<T = unknown> = {
  // Declared as a method, so that a plug written for one body type fits any list of plugs.
  plug(message: Message<T>, next: Next): void | Promise<void>;
}['plug'];

/** A plug as an injectable class. */
export interface InjectablePlug<T = unknown> {
  call(message: Message<T>, next: Next): void | Promise<void>;
}

/** The class of an `InjectablePlug`. */
export type PlugClass = new (...dependencies: never[]) => InjectablePlug;

/** A composed pipeline. It returns a promise only if some part of it is asynchronous, and may throw. */
export type Step = (message: Message) => void | Promise<void>;

/** Wraps the rest of a pipeline, once for each route. */
export type Layer = (next: Step, context: RouteContext) => Step;

const LAYER = Symbol('layer');

/** Makes a plug that costs no promise and no closure when it is composed, and still works when called by hand. */
export function plugFrom(layer: Layer): Plug {
  const plug: Plug = (message, next) => layer(next, message.context)(message);
  return Object.assign(plug, { [LAYER]: layer });
}

export function layerOf(plug: Plug): Layer {
  return (plug as { [LAYER]?: Layer })[LAYER] ?? ((next) => guarded(plug, next));
}

/** The first layer is outermost. */
export function compose(layers: readonly Layer[], last: Step, context: RouteContext): Step {
  return layers.reduceRight((next, layer) => layer(next, context), last);
}

/** A step that hands whatever `next` throws or rejects with to `onError`. */
export function catching(next: Step, onError: (message: Message, error: unknown) => void): Step {
  return (message) => {
    try {
      return next(message)?.then(undefined, (error: unknown) => onError(message, error));
    } catch (error) {
      return onError(message, error);
    }
  };
}

/** Runs `next`, and then `done` however it ended. */
export function runThen(next: Step, message: Message, done: () => void): void | Promise<void> {
  let result: void | Promise<void> = undefined;
  try {
    result = next(message);
  } finally {
    if (!result) done();
  }
  return result?.then(done, (error: unknown) => {
    done();
    throw error;
  });
}

/** What `next` returns to a user's plug. It knows whether anyone waited for it. */
class Rest extends Promise<void> {
  static override get [Symbol.species](): PromiseConstructor {
    return Promise;
  }

  awaited = false;

  override then<A = void, B = never>(
    onFulfilled?: ((value: void) => A | PromiseLike<A>) | null,
    onRejected?: ((reason: unknown) => B | PromiseLike<B>) | null,
  ): Promise<A | B> {
    this.awaited = true;
    return super.then(onFulfilled, onRejected);
  }
}

/** A plug that calls `next` and forgets to wait must not get a message acked before its handler has finished. */
function guarded(plug: Plug, next: Step): Step {
  return async (message) => {
    let rest: Rest | undefined;
    let running = false;
    const result = plug(message, (other) => {
      running = true;
      // `.then(next)` passes whatever came before.
      rest = new Rest((resolve) => resolve(next(other instanceof Message ? other : message)));
      const ended = (): boolean => (running = false);
      Promise.prototype.then.call(rest, ended, ended).catch(ignore);
      return rest;
    });
    if (typeof (result as unknown) === 'function') {
      throw new ConfigError(`${plug.name} makes a plug, and is not one itself. Write ${plug.name}().`);
    }
    if (isPromiseLike(result)) await result;
    if (rest && (running || !rest.awaited)) await rest;
  };
}
