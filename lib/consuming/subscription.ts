import type { SubscriptionCounts } from './delivery/settler.js';

/**
 * - `starting`: it has not consumed yet.
 * - `reconnecting`: it has lost its consumer, and is getting another.
 * - `paused`: by `pause()`.
 * - `tripped`, `probing`: its circuit breaker has paused it, or is trying one message.
 */
export type SubscriptionState =
  'starting' | 'consuming' | 'reconnecting' | 'paused' | 'tripped' | 'probing' | 'stopped';

/** Options of `pause` and `resume`. */
export interface PauseOptions {
  /** For every instance that announces, also those that start later. Such a pause lasts until it is resumed so, and leaves health up. */
  everywhere?: boolean;
}

/** The consumer of one queue. */
export interface Subscription {
  /** The queue's name on the broker. */
  readonly queue: string;
  /** The names of the routes that it serves. */
  readonly routes: readonly string[];
  readonly state: SubscriptionState;
  readonly counts: SubscriptionCounts;
  /** The numbers of the partitions that this instance has now. Empty for a route without `partitions`. */
  readonly partitions: readonly number[];
  /** Starts no more handlers, and gives back what has not started if that does no harm. It does not wait for running ones. */
  pause(options?: PauseOptions): Promise<void>;
  /** Resolves when it consumes again, or at once if the broker is away. */
  resume(options?: PauseOptions): Promise<void>;
  /** Ends it for good. It waits for running handlers, up to `shutdownTimeout`, so a handler must not await it. */
  stop(): Promise<void>;
}

/** What happens to a subscription. */
export type SubscriptionEvent = { queue: string } & (
  | { type: 'subscribed' | 'circuitClosed' | 'quit' }
  /** Without an `error` it was paused or stopped on purpose. */
  | { type: 'cancelled'; error?: Error }
  | { type: 'partitionsChanged'; partitions: readonly number[] }
  | { type: 'subscribeFailed'; error: Error }
  | { type: 'circuitOpened'; error: unknown }
);
