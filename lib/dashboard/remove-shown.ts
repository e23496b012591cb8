import { reasonOf } from '../common/thrown.js';
import type { Message } from '../pipeline/message.js';
import { QueueError } from '../queues/queue-error.js';
import type { ErrorQueueHandle } from '../queues/queue-handle.js';
import type { RemovalKind, RemovalProgress } from './api.js';
import { fingerprintOf } from './fingerprint.js';
import type { Redaction } from './redaction.js';

const REPORT_EVERY = 200;
const MOST_EXAMPLES = 1000;

interface Removal {
  kind: RemovalKind;
  fingerprints: readonly string[];
  /** The redaction with which the snapshot was taken. */
  redaction: Redaction;
  signal: AbortSignal;
}

/**
 * Replays or deletes one message for each fingerprint, and no other message. The promise never rejects: the result
 * reports any failure.
 */
export async function removeShown(
  errors: ErrorQueueHandle,
  { kind, fingerprints, redaction, signal }: Removal,
  report: (progress: RemovalProgress) => void,
): Promise<Required<RemovalProgress>> {
  const wanted = new Map<string, number>();
  for (const fingerprint of fingerprints) wanted.set(fingerprint, (wanted.get(fingerprint) ?? 0) + 1);
  const isWanted = (message: Message): boolean => {
    const fingerprint = fingerprintOf(redaction.apply(message));
    const copies = wanted.get(fingerprint) ?? 0;
    if (copies > 1) wanted.set(fingerprint, copies - 1);
    else wanted.delete(fingerprint);
    return copies > 0;
  };

  let removed = 0;
  // Report even while nothing is removed, so that no proxy closes the answer as idle.
  const reporting = setInterval(() => report({ removed }), REPORT_EVERY);
  try {
    await errors[kind](isWanted, {
      limit: fingerprints.length,
      signal,
      onProgress: (count) => (removed = count),
    });
    const examples = [...wanted.keys()].slice(0, MOST_EXAMPLES);
    return { removed, end: { cancelled: false, notFound: fingerprints.length - removed, examples } };
  } catch (error) {
    const cancelled = signal.aborted && error instanceof QueueError && error.cause === signal.reason;
    return {
      removed,
      end: { cancelled, problem: cancelled ? undefined : reasonOf(error), notFound: 0, examples: [] },
    };
  } finally {
    clearInterval(reporting);
  }
}
