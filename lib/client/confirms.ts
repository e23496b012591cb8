import { Fifo } from '../common/fifo.js';
import { quote } from '../common/text.js';
import { deferred, within, type Deferred } from '../common/waiting.js';
import type { Body } from '../protocol/frame-writer.js';
import type { Properties } from '../protocol/properties.js';
import type { ReturnedMessage } from './delivery.js';
import { PublishError, TimeoutError } from './errors.js';
import { checksumOf, hasSameRoute, isSameMessage, type Fingerprint } from './returns.js';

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

interface Slot {
  /** Undefined once it is answered. */
  publish: Unconfirmed | undefined;
  mandatory: boolean;
  checksum: number | undefined;
}

export function describeTarget({ exchange, routingKey }: { exchange: string; routingKey: string }): string {
  return exchange === ''
    ? `queue ${quote(routingKey)}`
    : `exchange ${quote(exchange)} with key ${quote(routingKey)}`;
}

const MAY_BE_EVENT = 'If this is an event that may have no subscriber,';

export const NO_QUEUE_ADVICE =
  "Check the queue's name, and declare it: list it in topology, or start an app that has its handler among its providers. " +
  `${MAY_BE_EVENT} set mandatory: false on its route.`;

export const NO_EXCHANGE_ADVICE =
  "Check the exchange's name, and declare it: list it in topology. " +
  `${MAY_BE_EVENT} also set mandatory: false on its route.`;

export function unroutable(target: { exchange: string; routingKey: string }): PublishError {
  const why =
    target.exchange === ''
      ? `there is no such queue. ${NO_QUEUE_ADVICE} For an exchange, pass { exchange, to }.`
      : `no queue is bound for it. Declare one and bind it, in topology or with a handler. ${MAY_BE_EVENT} set mandatory: false on its route.`;
  return new PublishError('UNROUTABLE', 'refused', `Cannot deliver to ${describeTarget(target)}: ${why}`);
}

/** Matches the broker's acks, nacks and returns to publishes, in whatever order they come. */
export class Confirms {
  /** Indexed by sequence number from `first`; a publish that is answered early leaves a gap. */
  private readonly window = new Fifo<Slot>();
  private first = 1;
  /** For each return that waits for its ack, the test for the publish it came from. */
  private readonly returns: ((slot: Slot) => boolean)[] = [];
  private lastReturned = 0;
  private waiters: { before: number; done: Deferred<void> }[] = [];
  private firstFailure: PublishError | undefined;

  get nextSequence(): number {
    return this.first + this.window.length;
  }

  add(publish: Unconfirmed, body: Body, mandatory: boolean): void {
    const anonymous = mandatory && publish.properties.messageId == null;
    this.window.push({ publish, mandatory, checksum: anonymous ? checksumOf(body) : undefined });
  }

  /** A return comes before its ack and has no sequence number, so it is kept until an ack fits it. */
  returned({ exchange, routingKey, properties, body }: ReturnedMessage, size: number): void {
    const returned: Fingerprint = { exchange, routingKey, properties, size };
    const checksum = body.length === size ? checksumOf(body) : undefined;
    const sameRoute = (slot: Slot): boolean =>
      slot.mandatory &&
      slot.publish !== undefined &&
      hasSameRoute(slot.publish, returned) &&
      (slot.checksum ?? checksum) === (checksum ?? slot.checksum);
    const sameMessage = (slot: Slot): boolean => sameRoute(slot) && isSameMessage(slot.publish!, returned);
    // A broker plugin may rewrite properties. The return must fail a publish even then.
    const fits = [sameMessage, sameRoute].find((test) => this.hasPending(test));
    if (fits) this.returns.push(fits);
  }

  answer(sequence: number, multiple: boolean, accepted: boolean): void {
    const last =
      multiple && sequence === 0 ? this.nextSequence - 1 : Math.min(sequence, this.nextSequence - 1);
    for (let n = multiple ? this.first : Math.max(sequence, this.first); n <= last; n++) {
      const slot = this.window.at(n - this.first);
      const publish = slot?.publish;
      if (!publish) continue;
      const wasReturned = this.returns.length > 0 && this.takeReturn(slot);
      slot.publish = undefined;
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
  all(timeout: number): Promise<void> {
    const waiter = { before: this.nextSequence, done: deferred() };
    this.waiters.push(waiter);
    this.wake();
    return within(timeout, waiter.done.promise, () => {
      // Left in the list, it would use up a failure that the next wait must report.
      this.waiters = this.waiters.filter((other) => other !== waiter);
      throw new TimeoutError('CONFIRM_TIMEOUT', `Not every publish was confirmed within ${timeout} ms.`);
    });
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

  /** Returns come in the order of their publishes, so the search starts where the last one ended. */
  private hasPending(fits: (slot: Slot) => boolean): boolean {
    const { length } = this.window;
    const start = Math.max(0, this.lastReturned + 1 - this.first);
    for (let step = 0; step < length; step++) {
      const index = (start + step) % length;
      if (!fits(this.window.at(index)!)) continue;
      this.lastReturned = this.first + index;
      return true;
    }
    return false;
  }

  private takeReturn(slot: Slot): boolean {
    const index = this.returns.findIndex((fits) => fits(slot));
    if (index >= 0) this.returns.splice(index, 1);
    return index >= 0;
  }
}

function nacked(publish: Unconfirmed): PublishError {
  const message = `The broker did not accept the message for ${describeTarget(publish)}: a queue is full or unavailable. Other bound queues may have their copy.`;
  return new PublishError('PUBLISH_NACKED', 'refused', message);
}
