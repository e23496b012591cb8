import { clearInterval, setInterval } from 'node:timers';
import { quote } from '../common/text.js';
import { ignore } from '../common/thrown.js';
import { sleep } from '../common/waiting.js';
import type { PipelineFactory } from '../config/pipeline-factory.js';
import { Consumer } from '../consuming/consumer/consumer.js';
import {
  enforceTimeout,
  timeoutBreaksOrder,
  withoutBrokerTimeout,
} from '../consuming/consumer/consumer-timeout.js';
import type { ConsumerSession } from '../consuming/consumer/session.js';
import type { Feed, FeedContext, Partitioning } from '../consuming/feed.js';
import { consumerTimeoutOf } from '../consuming/plan.js';
import type { Fleet } from '../instances/fleet.js';
import type { Pool } from '../pool/pool.js';
import type { CopyPublisher } from '../publishing/copy-publisher.js';
import { partitionsOf } from './assignment.js';
import { KeyReader } from './key-reader.js';
import { Layout, partitionTraits, routerName } from './layout.js';
import { asSent, keyRefusalIn, refusalIn } from './routed-copy.js';
import { Router } from './router.js';

const POLL_INTERVAL = 20;

export interface PartitionParts {
  pool: Pool;
  fleet: Fleet;
  pipelines: PipelineFactory;
  copies: CopyPublisher;
}

export function partitioning(parts: PartitionParts): Partitioning {
  return { traitsOf: partitionTraits, createFeed: (context) => new PartitionFeed(context, parts) };
}

/**
 * Feeds a subscription from the partitions that fall to this instance. Each partition has a single active consumer, so
 * a new owner only stands by until the old one has closed its channel, and has so given back all that it had.
 */
class PartitionFeed implements Feed {
  partitions: readonly number[] = [];
  private readonly layout: Layout;
  private readonly router: Router;
  private readonly consumers: readonly Consumer[];
  private readonly stopListening: () => void;
  /** The sessions whose partition is being asked how many messages it has. */
  private readonly asking = new Set<ConsumerSession>();
  private wanted = false;
  private sharers = '';
  /** Why no message is routed, while another instance runs with another number of partitions. */
  private disagreement: string | undefined;
  /** The ids of the instances that run with another number. */
  private dissenters: string[] = [];
  /** Runs while a partition that is to be given up is still held. */
  private leaving: NodeJS.Timeout | undefined;

  constructor(
    private readonly context: FeedContext,
    private readonly parts: PartitionParts,
  ) {
    const { source, log, consumerOptions } = context;
    const { pool, fleet, pipelines, copies } = parts;
    const layout = new Layout(source, log, pool.dial);
    const keys = new KeyReader(source, pipelines);
    const routing = {
      source,
      layout,
      keys,
      copies,
      fleet,
      log,
      link: pool.router,
      backoff: consumerOptions.backoff,
    };
    this.layout = layout;
    this.router = new Router(context, routing, () => this.follow());
    this.consumers = Array.from({ length: layout.count }, (_, partition) => this.createConsumer(partition));
    this.stopListening = fleet.on('change', () => this.follow());
  }

  get sessions(): ConsumerSession[] {
    return this.consumers.flatMap(({ sessions }) => [...sessions]);
  }

  /** A partition that is just being taken over does not count against it. */
  get consuming(): boolean {
    return this.router.working && this.context.consumerOptions.link.connection !== undefined && !this.error;
  }

  get error(): Error | undefined {
    return (
      this.parts.pool.router.lastError ??
      this.router.consumer.error ??
      this.own.find(({ error }) => error)?.error
    );
  }

  get stall(): string | undefined {
    return this.disagreement ?? this.router.obstacle;
  }

  get restsBecause(): string | undefined {
    const name = quote(routerName(this.context.source.name));
    return this.router.paused ? `its router ${name} is paused for all instances` : undefined;
  }

  get canTakeShare(): boolean {
    return this.router.established;
  }

  want(demand: Parameters<Feed['want']>[0]): void {
    this.wanted = demand !== 'none';
    this.follow();
  }

  async reached(giveUp: () => boolean): Promise<void> {
    await this.router.consumer.reached(giveUp);
    if (!giveUp()) await Promise.all(this.consumers.map((consumer) => consumer.reached(giveUp)));
  }

  workOff(timeout: number): Promise<void> | undefined {
    this.want('none');
    return this.sessions.some(({ live }) => live) ? this.untilGivenUp(timeout) : undefined;
  }

  async stop(): Promise<void> {
    this.stopListening();
    clearInterval(this.leaving);
    this.wanted = false;
    await Promise.all([this.router.stop(), ...this.consumers.map((consumer) => consumer.stop())]);
  }

  private get own(): Consumer[] {
    return this.partitions.map((partition) => this.consumers[partition]!);
  }

  private async untilGivenUp(timeout: number): Promise<void> {
    const { waits } = this.context.processor;
    const deadline = performance.now() + timeout;
    const isMoving = (session: ConsumerSession): boolean => session.live && !waits.holdsUp(session);
    while (this.sessions.some(isMoving) && performance.now() < deadline) await sleep(POLL_INTERVAL);
  }

  private reassign(): void {
    const { fleet } = this.parts;
    const { name } = this.context.source;
    const { count } = this.layout;
    const others = [...fleet.sharersOf(name)];
    this.noteOtherCount(this.findOtherCount());
    const alike = others.filter(([, { partitionCount }]) => partitionCount === count).map(([id]) => id);
    const sharers = this.context.takesShare() ? [fleet.id, ...alike].sort() : [];
    if (sharers.join() === this.sharers) return;
    this.sharers = sharers.join();
    const partitions = sharers.length === 0 ? [] : partitionsOf(fleet.id, sharers, name, count);
    if (partitions.join() === this.partitions.join()) return;
    this.partitions = partitions;
    this.context.onPartitionsChanged();
  }

