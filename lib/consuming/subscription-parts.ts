import type { EventSink } from '../common/emitter.js';
import type { Settings } from '../config/broker-options.js';
import type { Fleet } from '../instances/fleet.js';
import type { FailedEvent, MessageEvent } from '../pipeline/message-events.js';
import type { Pool } from '../pool/pool.js';
import type { TopologyKeeper } from '../topology/keeper.js';
import type { Partitioning } from './feed.js';
import type { ProcessorParts } from './queue-processor.js';
import type { SubscriptionEvent } from './subscription.js';

/** What all subscriptions of a broker share. */
export interface SubscriptionParts extends Omit<ProcessorParts, 'backoff'> {
  settings: Settings;
  pool: Pool;
  fleet: Fleet;
  partitioning: Partitioning;
  keeper: TopologyKeeper;
  events: EventSink<SubscriptionEvent | MessageEvent | FailedEvent>;
}
