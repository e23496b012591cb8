import { wentUnanswered } from '../client/errors.js';
import type { Channel } from '../client/channel.js';
import { AmqpError } from '../protocol/errors.js';
import type { FieldTable } from '../protocol/field.js';
import { mayPass } from '../rabbitmq/replies.js';

/** An exchange to declare. */
export interface ExchangeConfig {
  name: string;
  /**
   * Or a plugin's type, which starts with `x-`.
   * @default 'topic'
   */
  type?: 'direct' | 'fanout' | 'topic' | 'headers' | `x-${string}`;
  /** @default true */
  durable?: boolean;
  /** @default false */
  autoDelete?: boolean;
  /** Only other exchanges may route to it. @default false */
  internal?: boolean;
  /** Takes what this exchange cannot route. */
  alternateExchange?: string;
  arguments?: FieldTable;
}

/** The kinds of queue that RabbitMQ has. */
export type QueueType = 'classic' | 'quorum' | 'stream';

/** A queue to declare. */
export interface QueueConfig {
  name: string;
  /** With none, a queue that exists keeps its type. @default `topology.queueType`, else the virtual host's */
  type?: QueueType;
  /** @default true, unless it is exclusive */
  durable?: boolean;
  /** Belongs to this instance's consuming connection, and ends with it. @default false */
  exclusive?: boolean;
  /** @default false */
  autoDelete?: boolean;
  /** Binds the queue to this exchange. */
  exchange?: string;
  /** The keys to bind with. @default the queue's name on a direct exchange, else '#' */
  routingKey?: string | readonly string[];
  /** `x-message-ttl` */
  messageTtl?: number;
  /** `x-expires`: deletes the queue when it has been unused for this long. */
  expires?: number;
  /** `x-max-length` */
  maxLength?: number;
  /** `x-max-length-bytes` */
  maxLengthBytes?: number;
  /** `x-overflow` */
  overflow?: 'drop-head' | 'reject-publish' | 'reject-publish-dlx';
  /** `x-dead-letter-exchange` */
  deadLetterExchange?: string;
  /** `x-dead-letter-routing-key` */
  deadLetterRoutingKey?: string;
  /** `x-dead-letter-strategy`, for quorum queues. */
  deadLetterStrategy?: 'at-most-once' | 'at-least-once';
  /** `x-max-priority`, for classic queues. */
  maxPriority?: number;
  /** `x-single-active-consumer` */
  singleActiveConsumer?: boolean;
  /** `x-delivery-limit`, for quorum queues. From RabbitMQ 4.0 the default is 20, and -1 means no limit. */
  deliveryLimit?: number;
  /** `x-consumer-timeout`: how long a delivery may stay unsettled. From RabbitMQ 3.12; on 4.3 for quorum queues only. */
  consumerTimeout?: number;
  /** Makes a quorum queue wait before it delivers a requeued message again. From RabbitMQ 4.3. */
  delayedRetry?: {
    /** `x-delayed-retry-min`: the wait is this many milliseconds times the message's failed deliveries. */
    min: number;
    /** `x-delayed-retry-max`: the longest wait. @default min */
    max?: number;
    /**
     * `x-delayed-retry-type`: `failed` is a reject or a closed channel, `returned` a nack or a consumer timeout.
     * @default 'all'
     */
    type?: 'all' | 'failed' | 'returned';
  };
  /** `x-quorum-initial-group-size`, for quorum queues. */
  initialGroupSize?: number;
  /** `x-max-age`, for streams; in milliseconds, rounded up to seconds. */
  maxAge?: number;
  /** `x-stream-max-segment-size-bytes`, for streams. */
  maxSegmentBytes?: number;
  /** Any other arguments. */
  arguments?: FieldTable;
}

/** A binding from an exchange to a queue or to another exchange. */
export interface BindingConfig {
  /** What `destination` is. @default 'queue' */
  type?: 'queue' | 'exchange';
  source: string;
  destination: string;
  /** @default the destination's name on a direct exchange, else '#' */
  routingKey?: string | readonly string[];
  /** For a headers exchange: `x-match` and the headers to match. */
  arguments?: FieldTable;
}

/** Runs after the declarations, at start and after each reconnect, with the results of the steps before it. */
export type TopologyStep = (channel: Channel, results: readonly unknown[]) => unknown;

/** `declare` creates what is missing, `check` only verifies that it exists, and `off` does neither. */
export type TopologyMode = 'declare' | 'check' | 'off';

/** What must exist on the broker before anything is published or consumed. */
export interface TopologyConfig {
  /** @default 'declare' */
  mode?: TopologyMode;
  /** The type of each new queue that names none and can have it. @default the virtual host's */
  queueType?: 'classic' | 'quorum';
  /** Declare each subscription's retry and error queues as it starts, and not at its first failure. @default false */
  declareFailureQueues?: boolean;
  exchanges?: readonly ExchangeConfig[];
  queues?: readonly QueueConfig[];
  bindings?: readonly BindingConfig[];
  steps?: readonly TopologyStep[];
}

/** Maps the names in the configuration to the names on the broker. */
export type Naming = (name: string, kind: 'queue' | 'exchange') => string;

/** An exchange as it is declared, under its name on the broker. */
export interface ExchangeDeclaration {
  name: string;
  type: string;
  durable: boolean;
  autoDelete: boolean;
  internal: boolean;
  arguments: FieldTable;
  /** Only mentioned, not listed: used as it is if it exists. */
  implied: boolean;
}

/** A queue as it is declared, under its name on the broker. */
export interface QueueDeclaration {
  name: string;
  /** If `arguments` has no `x-queue-type`, the queue on the broker may have another. */
  type: QueueType;
  durable: boolean;
  exclusive: boolean;
  autoDelete: boolean;
  arguments: FieldTable;
  /** Only mentioned, not listed: used as it is if it exists. */
  implied: boolean;
  /** An option that works only from this release of RabbitMQ on. */
  requires?: { option: string; release: string };
}

/** One binding, between names on the broker. */
export interface BindingDeclaration {
  type: 'queue' | 'exchange';
  source: string;
  destination: string;
  routingKey: string;
  arguments: FieldTable;
}

/** The whole topology as plain data: what is listed, and what routes and bindings imply. */
export interface Topology {
  exchanges: ExchangeDeclaration[];
  queues: QueueDeclaration[];
  bindings: BindingDeclaration[];
}

/** The broker does not have, or will not take, part of the topology. */
export class TopologyError extends AmqpError {
  declare readonly code: 'TOPOLOGY_CONFLICT' | 'TOPOLOGY_MISSING' | 'TOPOLOGY_FAILED';
}

/** Whether waiting cannot mend a failure of the topology. */
export function isLasting(error: unknown): boolean {
  return error instanceof TopologyError && !mayPass(error.cause) && !wentUnanswered(error.cause);
}
