import { isDeepStrictEqual } from 'node:util';
import { Fifo } from '../protocol/fifo.js';
import type { FieldTable } from '../protocol/field.js';
import type { Properties } from '../protocol/properties.js';
import { TableReader } from '../protocol/table-reader.js';
import { encodeTable } from '../protocol/table-writer.js';
import { quote } from '../protocol/text.js';
import type { ReturnedMessage } from './delivery.js';
import { PublishError } from './errors.js';
import { deferred, type Deferred } from './waiting.js';

/** One publish on a confirm channel. It must stay unchanged until `confirmed` is called. */
export interface Unconfirmed {
  readonly exchange: string;
  readonly routingKey: string;
  readonly properties: Properties;
  /** Of the body, in bytes. */
  readonly size: number;
  /** Called once. When the channel closes first, the error's `cause` says why. */
  confirmed(error: PublishError | undefined): void;
}

type Returned = Omit<Unconfirmed, 'confirmed'>;

export function describeTarget({ exchange, routingKey }: { exchange: string; routingKey: string }): string {
  return exchange === ''
    ? `queue ${quote(routingKey)}`
    : `exchange ${quote(exchange)} with key ${quote(routingKey)}`;
}

export function unroutable(target: { exchange: string; routingKey: string }): PublishError {
  const why =
    target.exchange === ''
      ? 'there is no such queue. Declare it in topology, start its consumer first, or define a route of that name'
      : 'no queue is bound for it. Bind one, or set mandatory: false to let such messages drop';
  return new PublishError('UNROUTABLE', 'refused', `Cannot deliver to ${describeTarget(target)}: ${why}.`);
}

/** Matches the broker's acks, nacks and returns to publishes, in whatever order they come. */
export class Confirms {
  /** Indexed by sequence number from `first`; a publish that is answered early leaves a gap. */
  private readonly window = new Fifo<{ publish: Unconfirmed | undefined }>();
  private first = 1;
  private readonly returns: Returned[] = [];
  private waiters: { before: number; done: Deferred<void> }[] = [];
  private firstFailure: PublishError | undefined;

  get nextSequence(): number {
    return this.first + this.window.length;
  }

  add(publish: Unconfirmed): void {
    this.window.push({ publish });
  }

  /** A return comes before its ack and has no sequence number, so it is kept until an ack fits it. */
  returned({ exchange, routingKey, properties }: ReturnedMessage, size: number): void {
    this.returns.push({ exchange, routingKey, properties, size });
  }

  answer(sequence: number, multiple: boolean, accepted: boolean): void {
    const last =
      multiple && sequence === 0 ? this.nextSequence - 1 : Math.min(sequence, this.nextSequence - 1);
    for (let n = multiple ? this.first : Math.max(sequence, this.first); n <= last; n++) {
      const slot = this.window.at(n - this.first);
      const publish = slot?.publish;
      if (!publish) continue;
      slot.publish = undefined;
      const wasReturned = this.returns.length > 0 && this.takeReturn(publish);
      const error = wasReturned ? unroutable(publish) : accepted ? undefined : nacked(publish);
      this.firstFailure ??= error;
      publish.confirmed(error);
    }
    while (this.window.length > 0 && !this.window.at(0)!.publish) {
      this.window.shift();
      this.first++;
    }
    this.wake();
  }

  /** Settles once all that was sent so far is answered, and rejects with the first failure since the last wait. */
  all(): Promise<void> {
    const done = deferred();
    this.waiters.push({ before: this.nextSequence, done });
    this.wake();
    return done.promise;
  }

  fail(cause: Error): void {
    const message = `The channel closed before the broker confirmed the message. ${cause.message}`;
    const error = new PublishError('PUBLISH_INTERRUPTED', 'unknown', message, { cause });
    const slots = this.window.drain();
    this.first += slots.length;
    if (slots.length > 0) this.firstFailure ??= error;
    for (const { publish } of slots) publish?.confirmed(error);
    this.wake();
  }

  private wake(): void {
    if (this.waiters.length === 0 || this.waiters[0]!.before > this.first) return;
    const due = this.waiters.filter(({ before }) => before <= this.first);
    this.waiters = this.waiters.slice(due.length);
    for (const { done } of due) {
      if (this.firstFailure) done.reject(this.firstFailure);
      else done.resolve();
    }
    if (this.waiters.length === 0) this.firstFailure = undefined;
  }

  private takeReturn(publish: Unconfirmed): boolean {
    const index = this.returns.findIndex((returned) => isReturnOf(publish, returned));
    if (index >= 0) this.returns.splice(index, 1);
    return index >= 0;
  }
}

function nacked(publish: Unconfirmed): PublishError {
  const message = `The broker did not accept the message for ${describeTarget(publish)}: a queue is full or unavailable. Other bound queues may have their copy.`;
  return new PublishError('PUBLISH_NACKED', 'refused', message);
}

function isReturnOf({ exchange, routingKey, size, properties }: Unconfirmed, returned: Returned): boolean {
  return (
    routingKey === returned.routingKey &&
    exchange === returned.exchange &&
    size === returned.size &&
    (properties.messageId ?? undefined) === returned.properties.messageId &&
    (properties.correlationId ?? undefined) === returned.properties.correlationId &&
    carriesHeaders(returned.properties.headers ?? {}, properties.headers ?? {})
  );
}

/** Headers can decide the route. The broker may add some of its own, and removes BCC. */
function carriesHeaders(returned: FieldTable, sent: FieldTable): boolean {
  const asReceived = new TableReader().reset(encodeTable(sent, Infinity)).table();
  return Object.keys(asReceived).every(
    (key) => key === 'BCC' || isDeepStrictEqual(asReceived[key], returned[key]),
  );
}
