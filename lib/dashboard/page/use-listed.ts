import { useEffect, useMemo, useState } from 'preact/hooks';
import { MOST_NAMED, type ParkedMessage, type SnapshotPart } from '../api.js';
import { messageOf, read } from './server.js';

/** By fingerprint. `null` is a message that has left the queue. */
export type Listed = ReadonlyMap<string, ParkedMessage | null>;

/**
 * Adds to a snapshot's listed messages the messages that are `needed` now. Each look is a pass over the queue, so a
 * look also fetches the messages that come `next`.
 */
export function useListed(
  queue: string,
  listed: readonly ParkedMessage[] | undefined,
  needed: readonly string[],
  next: readonly string[] = [],
): { messages: Listed; failure?: string } {
  const [state, setState] = useState<{ fetched: Listed; failure?: string }>({ fetched: new Map() });
  const messages = useMemo(
    () =>
      new Map([
        ...state.fetched,
        ...(listed ?? []).map((message) => [message.fingerprint, message] as const),
      ]),
    [listed, state.fetched],
  );
  const missing = needed.filter((fingerprint) => !messages.has(fingerprint));

  useEffect(() => {
    if (missing.length === 0) return;
    const leaving = new AbortController();
    const only = [...new Set([...missing, ...next.filter((one) => !messages.has(one))])].slice(0, MOST_NAMED);
    const found = new Map<string, ParkedMessage | null>();
    const onLine = (part: SnapshotPart): void => {
      for (const [, fingerprint] of part.counted) only.splice(only.indexOf(fingerprint), 1);
      for (const message of part.listed) found.set(message.fingerprint, message);
    };
    const listener = { signal: leaving.signal, onLine, isLast: ({ done }: SnapshotPart) => done };
    read<SnapshotPart>('snapshot', { queue, only: only.join() }, listener).then(
      () =>
        setState(({ fetched }) => ({
          fetched: new Map([...fetched, ...only.map((gone) => [gone, null] as const), ...found]),
        })),
      (error: unknown) =>
        leaving.signal.aborted || setState((last) => ({ ...last, failure: messageOf(error) })),
    );
    return () => leaving.abort();
  }, [missing.join()]);

  return { messages, failure: state.failure };
}
