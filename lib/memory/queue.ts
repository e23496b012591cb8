import type { Properties } from '../protocol/properties.js';
import { Backlog, RETURNS, type Entry } from './backlog.js';
import { Consumers, type Subscriber } from './consumers.js';
import { countHeaders, isFailure, type Outcome } from './counting.js';
import { DeadLetters } from './dead-letters.js';
import { DelayedRetries } from './delayed-retries.js';
import type { Binding } from './exchange.js';
import { withHeaders, withSortedHeaders, type StoredMessage } from './message.js';
import type { QueueDeclaration, QueueRules } from './queue-arguments.js';
import { Refusal } from './refusal.js';
import type { Release } from './releases.js';
import type { VirtualHost } from './virtual-host.js';

const QUORUM_DEFAULT_PRIORITY = 4;
const QUORUM_MAX_PRIORITY = 31;
const PERSISTENT = 2;

/** A classic or quorum queue. */
export class Queue {
  readonly inbound = new Set<Binding>();
  readonly label: string;
  readonly quorum: boolean;
  backlog: Backlog;
  unacked = 0;
  readonly consumers: Consumers;
  private readonly release: Release;
  private readonly delayed: DelayedRetries;
  private readonly deadLetters: DeadLetters;
  private nextRank = 0;
  /** The newest entry is offered to the consumers once before it can expire, which gives a TTL of 0 its meaning. */
  private newcomer: Entry | undefined;
  /** Serves nobody until a message arrives or comes back, or the consumers change. */
  private stalled = false;
  private awake = false;
  private deleted = false;

  constructor(
    private readonly host: VirtualHost,
    readonly name: string,
    readonly declaration: QueueDeclaration,
    readonly rules: QueueRules,
    /** The connection that an exclusive queue belongs to. */
    readonly owner: object | undefined,
  ) {
    this.label = host.label('queue', name);
    this.quorum = rules.type === 'quorum';
    this.release = host.settings.release;
    this.backlog = this.emptyBacklog();
    this.consumers = new Consumers(rules, this.release);
    this.delayed = new DelayedRetries(rules.delayedRetry, host.scheduler, (entry) =>
      this.append(entry, RETURNS),
    );
    this.deadLetters = new DeadLetters(host, this);
    this.markUsed();
  }

  /** Returns false if the queue is full and refuses the message. */
  enqueue(message: StoredMessage): boolean {
    const { rules } = this;
    const { failures = 0 } = message;
    // A quorum queue only refuses once it is past its limit.
    const full = this.quorum ? this.exceeds(0, 0) : this.exceeds(1, message.body.length);
    if (full && rules.overflow !== 'drop-head') {
      if (rules.overflow === 'reject-publish-dlx') this.deadLetters.send({ message, failures }, 'maxlen');
      return false;
    }
    const { expiration, priority } = message.properties;
    const ttl = Math.min(rules.messageTtl, Number(expiration ?? Infinity));
    this.newcomer = {
      message,
      expiresAt: ttl === Infinity ? Infinity : this.host.scheduler.now() + ttl,
      lane: this.laneOf(priority),
      rank: this.nextRank++,
      returns: 0,
      failures,
      redelivered: failures > 0 && (this.quorum || this.release.counts === 'failures'),
    };
    this.backlog.add(this.newcomer);
    // RabbitMQ's queue would crash here, and serve its persistent messages after a restart.
    this.stalled = false;
    this.wake();
    return true;
  }

  /** Takes the first message for `basic.get`. The caller must settle the message. */
  take(): Entry | undefined {
    if (this.quorum && this.rules.singleActive) {
      throw new Refusal(
        'resourceLocked',
        `cannot obtain access to locked ${this.label}. basic.get operations are not supported by quorum queues with single active consumer`,
      );
    }
    this.markUsed();
    this.dispatch();
    const entry = this.backlog.shift();
    if (entry) this.unacked++;
    this.wake();
    return entry;
  }

  settle(entry: Entry, outcome: Outcome): void {
    this.unacked--;
    if (this.deleted) return;
    this.wake();
    if (outcome === 'ack') return;
    const failed = isFailure(outcome, this.quorum, this.release);
    if (failed && this.release.inheritsFailures) entry.failures++;
    if (outcome === 'nack-discard' || outcome === 'reject-discard') this.deadLetters.send(entry, 'rejected');
    else this.putBack(entry, outcome, failed);
  }

  /** The properties that an entry is delivered with. */
  propertiesOf(entry: Entry, byGet: boolean): Properties {
    const counts = this.quorum && countHeaders(entry, byGet, this.release);
    const properties = counts ? withHeaders(entry.message.properties, counts) : entry.message.properties;
    return this.release.sortsHeaders ? withSortedHeaders(properties) : properties;
  }

  subscribe(consumer: Subscriber): void {
    const [other] = this.consumers.list;
    const cannotBeAlone = consumer.exclusive && (other !== undefined || this.rules.singleActive);
    if (!this.quorum && (cannotBeAlone || other?.exclusive)) {
      throw new Refusal('accessRefused', `${this.label} in exclusive use`);
    }
    this.consumers.add(consumer);
    this.stalled = false;
    this.markUsed();
    this.wake();
  }

