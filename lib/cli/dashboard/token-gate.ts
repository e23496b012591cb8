import { randomBytes, timingSafeEqual } from 'node:crypto';
import type { IncomingMessage, ServerResponse } from 'node:http';

const COOKIE = 'amqp-dashboard';

const newSecret = (): string => randomBytes(18).toString('base64url');

/** Lets in only a browser that has opened a link with a token. Each token works once, and becomes a cookie. */
export class TokenGate {
  /**
   * A cookie goes to every port of its host. A path that no one can guess keeps the cookie from other local servers.
   */
  readonly path = `/${newSecret()}`;
  private readonly cookieSecret = newSecret();
  private token = newSecret();

  /** `onUsed` is called when the link has changed. */
  constructor(private readonly onUsed: () => void) {}

  /** The path and query that let one browser in. */
  get link(): string {
    return `${this.path}?token=${this.token}`;
  }

  /** Whether the request may go on. A request that may not go on has been answered here. */
  admits(request: IncomingMessage, response: ServerResponse): boolean {
    const cookies = request.headers.cookie?.split('; ') ?? [];
    if (request.method === 'GET' && isSame(request.url!, this.link)) {
      const cookie = `${COOKIE}=${this.cookieSecret}; Path=${this.path}; HttpOnly; SameSite=Lax`;
      this.token = newSecret();
      response
        .writeHead(303, { location: this.path, 'set-cookie': cookie, 'cache-control': 'no-store' })
        .end();
      this.onUsed();
      return false;
    }
    if (cookies.some((cookie) => isSame(cookie, `${COOKIE}=${this.cookieSecret}`))) return true;
    response.writeHead(403, { 'content-type': 'text/plain' });
    response.end('Open the last link that the command has printed. Each link works once.\n');
    return false;
  }
}

function isSame(given: string, secret: string): boolean {
  const [a, b] = [Buffer.from(given), Buffer.from(secret)];
  return a.length === b.length && timingSafeEqual(a, b);
}
