import { ConfigError } from '../protocol/errors.js';
import { guarded } from './guarded.js';
import type { Message } from './message.js';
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

/** For a plug that turns a failure into a status. On the way out, it would make a failed publish look sent. */
export function incomingPlugFrom(name: string, layer: Layer): Plug {
  return plugFrom((next, context) => {
    if (!context.outgoing) return layer(next, context);
    throw new ConfigError(
      `${name}() is for incoming routes: on an outgoing one it would hide failed publishes. Remove it there.`,
    );
  });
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
