import type { PropertyOptions } from '../client/channel-options.js';
import type { EnvelopeOption } from '../pipeline/envelopes.js';
import type { Message } from '../pipeline/message.js';
import type { Plug, PlugClass } from '../pipeline/plug.js';
import type { RetryOptions } from '../pipeline/retry-policy.js';
import type { StandardSchema } from '../pipeline/standard-schema.js';
import { copyExact, setEntry, type FieldTable } from '../protocol/field.js';

/** Plugs, plug classes and the names of other pipelines. The first is outermost. */
export type Pipeline = readonly (string | Plug | PlugClass)[];

/** Names a message, or a line of messages. 7, 7n and '7' are the same key. */
export type MessageKey = string | number | bigint | readonly (string | number | bigint)[];

/** What routes of both directions take. */
export interface PipelineOptions {
  /** Your own plugs, inside the standard ones. */
  pipeThrough?: Pipeline;
  /**
   * Replaces the standard plugs. `pipeThrough` runs where this list has the name `'pipeThrough'`; without it,
   * after the list on the way in and before it on the way out.
   */
  basePipeline?: Pipeline;
  /** Checks the body, which is then replaced with the schema's output. */
  schema?: StandardSchema;
  /** The wrapper that another library puts around the body. @default none */
  envelope?: EnvelopeOption | false;
  /** With the `nest` envelope: the pattern to send, or to choose this handler by. */
  pattern?: string | number | object;
}

/** When a subscription stops to let a dependency recover. */
export interface CircuitBreakerOptions {
  /** How many handler calls in a row must fail. @default 5 */
  failures?: number;
  /** How long to wait before trying one message. @default 10_000 */
  cooldown?: number;
  /** Whether an error means that the dependency is down. @default all but `PermanentError` */
  when?(this: void, error: unknown): boolean;
}

/** How messages are taken from a queue and handled. */
export interface IncomingOptions<T = unknown> extends PipelineOptions {
  /** The queue. @default the route's name */
  from?: string;
  /** Binds the queue to this exchange. */
  exchange?: string;
  /** The keys to bind with, and to choose this handler by when several share the queue. @default '#' */
  routingKey?: string | readonly string[];
  /** The message types to choose this handler by when several share the queue. */
  type?: string | readonly string[];
  /** Retry, and then park, a message whose key no handler takes, even if the queue has only one. @default false */
  strictRouting?: boolean;
  /** Consume from a queue that this instance alone has, and that ends with its connection. @default false */
  temporary?: boolean;
  /** How many messages the broker may send ahead. @default 50, or more to fit `batch` and `concurrency` */
  prefetch?: number;
  /** How many handler calls may run at once. @default `prefetch` */
  concurrency?: number;
  /** `false` parks at the first failure. */
  retry?: RetryOptions | false;
  /** On a quorum queue: park a message that has come back unsettled this often. @default 10 */
  maxDeliveries?: number;
  /** Fails a handler call that takes longer, and aborts its signal. @default none */
  timeout?: number;
  /** Read every body as this type, whatever it claims to be. */
  contentType?: string;
  /** Messages with the same key run one at a time, in order. Those with no key are not held back. */
  orderBy?(this: void, message: Message<T>): unknown;
  /** Keeps `orderBy` across instances, over this many queues. The number cannot change while they hold messages. @default none */
  partitions?: number;
  /** The handler gets up to `size` messages at once, at most `wait` after the first of them arrived. */
  batch?: { size: number; wait: number };
  /** At most `limit` handler calls start in any `interval`, which defaults to a second. With `shared`, that is for all instances together. */
  rateLimit?: { limit: number; interval?: number; shared?: boolean };
  /** Pause while a dependency is down. `true` takes the defaults. */
  circuitBreaker?: CircuitBreakerOptions | boolean;
  /**
   * Run the handler in a database transaction that also records the message's id, and skip an id that is known.
   * `key` replaces `messageId`. @default false
   */
  inbox?: boolean | { key(this: void, message: Message<T>): MessageKey | undefined };
  /** A message on `<queue>.quit` drains and stops the subscription. @default false */
  quitQueue?: boolean;
  /** Where to start in a stream. @default 'next' */
  offset?: 'first' | 'last' | 'next' | number | Date;
  /** Be the queue's only consumer, waiting for that if need be. @default false */
  exclusive?: boolean;
  /** For `basic.consume`, such as `x-priority`. */
  consumerArguments?: FieldTable;
}

/** Where and how a message is published. Every AMQP property can be set. */
export interface OutgoingOptions<T = unknown>
  extends PipelineOptions, Omit<PropertyOptions, 'correlationId'> {
  /** A function is asked at each publish. @default that of the message being handled, also if the function has none */
  correlationId?: string | (() => string | undefined) | undefined;
  /** @default '', which routes to the queue named by `to` */
  exchange?: string;
  /** The routing key. @default the route's name */
  to?: string | { to(message: Message<T>): string }['to'];
  /** Survive a restart of the broker. @default true */
  persistent?: boolean;
  /** Fail if the message reaches no queue. @default true */
  mandatory?: boolean;
  /** Wait until the broker has the message. @default true */
  confirm?: boolean;
  /** How long a publish may take, or a request wait for its reply. @default 30_000 */
  timeout?: number;
  /** Fail at once, instead of waiting, while the broker is away or blocked. @default false */
  failFast?: boolean;
  /** Have the broker hold the message for this long. @default 0 */
  delay?: number;
  /**
   * Store it in the outbox, to be sent if the database transaction commits. `true` means the current transaction,
   * and `publish` also takes a transaction itself. @default false
   */
  outbox?: boolean | object;
  /** In the outbox, messages with the same key are sent in the order of their commits. @default none */
  outboxKey?: MessageKey | { key(message: Message<T>): MessageKey | undefined }['key'];
}

/** Options of one publish, laid over those of its route. */
export interface PublishOptions<T = unknown> extends OutgoingOptions<T> {
  /** Stops the wait. A message that has been sent may still arrive. */
  signal?: AbortSignal;
}

/** Options of one request, laid over those of its route. */
export type RequestOptions<T = unknown> = Omit<
  PublishOptions<T>,
  'replyTo' | 'correlationId' | 'confirm' | 'delay' | 'outbox' | 'outboxKey'
>;

/** Lays `over` on `base`. A key that is `undefined` counts as left out; `headers` and `retry` merge by key. */
export function overlay<T extends object>(base: T, over: T | undefined): T {
  const merged = copyExact(base);
  for (const key in over) {
    const value = over[key];
    if (value === undefined) continue;
    const both = (key === 'headers' || key === 'retry') && value && merged[key];
    merged[key] = both ? fillIn(value, merged[key] as object) : value;
  }
  return merged;
}

/** Starts from `over`, whose headers may have been received and then keep their wire types. */
function fillIn<T extends object>(over: T, base: object): T {
  const merged = copyExact(over);
  for (const [key, value] of Object.entries(base)) {
    if (!Object.hasOwn(over, key) || over[key as keyof T] === undefined) setEntry(merged, key, value);
  }
  return merged;
}
