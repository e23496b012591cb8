/**
 * What becomes of a delivery in the end.
 * - `skip`: dropped with an ack: rejected on a stream, which can only move on, or a request that has expired.
 * - `give-back`: its handler never began, so it returns to its queue untouched.
 * - `void`: the broker has taken it back, and delivers it again.
 */
export type Outcome = 'ack' | 'retry' | 'park' | 'requeue' | 'reject' | 'skip' | 'give-back' | 'void';

/** It must not throw. */
export type OutcomeListener = (outcome: Outcome) => void | Promise<void>;

/** What a plug sees of the object that owns a delivery. */
export abstract class DeliveryOwner {
  /** Its handler was skipped, because the inbox or `deduplicate()` knows the message. */
  duplicate = false;

  /** Calls `listener` once, when the outcome is final. The broker is answered when it has returned or resolved. */
  abstract onOutcome(listener: OutcomeListener): void;
}
