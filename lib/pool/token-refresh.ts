import type { Connection } from '../client/connection.js';
import { claimsOf } from '../client/sasl.js';
import { LONGEST_TIMER, sleep } from '../common/waiting.js';

const SHORTEST_WAIT = 250;
/**
 * The wait between tries once the token has expired. Before RabbitMQ 4.2.6, the connection stays open after that, and a
 * new token makes the connection usable again.
 */
const WAIT_WHEN_EXPIRED = 5000;

/** How long a JSON Web Token is still good for. Undefined for any other password. */
function lifetimeOf(password: string): number | undefined {
  const { exp, iat = 0 } = claimsOf(password);
  if (typeof exp !== 'number') return undefined;
  // If this machine's clock is behind, the token's own length is the lower bound.
  return Math.min(exp * 1000 - Date.now(), (exp - Number(iat)) * 1000);
}

/**
 * Gives a connection a new token whenever half the life of its current token has passed, until the connection closes.
 * If `fetchToken` fails or returns the same token, it is called again after half of the token's remaining life.
 */
export async function keepTokenFresh(
  connection: Connection,
  first: string,
  fetchToken: (signal: AbortSignal) => Promise<string>,
  onTrouble: (error: unknown) => void,
): Promise<void> {
  const closed = new AbortController();
  connection.on('close', () => closed.abort());
  let token = first;
  for (let left = lifetimeOf(token); left !== undefined && connection.isOpen; left = lifetimeOf(token)) {
    const wait = left > 0 ? Math.max(SHORTEST_WAIT, left / 2) : WAIT_WHEN_EXPIRED;
    await sleep(Math.min(wait, LONGEST_TIMER), closed.signal);
    if (!connection.isOpen) return;
    try {
      const next = await fetchToken(closed.signal);
      if (next === token && lifetimeOf(token)! <= 0)
        throw new Error('the url function still returns the expired one');
      if (next !== token) await connection.updateSecret(next);
      token = next;
    } catch (error) {
      if (connection.isOpen) onTrouble(error);
    }
  }
}
