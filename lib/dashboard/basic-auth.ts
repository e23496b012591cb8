import { createHash, timingSafeEqual } from 'node:crypto';
import { UnauthorizedException } from '@nestjs/common';
import { ConfigError } from '../protocol/errors.js';
import type { DashboardRequest } from './dashboard.options.js';

const CHECKED_USER = Symbol('checked user');

/** Makes the browser ask its user for a login. */
export class LoginRequired extends UnauthorizedException {}

/**
 * An `authorize` function for HTTP Basic authentication with one login. Serve the page over HTTPS.
 *
 * @throws `ConfigError` if the password is missing, for example because its variable is not set.
 */
export function basicAuth(
  user: string,
  password: string | undefined,
): (request: DashboardRequest) => boolean {
  if (!user || user.includes(':') || !password)
    throw new ConfigError('basicAuth needs a user name without a colon, and a password that is not empty.');
  const expected = digestOf(`${user}:${password}`);
  return (request) => {
    if (!timingSafeEqual(digestOf(basicLoginOf(request) ?? ''), expected)) throw new LoginRequired();
    Object.defineProperty(request, CHECKED_USER, { value: user, configurable: true });
    return true;
  };
}

/** The name with which `basicAuth` has let the request in. */
export function checkedUserOf(request: DashboardRequest): string | undefined {
  return (request as { [CHECKED_USER]?: string })[CHECKED_USER];
}

/** Returns the request's Basic login as `user:password`. */
function basicLoginOf({ headers }: DashboardRequest): string | undefined {
  const [, encoded] = /^Basic +(\S+)$/i.exec(headers.authorization ?? '') ?? [];
  return encoded && Buffer.from(encoded, 'base64').toString();
}

/** Every digest has the same length, whatever the text, so that the time of a comparison tells nothing. */
function digestOf(text: string): Buffer {
  return createHash('sha256').update(text).digest();
}
