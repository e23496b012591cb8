import { useEffect, useState } from 'preact/hooks';
import type { Search } from '../api.js';

export const OVERVIEW_LINK = '#/';

const SEARCH_TERMS = ['text', 'id', 'key', 'since', 'until'] as const;

/** What the address names. `queue` is null for the overview, and `message` is a fingerprint. */
export interface Route {
  queue: string | null;
  search: Search;
  message: string | null;
}

export const queueLink = (queue: string, more: Search & { message?: string } = {}): string =>
  `#/?${new URLSearchParams({ queue, ...more })}`;

/** Changes the address to what the page already shows, so that it can be copied. */
export const showInAddress = (link: string): void => history.replaceState(null, '', link);

function routeInAddress(): Route {
  const query = new URLSearchParams(location.hash.slice(2));
  const search: Search = {};
  for (const term of SEARCH_TERMS) if (query.get(term)) search[term] = query.get(term)!;
  return { queue: query.get('queue'), search, message: query.get('message') };
}

/** `visit` counts the links that were followed. */
export function useRoute(): Route & { visit: number } {
  const [route, setRoute] = useState(() => ({ ...routeInAddress(), visit: 0 }));
  useEffect(() => {
    const follow = (): void => {
      setRoute(({ visit }) => ({ ...routeInAddress(), visit: visit + 1 }));
      scrollTo(0, 0);
      document.querySelector('main')?.focus({ preventScroll: true });
    };
    addEventListener('hashchange', follow);
    return () => removeEventListener('hashchange', follow);
  }, []);
  return route;
}
