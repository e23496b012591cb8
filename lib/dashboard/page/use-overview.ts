import { useEffect, useState } from 'preact/hooks';
import type { Overview } from '../api.js';
import { messageOf, read } from './server.js';
import { extended, type Backlogs } from './trend.js';

const POLL_EVERY = 2000;
/** A tab that no one sees only keeps the count in its title fresh. */
const POLL_HIDDEN_EVERY = 30_000;
const ANSWER_TIME = 10_000;

export interface LiveOverview {
  overview?: Overview;
  backlogs?: Backlogs;
  receivedAt?: number;
  /** Why `overview` is out of date. */
  failure?: string;
  refresh: () => void;
}

export function useOverview(): LiveOverview {
  const [state, setState] = useState<Omit<LiveOverview, 'refresh'>>({});
  const [round, setRound] = useState(0);
  const refresh = (): void => setRound((last) => last + 1);

  useEffect(() => {
    let timer: number | undefined;
    let current = true;
    const show = (update: typeof state): void => {
      if (!current) return;
      const { overview } = update;
      setState((last) => ({
        ...last,
        ...update,
        ...(overview && { backlogs: extended(last.backlogs, overview.queues, Date.now()) }),
      }));
      timer = setTimeout(refresh, document.hidden ? POLL_HIDDEN_EVERY : POLL_EVERY);
    };
    read<Overview>('overview', {}, { signal: AbortSignal.timeout(ANSWER_TIME) }).then(
      (overview) => show({ overview, receivedAt: Date.now(), failure: undefined }),
      (error: unknown) => show({ failure: messageOf(error) }),
    );
    document.addEventListener('visibilitychange', refresh);
    return () => {
      current = false;
      clearTimeout(timer);
      document.removeEventListener('visibilitychange', refresh);
    };
  }, [round]);

  return { ...state, refresh };
}