  unsubscribe(consumer: Subscriber, cause: 'cancel' | 'close'): void {
    const handsOver = cause === 'cancel' && this.consumers.isSingleActive(consumer);
    this.stalled = handsOver && !this.quorum && this.release.stallsAfterCancel;
    this.consumers.remove(consumer);
    this.markUsed();
    this.wake();
    if (this.declaration.autoDelete && this.consumers.list.length === 0) this.delete();
  }

  /** Returns how many messages were ready or delayed. */
  purge(): number {
    const count = this.backlog.length + this.delayed.length;
    this.backlog = this.emptyBacklog();
    this.delayed.clear();
    this.deadLetters.clear();
    this.wake();
    return count;
  }

  readonly delete = (): number => {
    this.deleted = true;
    this.host.scheduler.at(Infinity, this.delete);
    this.host.forgetQueue(this);
    for (const consumer of this.consumers.list.splice(0)) consumer.onQueueDeleted();
    const { length } = this.backlog;
    this.purge();
    return length;
  };

  /** Keeps what RabbitMQ would find on its disk after a restart. */
  restart(): void {
    if (!this.declaration.durable) return void this.delete();
    this.markUsed();
    if (this.quorum) return;
    const entries = this.backlog.list();
    this.purge();
    for (const entry of entries)
      if (entry.message.properties.deliveryMode === PERSISTENT) this.backlog.add(entry);
  }

  /** Starts the time of `x-expires` anew. */
  markUsed(): void {
    const { scheduler } = this.host;
    scheduler.at(
      this.consumers.list.length > 0 ? Infinity : scheduler.now() + this.rules.expires,
      this.delete,
    );
  }

  /** Schedules a check of the queue's messages and consumers for the end of the current step. */
  wake(): void {
    if (this.awake) return;
    this.awake = true;
    this.host.scheduler.defer(this.dispatch);
  }

  private readonly dispatch = (): void => {
    const { backlog, newcomer, deadLetters } = this;
    const now = this.host.scheduler.now();
    this.awake = false;
    this.newcomer = undefined;
    this.consumers.elect();
    for (let entry = backlog.first; entry; entry = backlog.first) {
      const expired = entry.expiresAt <= now;
      const offered = !this.stalled && (!expired || entry === newcomer);
      const consumer = offered ? this.consumers.nextConsumer() : undefined;
      if (!consumer && !expired && !(this.rules.overflow === 'drop-head' && this.exceeds(0, 0))) break;
      backlog.shift();
      if (consumer) {
        this.unacked++;
        // A classic queue does not look at the past of a message that it can pass on at once.
        if (entry === newcomer && !this.quorum) entry.redelivered = false;
        consumer.deliver(entry);
      } else {
        deadLetters.send(entry, expired ? 'expired' : 'maxlen');
      }
    }
    this.host.scheduler.at(backlog.first?.expiresAt ?? Infinity, this.dispatch);
  };

  private exceeds(moreMessages: number, moreBytes: number): boolean {
    const { backlog, deadLetters, delayed, rules } = this;
    return (
      backlog.length + deadLetters.keptCount + delayed.length + moreMessages > rules.maxLength ||
      backlog.bytes + deadLetters.keptBytes + delayed.bytes + moreBytes > rules.maxBytes
    );
  }

  private emptyBacklog(): Backlog {
    return new Backlog(this.quorum && this.release.quorumPriorities === 'two');
  }

  private laneOf(priority = this.quorum ? QUORUM_DEFAULT_PRIORITY : 0): number {
    if (!this.quorum) return Math.min(priority, this.rules.maxPriority);
    const { quorumPriorities } = this.release;
    if (quorumPriorities === 'strict') return Math.min(priority, QUORUM_MAX_PRIORITY);
    return quorumPriorities === 'two' && priority > QUORUM_DEFAULT_PRIORITY ? 1 : 0;
  }

  private putBack(entry: Entry, outcome: Outcome, failed: boolean): void {
    const { deliveryLimit } = this.rules;
    this.stalled = false;
    entry.returns++;
    entry.redelivered = true;
    // A classic queue gives the message its old place.
    if (!this.quorum) return this.backlog.add(entry);
    if (entry[this.release.counts] > deliveryLimit) return this.deadLetters.send(entry, 'delivery_limit');
    const requeued = outcome === 'nack' || outcome === 'reject';
    const toTail = requeued && deliveryLimit === Infinity && this.release.requeuesToTail;
    if (toTail) this.append(entry, this.laneOf());
    else if (!this.delayed.hold(entry, failed)) this.append(entry, RETURNS);
  }

  /** Puts an entry at the end of a lane. */
  private append(entry: Entry, lane: number): void {
    entry.lane = lane;
    entry.rank = this.nextRank++;
    this.backlog.add(entry);
    this.wake();
  }
}
