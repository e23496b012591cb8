import type { IncomingOptions } from '../config/route-options.js';
import { stringifyJson } from '../pipeline/json.js';
import { runThen, type Layer } from '../pipeline/plug.js';
import { jobOf } from './job.js';
import { Throttle } from './throttle.js';

/** Runs the messages of one queue that share a key one at a time. It holds nothing for a key that is not in use. */
export class KeyOrder {
  private readonly lines = new Map<unknown, Throttle>();

  layer(orderBy: NonNullable<IncomingOptions['orderBy']>): Layer {
    return (next) => (message) => {
      const given = orderBy(message);
      if (given === undefined || given === null) return next(message);
      const job = jobOf(message);
      if (!job.session.live) return job.withdraw();
      const key = typeof given === 'object' ? stringifyJson(given) : given;
      const line = this.lines.get(key) ?? new Throttle(1, undefined);
      this.lines.set(key, line);
      const leave = (): void => {
        line.leave();
        if (line.idle) this.lines.delete(key);
      };
      if (line.enter()) return runThen(next, message, leave);
      return line
        .wait(job.session)
        .then((admitted) => (admitted ? runThen(next, message, leave) : job.withdraw()));
    };
  }

  /** Those of a retired session must go back at once, or the next session's messages would overtake them. */
  sweep(): void {
    for (const line of this.lines.values()) line.sweep();
  }
}
