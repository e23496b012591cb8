import type { Channel } from '../client/channel.js';
import { ignore } from '../client/thrown.js';
import { within } from '../client/waiting.js';
import { Lane, type LaneOptions } from './lane.js';
import { Link, type LinkOptions } from './link.js';
import { Outbox } from './outbox.js';

/** Beyond this many, those that are not in use give up their channels. */
const SPARE_COPY_LANES = 32;

export interface PoolOptions extends LinkOptions {
  publishers: number;
  consumers: number;
  unconfirmedBytes: number;
  /** Sets up the channels that publish without confirms, whose failures no caller hears of. */
  watchUnconfirmed: (channel: Channel) => void;
}

/**
 * The connections of one broker. Publishing and consuming never share one, because an alarm
 * makes RabbitMQ stop reading from a connection that publishes, acks included.
 */
export class Pool {
  readonly publishers: readonly Link[];
  /** Each starts when it is first needed. */
  readonly consumers: readonly Link[];
  readonly outbox: Outbox;
  closed = false;
  /** Copies are bounded by prefetch, and must not be refused for lack of room. */
  private readonly copyOutbox = new Outbox(Infinity);
  private readonly copyLanes = new Map<string, Lane>();
  private readonly confirmed: readonly Lane[];
  private readonly unconfirmed: LaneOptions;
  private readonly lanesByKind = new Map<LaneOptions, Map<string, Lane>[]>();
  private nextConsumer = 0;

  constructor(options: PoolOptions) {
    const links = (role: string, count: number): Link[] =>
      Array.from({ length: count }, (_, index) => new Link(`${role}-${index + 1}`, options));
    this.publishers = links('publisher', options.publishers);
    this.consumers = links('consumer', options.consumers);
    this.outbox = new Outbox(options.unconfirmedBytes);
    this.confirmed = this.publishers.map((link) => new Lane(link, this.outbox, { confirm: true }));
    this.unconfirmed = { confirm: false, setUp: options.watchUnconfirmed };
  }

  /** The links that have been started. */
  get links(): Link[] {
    return [...this.publishers, ...this.consumers].filter((link) => link.started);
  }

  get unanswered(): number {
    return this.outbox.count + this.copyOutbox.count;
  }

  /** The consuming connection that exclusive queues belong to. */
  get owner(): Link {
    return this.consumers[0]!;
  }

  nextConsumerLink(): Link {
    return this.consumers[this.nextConsumer++ % this.consumers.length]!;
  }

  /** A route always gets the same lane, which keeps its publishes in order. */
  confirmedLane(route: string): Lane {
    return this.confirmed[this.slotOf(route)]!;
  }

  /** For copies that go to `queue`. Each has its own, because a queue with no leader makes its whole channel wait. */
  copyLane(queue: string): Lane {
    const known = this.copyLanes.get(queue);
    if (known) return known;
    for (const [name, lane] of this.copyLanes.size < SPARE_COPY_LANES ? [] : this.copyLanes) {
      if (lane.idle && this.copyLanes.delete(name)) lane.discard();
    }
    const lane = new Lane(this.publishers[0]!, this.copyOutbox, { confirm: true });
    if (this.closed) lane.close();
    this.copyLanes.set(queue, lane);
    return lane;
  }

  /** Without confirms nothing can be sent again, so each exchange has a channel that only its own faults close. */
  unconfirmedLane(route: string, exchange: string): Lane {
    return this.lane(route, exchange, this.unconfirmed);
  }

  /** The lane of this `kind` for an exchange, on the route's connection. It is made on first use. */
  lane(route: string, exchange: string, kind: LaneOptions): Lane {
    const slot = this.slotOf(route);
    let slots = this.lanesByKind.get(kind);
    if (!slots) this.lanesByKind.set(kind, (slots = this.publishers.map(() => new Map<string, Lane>())));
    let lane = slots[slot]!.get(exchange);
    if (!lane) {
      slots[slot]!.set(exchange, (lane = new Lane(this.publishers[slot]!, this.outbox, kind)));
      if (this.closed) lane.close();
    }
    return lane;
  }

  /** Waits for outstanding confirms if it is to `flush`, then closes everything, all within `timeout`. */
  async close(timeout: number, flush = true): Promise<void> {
    const deadline = performance.now() + timeout;
    const flushed = flush ? [this.outbox.empty(), this.copyOutbox.empty()] : [];
    await within<unknown>(timeout * 0.9, Promise.all(flushed), ignore);
    const left = Math.min(5000, deadline - performance.now());
    await Promise.all([...this.publishers, ...this.consumers].map((link) => link.close(left)));
    this.closed = true;
    const others = [...this.lanesByKind.values()].flat().flatMap((lanes) => [...lanes.values()]);
    for (const lane of [...this.confirmed, ...this.copyLanes.values(), ...others]) lane.close();
    this.outbox.watchdog.close();
    this.copyOutbox.watchdog.close();
  }

  private slotOf(route: string): number {
    const slots = this.publishers.length;
    if (slots === 1) return 0;
    let hash = 0;
    for (let i = 0; i < route.length; i++) hash = (Math.imul(hash, 31) + route.charCodeAt(i)) >>> 0;
    return hash % slots;
  }
}
