import type { Channel } from '../client/channel.js';
import { Emitter } from '../common/emitter.js';
import { ignore } from '../common/thrown.js';
import { within } from '../common/waiting.js';
import { ChannelGroup } from './channel-group.js';
import { ChannelQuota } from './channel-quota.js';
import { CopyChannels } from './copy-channels.js';
import { PublishBudget } from './publish-budget.js';
import { PublishChannel, type ChannelHost, type PublishChannelOptions } from './publish-channel.js';
import { ReconnectingConnection, type ReconnectOptions } from './reconnecting-connection.js';

export interface PoolOptions extends ReconnectOptions {
  publishers: number;
  consumers: number;
  unconfirmedBytes: number;
  /** Sets up the channels that publish without confirms, whose failures no caller hears of. */
  watchUnconfirmed: (channel: Channel) => void;
  onChannelQuota: (limit: number) => void;
}

/**
 * The connections of one broker. Publishing and consuming never share one, because an alarm
 * makes RabbitMQ stop reading from a connection that publishes, acks included.
 * It emits `unroutable` when a message has found no exchange or no queue.
 */
export class Pool extends Emitter<{ unroutable: [target: { exchange: string; routingKey: string }] }> {
  readonly publishers: readonly ReconnectingConnection[];
  /** Each consuming connection opens when it is first needed. */
  readonly consumers: readonly ReconnectingConnection[];
  /** For the routers of partitions, which consume and publish on one channel. It starts when it is first needed. */
  readonly router: ReconnectingConnection;
  readonly budget: PublishBudget;
  /** Opens a connection outside the pool, which its caller closes. */
  readonly dial: PoolOptions['dial'];
  readonly quota: ChannelQuota;
  readonly copies: CopyChannels;
  closed = false;
  /** Copies are bounded by prefetch, and must not be refused for lack of room. */
  private readonly copyBudget = new PublishBudget(Infinity);
  private readonly confirmed: readonly PublishChannel[];
  private readonly unconfirmed: PublishChannelOptions;
  /** For each kind, one group on each publishing link. */
  private readonly groups = new Map<PublishChannelOptions, ChannelGroup[]>();
  private nextConsumer = 0;

  constructor(options: PoolOptions) {
    super();
    this.quota = new ChannelQuota({
      giveBackIdle: () => this.giveBackIdle(),
      onLearnt: options.onChannelQuota,
    });
    this.dial = async (label, signal) => this.quota.watch(await options.dial(label, signal));
    const links = (role: string, count: number): ReconnectingConnection[] =>
      Array.from(
        { length: count },
        (_, index) => new ReconnectingConnection(`${role}-${index + 1}`, { ...options, dial: this.dial }),
      );
    this.publishers = links('publisher', options.publishers);
    this.consumers = links('consumer', options.consumers);
    this.router = links('router', 1)[0]!;
    this.budget = new PublishBudget(options.unconfirmedBytes);
    this.confirmed = this.publishers.map((link) => {
      const channel = new PublishChannel(this.hostOn(link), { confirm: true });
      link.on('change', () => channel.linkChanged());
      return channel;
    });
    this.copies = new CopyChannels(this.hostOn(this.publishers[0]!, this.copyBudget));
    this.unconfirmed = { confirm: false, setUp: options.watchUnconfirmed };
    // A fault that has cut off one link has most likely cut off all links, and a link that only listens would not
    // notice.
    const probeAll = (): void => this.links.forEach((link) => link.probe());
    for (const link of this.all) link.on('dead', probeAll);
  }

  /** The links that have been started. */
  get links(): ReconnectingConnection[] {
    return this.all.filter((link) => link.started);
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

  /** A route always gets the same channel, which keeps its publishes in order. */
  confirmChannel(route: string): PublishChannel {
    return this.confirmed[this.slotOf(route)]!;
  }

  /** Without confirms nothing can be sent again, so each exchange has a channel that only its own faults close. */
  unconfirmedChannel(route: string, exchange: string): PublishChannel {
    return this.channel(route, exchange, this.unconfirmed);
  }

  /** The channel of this `kind` for an exchange, on the route's connection. Use it at once, and do not keep it. */
  channel(route: string, exchange: string, kind: PublishChannelOptions): PublishChannel {
    const groups = this.groups.get(kind) ?? this.createGroups(kind);
    return groups[this.slotOf(route)]!.get(exchange);
  }

  /** Fails the publishes of this kind that wait, and all later ones. */
  closeChannels(kind: PublishChannelOptions): void {
    for (const group of this.groups.get(kind) ?? []) group.close();
  }

  /** Waits for outstanding confirms if it is to `flush`, then closes everything, all within `timeout`. */
  async close(timeout: number, flush = true): Promise<void> {
    const deadline = performance.now() + timeout;
    const flushed = flush ? [this.budget.empty(), this.copyBudget.empty()] : [];
    await within<unknown>(timeout * 0.9, Promise.all(flushed), ignore);
    const left = Math.min(5000, deadline - performance.now());
    await Promise.all(this.all.map((link) => link.close(left)));
    this.closed = true;
    for (const channels of [...this.confirmed, this.copies, ...[...this.groups.values()].flat()])
      channels.close();
    this.budget.watchdog.close();
    this.copyBudget.watchdog.close();
  }

  private get all(): ReconnectingConnection[] {
    return [...this.publishers, ...this.consumers, this.router];
  }

  private giveBackIdle(): void {
    for (const channel of this.confirmed) channel.giveBackIfIdle();
    for (const channels of [this.copies, ...[...this.groups.values()].flat()]) channels.giveBackIdle();
  }

  private createGroups(kind: PublishChannelOptions): ChannelGroup[] {
    const groups = this.publishers.map((link) => new ChannelGroup(this.hostOn(link), kind));
    if (this.closed) for (const group of groups) group.close();
    this.groups.set(kind, groups);
    return groups;
  }

  private hostOn(link: ReconnectingConnection, budget = this.budget): ChannelHost {
    return { link, budget, onUnroutable: (target) => this.emit('unroutable', target) };
  }

  private slotOf(route: string): number {
    const slots = this.publishers.length;
    if (slots === 1) return 0;
    let hash = 0;
    for (let i = 0; i < route.length; i++) hash = (Math.imul(hash, 31) + route.charCodeAt(i)) >>> 0;
    return hash % slots;
  }
}
