import type { Channel } from '../client/channel.js';
import { ignore } from '../common/thrown.js';
import { within } from '../common/waiting.js';
import { PublishBudget } from './publish-budget.js';
import { PublishChannel, type PublishChannelOptions } from './publish-channel.js';
import { ReconnectingConnection, type ReconnectOptions } from './reconnecting-connection.js';

/** Beyond this many, those that are not in use give up their channels. */
const SPARE_COPY_LANES = 32;

export interface PoolOptions extends ReconnectOptions {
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
  readonly publishers: readonly ReconnectingConnection[];
  /** Each starts when it is first needed. */
  readonly consumers: readonly ReconnectingConnection[];
  readonly budget: PublishBudget;
  /** Opens a connection outside the pool, which its caller closes. */
  readonly dial: PoolOptions['dial'];
  closed = false;
  /** Copies are bounded by prefetch, and must not be refused for lack of room. */
  private readonly copyBudget = new PublishBudget(Infinity);
  private readonly copyChannels = new Map<string, PublishChannel>();
  private readonly confirmed: readonly PublishChannel[];
  private readonly unconfirmed: PublishChannelOptions;
  private readonly lanesByKind = new Map<PublishChannelOptions, Map<string, PublishChannel>[]>();
  private nextConsumer = 0;

  constructor(options: PoolOptions) {
    const links = (role: string, count: number): ReconnectingConnection[] =>
      Array.from(
        { length: count },
        (_, index) => new ReconnectingConnection(`${role}-${index + 1}`, options),
      );
    this.dial = options.dial;
    this.publishers = links('publisher', options.publishers);
    this.consumers = links('consumer', options.consumers);
    this.budget = new PublishBudget(options.unconfirmedBytes);
    this.confirmed = this.publishers.map((link) => new PublishChannel(link, this.budget, { confirm: true }));
    this.unconfirmed = { confirm: false, setUp: options.watchUnconfirmed };
  }

  /** The links that have been started. */
  get links(): ReconnectingConnection[] {
    return [...this.publishers, ...this.consumers].filter((link) => link.started);
  }

  get unanswered(): number {
    return this.budget.count + this.copyBudget.count;
  }

  /** The consuming connection that exclusive queues belong to. */
  get owner(): ReconnectingConnection {
    return this.consumers[0]!;
  }

  nextConsumerLink(): ReconnectingConnection {
    return this.consumers[this.nextConsumer++ % this.consumers.length]!;
  }

  /** A route always gets the same lane, which keeps its publishes in order. */
  confirmChannel(route: string): PublishChannel {
    return this.confirmed[this.slotOf(route)]!;
  }

  /** For copies that go to `queue`. Each has its own, because a queue with no leader makes its whole channel wait. */
  copyChannel(queue: string): PublishChannel {
    const known = this.copyChannels.get(queue);
    if (known) return known;
    for (const [name, lane] of this.copyChannels.size < SPARE_COPY_LANES ? [] : this.copyChannels) {
      if (lane.idle && this.copyChannels.delete(name)) lane.discard();
    }
    const lane = new PublishChannel(this.publishers[0]!, this.copyBudget, { confirm: true });
    if (this.closed) lane.close();
    this.copyChannels.set(queue, lane);
    return lane;
  }

  /** Without confirms nothing can be sent again, so each exchange has a channel that only its own faults close. */
  unconfirmedChannel(route: string, exchange: string): PublishChannel {
    return this.lane(route, exchange, this.unconfirmed);
  }

  /** The lane of this `kind` for an exchange, on the route's connection. It is made on first use. */
  lane(route: string, exchange: string, kind: PublishChannelOptions): PublishChannel {
    const slot = this.slotOf(route);
    let slots = this.lanesByKind.get(kind);
    if (!slots)
      this.lanesByKind.set(kind, (slots = this.publishers.map(() => new Map<string, PublishChannel>())));
    let lane = slots[slot]!.get(exchange);
    if (!lane) {
      slots[slot]!.set(exchange, (lane = new PublishChannel(this.publishers[slot]!, this.budget, kind)));
      if (this.closed) lane.close();
    }
    return lane;
  }

  /** Waits for outstanding confirms if it is to `flush`, then closes everything, all within `timeout`. */
  async close(timeout: number, flush = true): Promise<void> {
    const deadline = performance.now() + timeout;
    const flushed = flush ? [this.budget.empty(), this.copyBudget.empty()] : [];
    await within<unknown>(timeout * 0.9, Promise.all(flushed), ignore);
    const left = Math.min(5000, deadline - performance.now());
    await Promise.all([...this.publishers, ...this.consumers].map((link) => link.close(left)));
    this.closed = true;
    const others = [...this.lanesByKind.values()].flat().flatMap((lanes) => [...lanes.values()]);
    for (const lane of [...this.confirmed, ...this.copyChannels.values(), ...others]) lane.close();
    this.budget.watchdog.close();
    this.copyBudget.watchdog.close();
  }

  private slotOf(route: string): number {
    const slots = this.publishers.length;
    if (slots === 1) return 0;
    let hash = 0;
    for (let i = 0; i < route.length; i++) hash = (Math.imul(hash, 31) + route.charCodeAt(i)) >>> 0;
    return hash % slots;
  }
}
