// How each release counts the times that a message has come back.
import { Field, type FieldTable } from '../protocol/field.js';
import type { Entry } from './backlog.js';
import type { Release } from './releases.js';

/**
 * How a delivery ends. A `nack` or `reject` asks for a requeue, and their `-discard` forms do not. `abandon`
 * is a channel that closed, for whatever reason.
 */
export type Outcome = 'ack' | 'nack' | 'reject' | 'nack-discard' | 'reject-discard' | 'abandon' | 'timeout';

export function isFailure(outcome: Outcome, quorum: boolean, release: Release): boolean {
  if (release.counts === 'failures') return ['reject', 'reject-discard', 'abandon'].includes(outcome);
  return quorum && ['nack-discard', 'reject-discard', 'abandon'].includes(outcome);
}

/** The headers that a quorum queue adds to a delivery, if any. */
export function countHeaders(entry: Entry, byGet: boolean, release: Release): FieldTable | undefined {
  const { returns, failures } = entry;
  // Until it first comes back, a dead letter shows the failures that it arrived with.
  const acquired = returns || failures;
  const showsZero = byGet && !release.inheritsFailures;
  if (acquired === 0 && !showsZero) return undefined;
  if (release.counts === 'returns') return { 'x-delivery-count': new Field('int64', acquired) };
  return {
    ...(failures > 0 && { 'x-delivery-count': new Field('int64', failures) }),
    'x-acquired-count': new Field('int64', acquired),
  };
}
