import { reasonOf } from '../common/thrown.js';
import type { QueueSubscription } from '../consuming/queue-subscription.js';
import type { SubscriptionState } from '../consuming/subscription.js';
import type { OutboxHealth } from '../database/outbox/outbox.js';
import type { Pool } from '../pool/pool.js';
import type { ReconnectingConnection } from '../pool/reconnecting-connection.js';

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

/** `up` only if every connection is open and unblocked, and every subscription is consuming and can settle its messages. */
export interface Health {
  status: 'up' | 'down';
  connections: ConnectionHealth[];
  subscriptions: SubscriptionHealth[];
  /** Only with the option `database`. While it is down, so is `status`. */
  outbox?: OutboxHealth;
}

export function healthOf(
  pool: Pool,
  all: readonly QueueSubscription[],
  outbox: OutboxHealth | undefined,
): Health {
  const connections = [...new Set([...pool.publishers, ...pool.links])].map((link) =>
    linkHealth(link, pool.closed),
  );
  const subscriptions = all.map(subscriptionHealth);
  const up =
    outbox?.state !== 'down' &&
    connections.every(({ state }) => state === 'connected') &&
    all.every(({ healthy }) => healthy);
  return { status: up ? 'up' : 'down', connections, subscriptions, ...(outbox && { outbox }) };
}

function subscriptionHealth({ queue, routes, state, reason }: QueueSubscription): SubscriptionHealth {
  return { queue, routes, state, ...(reason !== undefined && { reason }) };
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
