import { Field } from '../protocol/field.js';
import type { Properties } from '../protocol/properties.js';
import { Backlog, type Entry } from './backlog.js';
import { DeadLetters } from './dead-letters.js';
import type { Binding } from './exchange.js';
import { withHeaders, type StoredMessage } from './message.js';
import type { QueueDeclaration, QueueRules } from './queue-arguments.js';
import { Refusal } from './refusal.js';
import type { VirtualHost } from './virtual-host.js';

/** A consumer as its queue sees it. */
export interface Subscriber {
  readonly tag: string;
  readonly priority: number;
  readonly exclusive: boolean;
  unacked: number;
  /** It held a delivery for too long. It still counts as a consumer, and gets no more. */
  timedOut: boolean;
  /** Whether it can take a message now. */
  readonly ready: boolean;
  deliver(entry: Entry): void;
  onQueueDeleted(): void;
}

/** How a delivery ends. All but the first two put the message back; `abandon` is a closed channel. */
export type Outcome = 'ack' | 'discard' | 'nack' | 'reject' | 'abandon' | 'timeout';

const QUORUM_DEFAULT_PRIORITY = 4;
const ABOVE_EVERY_PRIORITY = 256;
const PERSISTENT = 2;

/** A classic or quorum queue. */
export class Queue {
  readonly inbound = new Set<Binding>();
  readonly label: string;
  readonly quorum: boolean;
  backlog = new Backlog();
  unacked = 0;
  /** In the order of their turns. */
  readonly consumers: Subscriber[] = [];
  private readonly deadLetters: DeadLetters;
  private nextRank = 0;
  /** Offered to the consumers once before it can expire, which is what gives a TTL of 0 its meaning. */
  private newcomer: Entry | undefined;
  /** The single active consumer that was served last. */
  private active: Subscriber | undefined;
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
    this.deadLetters = new DeadLetters(host, this);
    this.renewLease();
  }

  /** Returns false if the queue is full and refuses the message. */
  enqueue(message: StoredMessage): boolean {
    const { rules } = this;
    // A quorum queue only refuses once it is past its limit.
    const full = this.quorum ? this.exceeds(0, 0) : this.exceeds(1, message.body.length);
    if (full && rules.overflow !== 'drop-head') {
      if (rules.overflow === 'reject-publish-dlx') this.deadLetters.send(message, 'maxlen');
      return false;
    }
    const { expiration, priority = this.quorum ? QUORUM_DEFAULT_PRIORITY : 0 } = message.properties;
    const ttl = Math.min(rules.messageTtl, Number(expiration ?? Infinity));
    this.newcomer = {
      message,
      expiresAt: ttl === Infinity ? Infinity : this.host.scheduler.now() + ttl,
      lane: Math.min(priority, rules.maxPriority),
      rank: this.nextRank++,
      returns: 0,
      failures: 0,
    };
    this.backlog.add(this.newcomer);
    this.wake();
    return true;
  }

  /** Takes the first message for `basic.get`. It must be settled. */
  take(): Entry | undefined {
    if (this.quorum && this.rules.singleActive) {
      throw new Refusal(
        'resourceLocked',
        `cannot obtain access to locked ${this.label}. basic.get operations are not supported by quorum queues with single active consumer`,
      );
    }
    this.renewLease();
    this.dispatch();
    const entry = this.backlog.shift();
    if (entry) this.unacked++;
    this.wake();
    return entry;
  }

  settle(entry: Entry, outcome: Outcome): void {
    this.unacked--;
    if (this.deleted) return;
    if (outcome === 'discard') this.deadLetters.send(entry.message, 'rejected');
    else if (outcome !== 'ack') this.putBack(entry, outcome);
    this.wake();
  }

  /** The properties that an entry is delivered with. */
  propertiesOf({ message: { properties }, returns, failures }: Entry, byGet: boolean): Properties {
    const { v4 } = this.host.settings;
    if (!this.quorum || (returns === 0 && (v4 || !byGet))) return properties;
    return withHeaders(properties, {
      ...((failures > 0 || !v4) && { 'x-delivery-count': new Field('int64', failures) }),
      ...(v4 && { 'x-acquired-count': new Field('int64', returns) }),
    });
  }

  subscribe(consumer: Subscriber): void {
    const { consumers } = this;
    const cannotBeAlone = consumer.exclusive && (consumers.length > 0 || this.rules.singleActive);
    if (!this.quorum && (cannotBeAlone || consumers[0]?.exclusive)) {
      throw new Refusal('accessRefused', `${this.label} in exclusive use`);
    }
    consumers.push(consumer);
    this.renewLease();
    this.wake();
  }

  unsubscribe(consumer: Subscriber): void {
    this.consumers.splice(this.consumers.indexOf(consumer), 1);
    if (this.active === consumer) this.active = undefined;
    this.renewLease();
    this.wake();
    if (this.declaration.autoDelete && this.consumers.length === 0) this.delete();
  }

  /** Returns how many ready messages there were. */
  purge(): number {
    const { length } = this.backlog;
    this.backlog = new Backlog();
    this.deadLetters.clear();
    this.wake();
    return length;
  }

  readonly delete = (): number => {
    this.deleted = true;
    this.host.scheduler.at(Infinity, this.delete);
    this.host.forgetQueue(this);
    for (const consumer of this.consumers.splice(0)) consumer.onQueueDeleted();
    return this.purge();
  };

  /** Keeps what RabbitMQ would find on its disk after a restart. */
  restart(): void {
    if (!this.declaration.durable) return void this.delete();
    this.renewLease();
    if (this.quorum) return;
    const entries = this.backlog.list();
    this.purge();
    for (const entry of entries)
      if (entry.message.properties.deliveryMode === PERSISTENT) this.backlog.add(entry);
  }

  /** Starts the time of `x-expires` anew. */
  renewLease(): void {
    const { scheduler } = this.host;
    scheduler.at(this.consumers.length > 0 ? Infinity : scheduler.now() + this.rules.expires, this.delete);
  }

  /** Has the queue look at its messages and consumers as soon as the current step is over. */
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
    for (let entry; (entry = backlog.first);) {
      const expired = entry.expiresAt <= now;
      const consumer = expired && entry !== newcomer ? undefined : this.takeTurn();
      if (!consumer && !expired && !(this.rules.overflow === 'drop-head' && this.exceeds(0, 0))) break;
      backlog.shift();
      if (consumer) {
        this.unacked++;
        consumer.deliver(entry);
      } else {
        deadLetters.send(entry.message, expired ? 'expired' : 'maxlen');
      }
    }
    this.host.scheduler.at(backlog.first?.expiresAt ?? Infinity, this.dispatch);
  };

  private exceeds(moreMessages: number, moreBytes: number): boolean {
    const { backlog, deadLetters, rules } = this;
    return (
      backlog.length + deadLetters.keptCount + moreMessages > rules.maxLength ||
      backlog.bytes + deadLetters.keptBytes + moreBytes > rules.maxBytes
    );
  }

  /** The consumer that gets the next message. */
  private takeTurn(): Subscriber | undefined {
    const { consumers } = this;
    const { singleActive } = this.rules;
    const byPriority = !singleActive || (this.quorum && this.host.settings.v4);
    let next: Subscriber | undefined;
    for (const consumer of consumers) {
      const outranks = !next || (byPriority && consumer.priority > next.priority);
      if (outranks && !consumer.timedOut && (singleActive || consumer.ready)) next = consumer;
    }
    if (!next?.ready) return undefined;
    if (singleActive) {
      const { active = next } = this;
      // One that is displaced by a higher priority first settles what it holds.
      if (active !== next && active.unacked > 0 && !active.timedOut) return undefined;
      this.active = next;
    } else if (next !== consumers.at(-1)) {
      consumers.push(...consumers.splice(consumers.indexOf(next), 1));
    }
    return next;
  }

  private putBack(entry: Entry, outcome: Outcome): void {
    const { deliveryLimit } = this.rules;
    entry.returns++;
    if (outcome === 'reject' || outcome === 'abandon' || !this.host.settings.v4) entry.failures++;
    if (entry.failures > deliveryLimit) return this.deadLetters.send(entry.message, 'delivery_limit');
    // A classic queue gives it its old place. A quorum queue serves returns first, as they came; but with no
    // delivery limit to end a loop, what a consumer sends back goes to the tail.
    if (this.quorum) {
      entry.rank = this.nextRank++;
      const priority = entry.message.properties.priority ?? QUORUM_DEFAULT_PRIORITY;
      const toTail = deliveryLimit === Infinity && (outcome === 'nack' || outcome === 'reject');
      entry.lane = toTail ? Math.min(priority, this.rules.maxPriority) : ABOVE_EVERY_PRIORITY;
    }
    this.backlog.add(entry);
  }
}
