import { TimeoutError } from '../../client/errors.js';
import { within } from '../../client/waiting.js';
import type { Message } from '../../pipeline/message.js';
import type { Layer, Step } from '../../pipeline/plug.js';
import type { Ambient } from '../ambient.js';
import { jobOf } from './job.js';
import type { Throttle } from './throttle.js';

/** Where a handler call begins: it waits for a place, is withdrawn if its subscription stops first, and is timed. */
export function admission(throttle: Throttle, ambient: Ambient, timeout: number | undefined): Layer {
  const { leave } = throttle;
  return (next) => {
    const call = timeout === undefined ? next : timed(next, timeout);
    const run: Step = (message) => {
      const failed = (error: unknown): never => {
        jobOf(message).threw = true;
        leave();
        throw error;
      };
      const { correlationId } = message;
      let result: void | Promise<void>;
      try {
        result = ambient.run(correlationId === undefined ? undefined : { correlationId }, call, message);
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

function timed(next: Step, timeout: number): Step {
  const expire = (message: Message): never => {
    const why = `The handler was still running after the ${timeout} ms of its route's timeout.`;
    const error = new TimeoutError('HANDLER_TIMEOUT', why);
    message.abort(error);
    throw error;
  };
  return (message) => {
    const result = next(message);
    if (result) return within(timeout, result, () => expire(message));
  };
}
