import type { LimitError } from '../protocol/errors.js';
import type { Properties } from '../protocol/properties.js';

/** A message as it came off the wire. */
export interface Content {
  exchange: string;
  routingKey: string;
  properties: Properties;
  body: Buffer;
}

/** A message from `consume` or `get`. */
export interface Delivery extends Content {
  /** Settles the message, on the channel that delivered it and no other. */
  deliveryTag: number;
  redelivered: boolean;
  /** From `consume` only. */
  consumerTag?: string;
  /** From `get` only: how many messages are left in the queue. */
  messageCount?: number;
  /** Set when the body or the headers are past `limits`. The delivery still has to be settled. */
  error?: LimitError;
  /** The body was over the limit and is not here. */
  bodySkipped?: boolean;
}

/** A mandatory message that reached no queue. */
export interface ReturnedMessage extends Content {
  replyCode: number;
  replyText: string;
}
