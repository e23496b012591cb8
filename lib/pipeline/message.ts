import type { FieldTable } from '../protocol/field.js';
import { bodySize } from '../protocol/frame-writer.js';
import type { Properties } from '../protocol/properties.js';
import type { RetryPolicy } from './retry-policy.js';
import type { RouteContext } from './route-context.js';

/** What is to become of a delivery when its pipeline returns. */
export type MessageStatus = 'ack' | 'requeue' | 'reject' | 'retry' | 'park';

/**
 * A message on its way through a pipeline, in either direction.
 *
 * `ack`, `requeue`, `reject`, `retry` and `park` only set `status`. The delivery is settled once,
 * after the whole pipeline has returned, so the last call counts.
 */
export class Message<T = unknown> {
  /** Bytes before `parse()` and after `format()`; the value in between. */
  body: T;
  /** The name of the route it travels on. */
  readonly route: string;
  /** The queue it was taken from; empty for an outgoing message. */
  queue = '';
  /** Where it was first published, also after a retry. */
  exchange: string;
  /** The key it was first published with, also after a retry. */
  routingKey: string;
  /** Whether the broker has delivered it before without getting an answer. */
  redelivered = false;
  /** 1 for the first run, 2 after the first retry, and so on. */
  attempt = 1;
  /** What is to become of it when its pipeline returns. */
  status: MessageStatus = 'ack';
  /** Why it is being retried or parked. */
  error: unknown = undefined;
  /** The pattern of a message in the `nest` envelope. */
  pattern: unknown = undefined;

  /** The application's headers; empty if it has none. */
  headers: FieldTable;
  /** The MIME type, which chooses the serializer. */
  contentType: string | undefined;
  /** The compression of the body, such as `gzip`. */
  contentEncoding: string | undefined;
  /** 2 is persistent, 1 transient. */
  deliveryMode: number | undefined;
  /** Higher goes first, on a queue that has priorities. */
  priority: number | undefined;
  /** Ties a reply to its request, or a message to what caused it. */
  correlationId: string | undefined;
  /** Where the reply to a request goes. */
  replyTo: string | undefined;
  /** Milliseconds, as text. */
  expiration: string | undefined;
  /** The publisher's id for it. It stays the same through retries. */
  messageId: string | undefined;
  /** Seconds since the epoch, as AMQP defines it. */
  timestamp: number | undefined;
  /** The kind of message, in the application's own terms. */
  type: string | undefined;
  /** The publisher's login, checked by the broker. It stays the same through retries. */
  userId: string | undefined;
  /** The app that published it. */
  appId: string | undefined;
  /** Reserved by AMQP, and passed on as it is. */
  clusterId: string | undefined;

  // The rest is truly private, so that a message stays readable in logs and comparable in tests.
  readonly #context: RouteContext;
  #bytes: Uint8Array | string = '';
  #raw: Buffer | undefined;
  #decodedSize: number | undefined;
  #assigns: Record<string, unknown> | undefined;
  #replyHeaders: FieldTable | undefined;
  #aborter: AbortController | undefined;
  #onAbort: (() => void) | undefined;
  #retryDelay: number | undefined;
  #retryPolicy: RetryPolicy | undefined;
  #owner: object | undefined;
  #tx: object | undefined;
  #decisions = 0;

  /** @internal */
  constructor(
    context: RouteContext,
    route: string,
    exchange: string,
    routingKey: string,
    properties: Properties,
    headers: FieldTable,
    body: T,
  ) {
    this.#context = context;
    this.route = route;
    this.exchange = exchange;
    this.routingKey = routingKey;
    this.body = body;
    this.headers = headers;
    this.contentType = properties.contentType;
    this.contentEncoding = properties.contentEncoding;
    this.deliveryMode = properties.deliveryMode;
    this.priority = properties.priority;
    this.correlationId = properties.correlationId;
    this.replyTo = properties.replyTo;
    this.expiration = properties.expiration;
    this.messageId = properties.messageId;
    this.timestamp = properties.timestamp;
    this.type = properties.type;
    this.userId = properties.userId;
    this.appId = properties.appId;
    this.clusterId = properties.clusterId;
  }