  /** An instance with another number counts until it has gone, since it can hold messages while it stops or is paused. */
  private findOtherCount(): number | undefined {
    const dissenters = [...this.parts.fleet.consumersOf(this.context.source.name)].filter(
      ([id, { takesShare, partitionCount = this.layout.count }]) =>
        partitionCount !== this.layout.count && (takesShare || this.dissenters.includes(id)),
    );
    this.dissenters = dissenters.map(([id]) => id);
    return dissenters[0]?.[1].partitionCount;
  }

  /** An instance with another number can start while this one is away. Their routers would split a key between partitions. */
  private noteOtherCount(other: number | undefined): void {
    const { source, log } = this.context;
    const why = `another instance runs with ${other} partitions and this one with ${this.layout.count}, so no message reaches a partition`;
    const disagreement = other === undefined || !this.router.established ? undefined : why;
    if (disagreement === this.disagreement) return;
    this.disagreement = disagreement;
    this.router.holdBack(disagreement !== undefined);
    if (disagreement)
      log.error(
        `On ${quote(source.name)}, ${why}. Let the partitions empty, and then stop the instances that have the wrong number.`,
      );
  }

  private follow(): void {
    const { prefetch } = this.context.source.plan.options;
    this.reassign();
    if (this.wanted) this.router.start();
    for (const [partition, consumer] of this.consumers.entries())
      consumer.want(this.isWanted(partition) ? prefetch : 0);
    this.leaving ??= setInterval(() => this.giveUpHeld(), POLL_INTERVAL).unref();
  }

  /** During an alarm nobody can tell who has left, so each instance stands by for every partition. */
  private isWanted(partition: number): boolean {
    const standsBy = this.parts.fleet.isBlocked && this.context.takesShare();
    return this.wanted && (standsBy || this.partitions.includes(partition));
  }

  private giveUpHeld(): void {
    const held = this.consumers.filter(
      ({ current }, partition) => current?.live && !this.isWanted(partition),
    );
    for (const consumer of held) consumer.reconsider();
    if (held.length > 0) return;
    clearInterval(this.leaving);
    this.leaving = undefined;
  }

  /**
   * A quorum queue lines up returned messages by when they came back. So a session must not give its messages back while
   * the partition has more that an earlier session, with a higher prefetch, has returned.
   */
  private async closeIfInOrder(session: ConsumerSession, partition: number): Promise<void> {
    if (isFullOfReturned(session)) return this.reportIfStranded(session, partition);
    if (this.asking.has(session)) return;
    this.asking.add(session);
    // Deliveries that are under way arrive before the answer. A refusal ends the session by itself.
    const counts = await session.channel.declareQueue(session.consumed, { passive: true }).catch(ignore);
    this.asking.delete(session);
    const mayHaveMoreReturned = session.newestIsRedelivered && counts?.messageCount !== 0;
    if (!mayHaveMoreReturned && !this.isWanted(partition)) session.retire('close');
  }

  /** A paused instance does not work off what it holds, so the partition's next owner waits for its resume. */
  private reportIfStranded({ consumed }: ConsumerSession, partition: number): void {
    const { log, processor } = this.context;
    if (this.partitions.includes(partition) || !processor.flow.startsNothing) return;
    log.trouble(
      `stranded ${consumed}`,
      `This instance is paused or has an open breaker, but keeps the partition ${quote(consumed)}, since giving back its redelivered messages ` +
        'could reorder them. No other instance handles that partition until this one goes on or stops.',
      'warn',
    );
  }

  private reportIfReordered(session: ConsumerSession): void {
    if (this.context.source.type !== 'quorum' || !isFullOfReturned(session)) return;
    this.context.log.trouble(
      `returned twice ${session.consumed}`,
      `Redelivered messages have gone back to the partition ${quote(session.consumed)} once more. If a deploy has just ` +
        'lowered prefetch, later messages of their keys may run before them.',
      'warn',
    );
  }

  private createConsumer(partition: number): Consumer {
    const { source, processor, consumerOptions } = this.context;
    return new Consumer({
      ...consumerOptions,
      prepare: async (connection, mustRedeclare) => {
        if (mustRedeclare) await this.layout.declare(connection, partition);
        const options = { arguments: source.plan.options.consumerArguments };
        const name = this.layout.nameOf(partition);
        return {
          queue: source.name,
          partition: name,
          options: timeoutBreaksOrder(source) ? withoutBrokerTimeout(options) : options,
        };
      },
      hooksFor: (session) => {
        const hooks = processor.hooksFor(session);
        return {
          ...hooks,
          onDelivery: (received) =>
            hooks.onDelivery(asSent(received), refusalIn(received), keyRefusalIn(received)),
          onTakenBack: (cause) => {
            this.reportIfReordered(session);
            hooks.onTakenBack(cause);
          },
        };
      },
      onLeaving: (session, forGood) => {
        if (forGood) this.reportIfReordered(session);
        if (forGood || source.type !== 'quorum') return 'close';
        void this.closeIfInOrder(session, partition);
        return 'hold';
      },
      onSubscribed: (session) => {
        if (timeoutBreaksOrder(source))
          enforceTimeout(session, consumerTimeoutOf(source.plan, source.arguments));
      },
      onCancelled: (session, error) => error && consumerOptions.onCancelled?.(session, error),
    });
  }
}

function isFullOfReturned({ newestIsRedelivered, unsettled, prefetch }: ConsumerSession): boolean {
  return newestIsRedelivered && unsettled.size >= prefetch;
}
