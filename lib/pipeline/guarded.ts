import { isPromiseLike } from '../common/thrown.js';
import { ConfigError } from '../protocol/errors.js';
import { describeMessage } from './describe-message.js';
import { loggableReason } from './loggable-error.js';
import { Message } from './message.js';
import type { Plug, Step } from './plug.js';

/** What `next` returns to a user's plug. It knows whether anyone waited for it. */
class Rest extends Promise<void> {
  static override get [Symbol.species](): PromiseConstructor {
    return Promise;
  }

  awaited = false;
  running = true;

  override then<A = void, B = never>(
    onFulfilled?: ((value: void) => A | PromiseLike<A>) | null,
    onRejected?: ((reason: unknown) => B | PromiseLike<B>) | null,
  ): Promise<A | B> {
    this.awaited = true;
    return super.then(onFulfilled, onRejected);
  }

  /** Calls `onEnd` however it ends, which does not count as waiting. */
  watch(onEnd: () => void): void {
    const ended = (): void => {
      this.running = false;
      onEnd();
    };
    void super.then(ended, ended);
  }
}

/** A plug that calls `next` and forgets to wait must not get a message acked before its handler has finished. */
export function guarded(plug: Plug, next: Step): Step {
  return async (message) => {
    const rests: Rest[] = [];
    let returned = false;
    let given: unknown, left: unknown;
    const result = plug(message, (other) => {
      // `.then(next)` passes whatever came before.
      const passed = other instanceof Message ? other : message;
      // The plugs further in replace the body, and a second run must not get what the first has left.
      if (rests.length > 0 && passed.body === left) passed.body = given;
      given = passed.body;
      const rest = new Rest((resolve) => resolve(next(passed)));
      left = passed.body;
      rest.watch(() => (left = passed.body));
      rests.push(rest);
      return returned ? reportLate(plug, message, rest) : rest;
    });
    if (typeof (result as unknown) === 'function') throw uncalledFactory(plug);
    if (isPromiseLike(result)) await result;
    let failure: { error: unknown } | undefined;
    for (const rest of rests) {
      if (rest.running || !rest.awaited) await rest.catch((error: unknown) => (failure ??= { error }));
    }
    returned = true;
    if (failure) throw failure.error;
  };
}

export function uncalledFactory({ name }: { name: string }): ConfigError {
  return new ConfigError(`${name} makes a plug, and is not one itself. Write ${name}().`);
}

/** The message counts as done by now, so all that is left is to let the rest run and to say so. */
function reportLate({ name }: Plug, message: Message, rest: Rest): Promise<void> {
  const { logger } = message.context;
  logger.error(
    `${describeMessage(message)} counted as done before ${name ? `the plug ${name}` : 'a plug'} called next(). ` +
      'Have the plug return a promise that waits for next().',
  );
  return rest.catch((error: unknown) => {
    logger.error(`${describeMessage(message)} failed after it counted as done: ${loggableReason(error)}`);
  });
}