  /** The bytes as they were received, or as they were sent. */
  get raw(): Buffer {
    return (this.#raw ??= Buffer.from(this.#bytes));
  }

  /** Scratch space for plugs and handlers. It is never sent. */
  get assigns(): Record<string, unknown> {
    return (this.#assigns ??= {});
  }

  /** Headers for the reply, when this is a request. */
  get replyHeaders(): FieldTable {
    return (this.#replyHeaders ??= {});
  }

  /** Aborts when the delivery is void, the route's `timeout` passes, or the shutdown deadline does. */
  get signal(): AbortSignal {
    return (this.#aborter ??= new AbortController()).signal;
  }

  /** On a route with `inbox`: the database transaction that its handler runs in. */
  get tx(): object | undefined {
    return this.#tx;
  }

  /** The wait that was passed to `retry`. */
  get retryDelay(): number | undefined {
    return this.#retryDelay;
  }

  /** Done with it. This is the status unless another is set. */
  ack(): void {
    this.#decide('ack');
  }

  /** Give it back to the queue without counting an attempt. From the second time on, it is held for a second first. */
  requeue(): void {
    this.#decide('requeue');
  }

  /** Drop it, or pass it to the queue's dead-letter exchange if there is one. */
  reject(): void {
    this.#decide('reject');
  }

  /**
   * Run it again after `delay`, or after the route's next wait. With no attempts left it is parked.
   * Each distinct wait needs a queue, so `delay` is rounded up to two significant digits.
   */
  retry(delay?: number): void {
    this.#decide('retry');
    this.#retryDelay = delay;
  }

  /** Move it to the error queue. `reason` is an error or a text. */
  park(reason: unknown): void {
    this.#decide('park');
    this.error = reason;
  }

  /** @internal How often a status has been chosen. It tells an `ack()` that was called from the default. */
  get decisions(): number {
    return this.#decisions;
  }

  /** @internal */
  get context(): RouteContext {
    return this.#context;
  }

  /** @internal That of the innermost `retry()` plug it has entered, else the route's. */
  get retryPolicy(): RetryPolicy {
    return this.#retryPolicy ?? this.#context.retry;
  }

  /** @internal */
  useRetryPolicy(policy: RetryPolicy): void {
    this.#retryPolicy = policy;
  }

  /** @internal The delivery, publish or request that it belongs to, if that is of this class. */
  ownerOf<Owner>(type: abstract new (...args: never[]) => Owner): Owner | undefined {
    return this.#owner instanceof type ? this.#owner : undefined;
  }

  /** @internal */
  setOwner(owner: object): void {
    this.#owner = owner;
  }

  /** @internal */
  setTx(tx: object): void {
    this.#tx = tx;
  }

  /** @internal `raw` gives out a copy of these bytes, so they stay as they are. */
  setRaw(bytes: Uint8Array | string): void {
    this.#bytes = bytes;
    this.#raw = undefined;
  }

  /** @internal The length of `raw`, without making that copy. */
  get rawSize(): number {
    return bodySize(this.#bytes);
  }

  /** @internal The size of the bytes that the body was parsed from. */
  get decodedSize(): number {
    return this.#decodedSize ?? this.#bytes.length;
  }

  /** @internal */
  setDecodedSize(size: number): void {
    this.#decodedSize = size;
  }

  /** @internal */
  abort(reason: unknown): void {
    (this.#aborter ??= new AbortController()).abort(reason);
    this.#onAbort?.();
  }

  /** @internal Sets the one listener that needs no signal, which takes microseconds to make. */
  onAbort(listener: () => void): void {
    this.#onAbort = listener;
  }

  /** @internal Does not create the signal. */
  throwIfAborted(): void {
    this.#aborter?.signal.throwIfAborted();
  }

  #decide(status: MessageStatus): void {
    this.status = status;
    this.#decisions++;
  }
}
