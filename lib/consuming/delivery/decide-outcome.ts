import type { MessageStatus } from '../../pipeline/message.js';
import type { Outcome } from '../../pipeline/outcome.js';

/** What has happened to a delivery. */
export interface Facts {
  /** What the delivery's pipeline has left on the message. */
  status: MessageStatus;
  /** The broker has taken the delivery back. */
  voided: boolean;
  /** The consumer was ending before the handler began. */
  withdrawn: boolean;
  attemptsLeft: boolean;
  /** The message's `expiration` has passed before its next run could start. This is what becomes of such a message. */
  expiry: 'park' | 'reject' | 'skip' | undefined;
  /** The message has failed because of a known outage or a wait, so it is retried and spends no attempt. */
  freeRetry: boolean;
  /** The message comes from a stream, where a second delivery would reach every reader. */
  fromStream: boolean;
  /** The handler has done its work, and only the result is not published. */
  resultUnpublished: boolean;
  /** No queue would take the copy for its retry, its renewal or its dead-letter exchange. */
  copyRefused: boolean;
  /** The message is a request whose caller has got the handler's error, and can ask again. */
  callerHasError: boolean;
  /** `uncommitted`: its inbox has taken it on, and its work is not in the database. */
  inbox: 'none' | 'uncommitted' | 'committed';
}

/** The one place that decides what becomes of a delivery. */
export function decideOutcome(facts: Readonly<Facts>): Outcome {
  const status = facts.status === 'ack' && facts.inbox === 'uncommitted' ? 'retry' : facts.status;
  if (facts.voided) return 'void';
  if (facts.withdrawn) return 'give-back';
  if (facts.copyRefused) return 'park';
  if (facts.expiry) return facts.expiry;
  if (status === 'ack') return 'ack';
  if (status === 'reject') return facts.fromStream ? 'skip' : 'reject';
  if (facts.fromStream || facts.resultUnpublished) return 'park';
  if (status === 'requeue') return 'requeue';
  if (facts.freeRetry) return 'retry';
  if (status === 'retry') return facts.attemptsLeft ? 'retry' : 'park';
  return facts.callerHasError ? 'ack' : 'park';
}
