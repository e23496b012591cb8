import { useEffect, useState } from 'preact/hooks';

export const OVERVIEW_LINK = '#/';

export const queueLink = (id: string): string => `#/?${new URLSearchParams({ queue: id })}`;

const queueInAddress = (): string | null => new URLSearchParams(location.hash.slice(2)).get('queue');

/** The id of the queue whose page is open, or `null` for the overview. */
export function useOpenQueue(): string | null {
  const [queue, setQueue] = useState(queueInAddress);
  useEffect(() => {
    const follow = (): void => {
      setQueue(queueInAddress());
      scrollTo(0, 0);
      document.querySelector('main')?.focus({ preventScroll: true });
    };
    addEventListener('hashchange', follow);
    return () => removeEventListener('hashchange', follow);
  }, []);
  return queue;
}
