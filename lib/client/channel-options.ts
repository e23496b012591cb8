import type { FieldTable } from '../protocol/field.js';
import type { Properties } from '../protocol/properties.js';

/** Properties as they can be given: `expiration` also as a number, `timestamp` also as a `Date`. */
export interface PropertyOptions extends Omit<Properties, 'expiration' | 'timestamp'> {
  /** Milliseconds that the message may wait in a queue. */
  expiration?: string | number;
  /** A `Date`, or seconds since the epoch. */
  timestamp?: Date | number;
}

/** Every AMQP property, and how to publish. */
export interface ChannelPublishOptions extends PropertyOptions {
  /**
   * Have the message returned if it reaches no queue.
   * @default false
   */
  mandatory?: boolean;
  /** Short for `deliveryMode` 2 or 1. */
  persistent?: boolean;
}

/** How to declare an exchange. */
export interface DeclareExchangeOptions {
  /** Only check that it exists. */
  passive?: boolean;
  /** @default true */
  durable?: boolean;
  autoDelete?: boolean;
  internal?: boolean;
  arguments?: FieldTable;
}

/** How to declare a queue. */
export interface DeclareQueueOptions {
  /** Only check that it exists. */
  passive?: boolean;
  /** @default true, unless it is exclusive */
  durable?: boolean;
  exclusive?: boolean;
  autoDelete?: boolean;
  arguments?: FieldTable;
}

/** What the broker says about a declared queue. */
export interface QueueInfo {
  queue: string;
  /** Ready messages; those that consumers hold are not counted. */
  messageCount: number;
  consumerCount: number;
}

/** How to consume. */
export interface ConsumeOptions {
  /** @default a globally unique one */
  consumerTag?: string;
  /** The broker forgets each message as it sends it. */
  noAck?: boolean;
  noLocal?: boolean;
  /** Be the queue's only consumer. */
  exclusive?: boolean;
  /** Such as `x-priority` or `x-stream-offset`. */
  arguments?: FieldTable;
  /** Called when the broker cancels this consumer. */
  onCancel?: () => void;
}
