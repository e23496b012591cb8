import { reasonOf } from '../common/thrown.js';
import type { SubscriptionState } from '../consuming/subscription.js';
import type { ReconnectingConnection } from '../pool/reconnecting-connection.js';
import type { Runtime } from './runtime.js';

/** How one connection is doing. */
export interface ConnectionHealth {
  /** Such as `publisher-1`. */
  name: string;
  state: 'connecting' | 'connected' | 'blocked' | 'reconnecting' | 'closed';
  reason?: string;
}

/** How one subscription is doing. */
export interface SubscriptionHealth {
  queue: string;
  routes: readonly string[];
  state: SubscriptionState;
  reason?: string;
}

/** `up` only if every connection is open and unblocked, and every subscription is consuming. */
export interface Health {
  status: 'up' | 'down';
  connections: ConnectionHealth[];
  subscriptions: SubscriptionHealth[];
}

export function healthOf({ pool, subscriptions: { all }, settings }: Runtime): Health {
  const connections = [...new Set([...pool.publishers, ...pool.links])].map((link) =>
    linkHealth(link, pool.closed),
  );
  const subscriptions = (settings.consume ? all : []).map(({ queue, routes, state, problem }) => {
    const troubled = problem && (state === 'starting' || state === 'reconnecting');
    return { queue, routes, state, ...(troubled && { reason: reasonOf(problem) }) };
  });
  const up =
    connections.every(({ state }) => state === 'connected') &&
    subscriptions.every(({ state }) => state === 'consuming');
  return { status: up ? 'up' : 'down', connections, subscriptions };
}

function linkHealth(
  { label: name, connection, hasConnected, lastError }: ReconnectingConnection,
  closed: boolean,
): ConnectionHealth {
  if (closed) return { name, state: 'closed' };
  if (connection?.blocked !== undefined)
    return { name, state: 'blocked', reason: reasonOf(connection.blocked) };
  if (connection) return { name, state: 'connected' };
  return {
    name,
    state: hasConnected ? 'reconnecting' : 'connecting',
    ...(lastError && { reason: reasonOf(lastError) }),
  };
}
