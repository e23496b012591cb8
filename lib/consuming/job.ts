import type { Delivery } from '../client/delivery.js';
import type { Message } from '../pipeline/message.js';
import type { Responder } from '../rpc/responder.js';
import type { Session } from './session.js';

/** What a subscription remembers about a delivery until it is settled. */
export class Job {
  /** Its subscription stopped before its handler began, so it goes back untouched. */
  withdrawn = false;
  /** Its handler, or a plug of `pipeThrough`, threw or ran out of time. */
  threw = false;
  /** It failed while the circuit breaker knew of an outage, which costs it no attempt. */
  excused = false;
  replied = false;
  /** Called when its pipeline is over, if its settlement may take a while. */
  onSettling: (() => void) | undefined = undefined;

  constructor(
    readonly delivery: Delivery,
    readonly session: Session,
    readonly message: Message,
    readonly responder: Responder | undefined,
  ) {
    message.carry(this);
  }

  withdraw(): void {
    this.withdrawn = true;
    // Outer plugs must not take it for a success.
    this.message.requeue();
  }
}

export function jobOf(message: Message): Job {
  return message.flight as Job;
}
