import type { Log } from '../../common/log.js';
import { quote } from '../../common/text.js';
import { reasonOf } from '../../common/thrown.js';
import { AmqpError } from '../../protocol/errors.js';
import type { CancelGate } from '../consumer/cancel-gate.js';
import type { ReturnPolicy } from '../consumer/return-policy.js';
import type { Copier } from './copier.js';
import { failedWith } from './copy-sender.js';
import type { TrackedDelivery } from './delivery.js';

/** Replaces a message that has only waited with a copy, whose delivery count starts again. */
export class Renewer {
  constructor(
    private readonly copier: Copier,
    private readonly gate: CancelGate,
    private readonly policy: ReturnPolicy,
    private readonly log: Log,
  ) {}

  /**
   * Resolves with whether the broker has the copy. If no queue takes one, and the broker is about to drop the
   * message, the delivery gets a `refusal`, so that it is parked.
   */
  async renew(delivery: TrackedDelivery): Promise<boolean> {
    const { log, policy } = this;
    const queue = quote(delivery.session.queue);
    const returns = policy.returnsOf(delivery.received);
    const what = `Messages of ${queue} have come back ${returns} times without running`;
    try {
      await this.send(delivery);
    } catch (cause) {
      if (delivery.facts.voided) return false;
      log.trouble(`renew ${queue}`, `${what}, and cannot be sent to it anew: ${reasonOf(cause)}`);
      if (policy.isNearDrop(returns)) delivery.refusal = aboutToBeDropped(returns, cause);
      return false;
    }
    const remedy =
      'To keep them from the delivery limit they go to the end of the queue, and later ones overtake them.';
    if (policy.ordered) log.trouble(`renewed ${queue}`, `${what}. ${remedy}`, 'warn');
    return true;
  }

  private async send(delivery: TrackedDelivery): Promise<void> {
    try {
      await this.gate.renew(() => this.copier.renew(delivery));
    } catch (error) {
      // A retry queue would hide the message for minutes behind a full queue. Here it can still run, or be renewed next time.
      if (failedWith(error, 'PUBLISH_NACKED')) throw error;
      await this.copier.renewLater(delivery);
    }
  }
}

function aboutToBeDropped(returns: number, cause: unknown): AmqpError {
  const why = `It has come back ${returns} times without running, and its queue would soon drop it. It could not be renewed.`;
  return new AmqpError('TOO_MANY_DELIVERIES', why, { cause });
}
