import type { IncomingMessage, ServerResponse } from 'node:http';
import { Refusal } from './http.js';

interface Visit {
  request: IncomingMessage;
  response: ServerResponse;
  hostname?: string | undefined;
}

/**
 * A browser sends its user's login with a request from any site. A change must therefore show that it comes from the
 * page itself, and a read must not show that it comes from another site.
 */
export function refuseOtherOrigins(visit: Visit): void {
  const { method, headers } = visit.request;
  const { 'sec-fetch-site': site, origin, host } = headers;
  const reads = method !== 'POST';
  if (site !== undefined) {
    if (site === 'same-origin' || (reads && site === 'none')) return;
    throw new Refusal(403, 'The request comes from another origin.');
  }
  // Browsers send Sec-Fetch-Site only over HTTPS and to loopback.
  const url = origin !== undefined && URL.canParse(origin) ? new URL(origin) : undefined;
  if (origin === undefined ? reads : url && (url.host === host || isForwardedFor(url, visit))) return;
  throw new Refusal(
    403,
    "The request's Origin is not its Host. A proxy in between must pass on Host or X-Forwarded-Host, and an app with CORS must trust that proxy.",
  );
}

/** Another site can set a header only if the app's CORS lets it. In that case, only a proxy that the app trusts counts. */
function isForwardedFor(origin: URL, { request: { headers }, response, hostname }: Visit): boolean {
  const forwarded =
    headers['x-forwarded-host'] ?? /\bhost="?([^;,"]+)/i.exec(headers.forwarded ?? '')?.[1] ?? '';
  if (String(forwarded).split(',')[0]!.trim() !== origin.host) return false;
  const withoutPort = (host = ''): string => host.replace(/:\d+$/, '');
  const isTrusted =
    withoutPort(hostname) === origin.hostname && withoutPort(headers.host) !== origin.hostname;
  return origin.host !== '' && (isTrusted || !response.hasHeader('access-control-allow-origin'));
}
