import dns, { type LookupAddress } from 'node:dns';
import { isIP } from 'node:net';
import { ignore } from '../common/thrown.js';
import { deferred, sleep, within } from '../common/waiting.js';
import { ConnectError } from './errors.js';
import { DEFAULT_CONNECT_TIMEOUT, targetOf, type ConnectOptions } from './options.js';

/** How long one address may take before the next is tried beside it. */
const HEAD_START = 1000;

/** The addresses of the host, or none if there is no choice to make. A lookup that fails is left to the socket to report. */
export async function addressesOf(options: ConnectOptions): Promise<LookupAddress[]> {
  const { host } = targetOf(options);
  const { tls, transport, connectTimeout = DEFAULT_CONNECT_TIMEOUT } = options;
  const resolvesItself = typeof tls === 'object' && (tls.lookup ?? tls.host ?? tls.socket) !== undefined;
  if (transport || resolvesItself || isIP(host)) return [];
  const found = deferred<LookupAddress[]>();
  dns.lookup(host, { all: true }, (error, addresses) => found.resolve(error ? [] : addresses));
  return within(Math.min(connectTimeout, HEAD_START * 5), found.promise, () => []);
}

/**
 * Gives every address its turn, and resolves with the first connection that completes its handshake. Node's own
 * fallback ends when a socket connects, but a proxy with no node behind it accepts, and then closes or hangs.
 */
export async function firstToAnswer<Connection extends { destroy(): void }>(
  addresses: readonly LookupAddress[],
  open: (address: LookupAddress, signal: AbortSignal) => Promise<Connection>,
): Promise<Connection> {
  const decided = new AbortController();
  const outcome = deferred<Connection>();
  const failures: ConnectError[] = [];
  const attempt = async (address: LookupAddress): Promise<void> => {
    try {
      const connection = await open(address, decided.signal);
      if (decided.signal.aborted) return connection.destroy();
      outcome.resolve(connection);
    } catch (error) {
      // A refused login is the broker's answer, and would be the same at another address.
      if (error instanceof ConnectError && failures.push(error) < addresses.length) return;
      outcome.reject(error instanceof ConnectError ? mostTelling(failures) : error);
    }
    decided.abort();
  };
  outcome.promise.catch(ignore);
  for (const address of addresses) {
    if (!decided.signal.aborted) await Promise.race([attempt(address), sleep(HEAD_START, decided.signal)]);
  }
  return outcome.promise;
}

/** An address at which nothing listens says less than one that has failed later. */
function mostTelling(failures: readonly ConnectError[]): ConnectError {
  const hasConnected = ({ cause }: ConnectError): boolean =>
    (cause as NodeJS.ErrnoException | undefined)?.syscall !== 'connect';
  return failures.find(hasConnected) ?? failures[0]!;
}
