import type { PropertyOptions } from '../client/channel-options.js';
import type { Message, MessageStatus } from '../pipeline/message.js';

/** Where a message claims to come from, which also chooses among the handlers of a queue. */
export interface Address {
  /** @default the exchange that the route's queue is bound to, else '' */
  exchange?: string;
  /** @default a key that fits the route */
  routingKey?: string;
  /** @default the route's first `type` */
  type?: string;
  /** With the `nest` envelope. @default the route's */
  pattern?: string | number | object;
}

/** Every AMQP property of a delivered message, and where it claims to come from. */
export interface DeliverOptions extends PropertyOptions, Address {
  /** The `name` of the route's broker. @default whichever has the route, the one without a name first */
  broker?: string;
}

/** What became of one delivery. */
export interface DeliveryOutcome<Reply = unknown> {
  status: MessageStatus;
  /** What the handler or a plug threw, or gave to `park`. */
  error: unknown;
  /** With the status `retry`: the wait before the next attempt. */
  delay: number | undefined;
  /** What a `@Respond` handler answered, as its caller would read it. */
  reply: Reply | undefined;
  /** The message as the handler had it. */
  message: Message;
}
