import { useEffect, useRef, useState } from 'preact/hooks';
import type { Search, SnapshotPart } from '../api.js';
import { messageOf, read } from './server.js';

/** A new object takes a new snapshot. */
export interface Look {
  search: Search;
  whole: boolean;
}

export interface SnapshotState {
  /** All parts that have arrived so far, merged. */
  snapshot?: SnapshotPart;
  reading: boolean;
  failure?: string;
  /** Stops the look, and keeps the messages that have been read. */
  stop: () => void;
}

export function useSnapshot(queue: string, look: Look): SnapshotState {
  const [state, setState] = useState<Omit<SnapshotState, 'stop'>>({ reading: true });
  const stop = useRef(() => {});

  useEffect(() => {
    const stopping = new AbortController();
    const { signal } = stopping;
    let snapshot: SnapshotPart | undefined;
    const onLine = (part: SnapshotPart): void => {
      const { counted = [], listed = [] } = snapshot ?? {};
      snapshot = { ...part, counted: counted.concat(part.counted), listed: listed.concat(part.listed) };
      if (!signal.aborted) setState({ snapshot, reading: !part.done });
    };
    stop.current = () => {
      stopping.abort();
      setState({ snapshot, reading: false });
    };
    setState({ reading: true });
    const query = { queue, ...look.search, ...(look.whole && { whole: 'true' }) };
    read<SnapshotPart>('snapshot', query, { signal, onLine, isLast: ({ done }) => done }).catch(
      (error: unknown) => {
        if (!signal.aborted) setState({ snapshot, reading: false, failure: messageOf(error) });
      },
    );
    return () => stopping.abort();
  }, [queue, look]);

  return { ...state, stop: () => stop.current() };
}
