import { TimeoutError } from '../client/errors.js';
import { within } from '../common/waiting.js';
import type { Message } from '../pipeline/message.js';
import type { Layer, Step } from '../pipeline/plug.js';
import type { AsyncContext } from '../publishing/async-context.js';
import { jobOf } from './job.js';
import type { Throttle } from './throttle.js';

/** Where a handler call begins: it waits for a place, and is withdrawn if its subscription stops first. */
export function admission(throttle: Throttle, asyncContext: AsyncContext): Layer {
  const { leave } = throttle;
  return (next) => {
    const run: Step = (message) => {
      const failed = (error: unknown): never => {
        jobOf(message).threw = true;
        leave();
        throw error;
      };
      const { correlationId } = message;
      let result: void | Promise<void>;
      try {
        result = asyncContext.run(correlationId === undefined ? undefined : { correlationId }, next, message);
      } catch (error) {
        return failed(error);
      }
      return result ? result.then(leave, failed) : leave();
    };
    return (message) => {
      const job = jobOf(message);
      if (!job.session.live) return job.withdraw();
      if (throttle.enter()) return run(message);
      return throttle.wait(job.session).then((admitted) => {
        if (job.session.live) return run(message);
        if (admitted) leave();
        job.withdraw();
      });
    };
  };
}

/** Fails a call that takes too long. It cannot stop the handler, only abort its signal. */
export function timeLimit(timeout: number): Layer {
  const expire = (message: Message): never => {
    const why = `The handler was still running after the ${timeout} ms of its route's timeout.`;
    const error = new TimeoutError('HANDLER_TIMEOUT', why);
    message.abort(error);
    throw error;
  };
  return (next) => (message) => {
    const result = next(message);
    if (result) return within(timeout, result, () => expire(message));
  };
}
