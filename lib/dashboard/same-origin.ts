import type { IncomingMessage } from 'node:http';
import { Refusal } from './http.js';

/**
 * A browser sends its user's login with a request from any site. A change must therefore show that it comes from the
 * page itself, and a read must not show that it comes from another site.
 */
export function refuseOtherOrigins({ method, headers }: IncomingMessage): void {
  const { 'sec-fetch-site': site, origin, host } = headers;
  const reads = method !== 'POST';
  if (site !== undefined) {
    if (site === 'same-origin' || (reads && site === 'none')) return;
    throw new Refusal(403, 'The request comes from another origin.');
  }
  // Browsers send Sec-Fetch-Site only over HTTPS and to loopback.
  if (origin === undefined ? reads : URL.canParse(origin) && new URL(origin).host === host) return;
  throw new Refusal(
    403,
    "The request's Origin is not its Host. A proxy in between must pass the Host header on.",
  );
}
