import * as v from 'valibot';
import { checkOptions, optionsObject } from '../client/check-options.js';
import type { Connection } from '../client/connection.js';
import { TimeoutError } from '../client/errors.js';
import { cut, quote } from '../common/text.js';
import { ignore, reasonOf } from '../common/thrown.js';
import { within } from '../common/waiting.js';
import { MOST_RETRY_WAITS } from '../instances/announcement.js';
import type { ReconnectingConnection } from '../pool/reconnecting-connection.js';
import { AmqpError } from '../protocol/errors.js';
import { ConsumedQueue } from './consumer/consumed-queue.js';
import type { Consumer } from './consumer/consumer.js';
import type { SubscriptionCounts } from './delivery/settler.js';
import type { SideQueues } from './delivery/side-queues.js';
import { feedContextOf, type FeedHost } from './feed-context.js';
import type { Feed } from './feed.js';
import { countUnsettled, figuresOf, openAmong } from './figures.js';
import { awaitFirstConsumer } from './first-consumer.js';
import { Breaker } from './flow/breaker.js';
import { Membership, type Member } from './membership.js';
import type { QueuePlan } from './plan.js';
import { QueueFeed } from './queue-feed.js';
import { QueueProcessor } from './queue-processor.js';
import { createQuitConsumer } from './quit-consumer.js';
import { stallOf } from './stall.js';
import type { SubscriptionParts } from './subscription-parts.js';
import type { PauseOptions, Subscription, SubscriptionState } from './subscription.js';

/** The list that a subscription is in. */
export interface SubscriptionOwner {
  readonly all: readonly QueueSubscription[];
  remove(subscription: QueueSubscription): void;
}

const pauseSchema = optionsObject({ everywhere: v.boolean() });

/** The life of one queue's subscription: it starts, pauses, trips, comes back and stops. */
export class QueueSubscription implements Subscription {
  readonly routes: readonly string[];
  readonly source: ConsumedQueue;
  readonly link: ReconnectingConnection;
  private readonly processor: QueueProcessor;
  private readonly membership: Membership;
  private readonly feed: Feed;
  private readonly quitter: Consumer | undefined;
  private readonly breaker: Breaker | undefined;
  private started = false;
  private hasConsumed = false;
  private pausedHere = false;
  private stopped = false;
  private stopping: Promise<void> | undefined;

  constructor(
    readonly plan: QueuePlan,
    private readonly parts: SubscriptionParts,
    private readonly owner: SubscriptionOwner,
  ) {
    const { pool, keeper, settings, log, fleet, partitioning } = parts;
    const { circuitBreaker, quitQueue, partitions } = plan.options;
    const source = new ConsumedQueue(plan, keeper, settings.naming, log);
    this.routes = [...new Set(plan.handlers.map(({ handler }) => handler.route))];
    this.source = source;
    this.link = source.declared?.exclusive ? pool.owner : pool.nextConsumerLink();
    if (circuitBreaker && source.type !== 'stream') {
      const batchWait = Math.max(...plan.handlers.map(({ options }) => options.batch?.wait ?? 0));
      this.breaker = new Breaker(circuitBreaker === true ? {} : circuitBreaker, batchWait, (error) =>
        this.tripped(error),
      );
    }
    const neighbours = (): SideQueues[] => owner.all.map(({ processor }) => processor.sideQueues);
    const traits = partitions ? partitioning.traitsOf(source) : source;
    this.processor = new QueueProcessor(source, traits, this.breaker, neighbours, {
      ...parts,
      backoff: settings.backoff,
    });
    this.membership = new Membership(fleet, {
      source,
      flow: this.processor.flow,
      partitions: () => this.partitions,
      describe: () => this.describe(),
      onPause: () => this.pauseChanged(),
      onResume: () => {
        this.pausedHere = false;
        this.follow();
      },
    });
    const context = feedContextOf(this.feedHost(), parts);
    this.feed = partitions ? partitioning.createFeed(context) : new QueueFeed(context, keeper.mayDeclare);
    const onQuit = (): void => void this.quit().catch(ignore);
    this.quitter = quitQueue ? createQuitConsumer(plan, this.link, parts, onQuit) : undefined;
  }

  get queue(): string {
    return this.source.name;
  }

  get state(): SubscriptionState {
    if (this.stopped) return 'stopped';
    if (this.paused) return 'paused';
    if (this.breaker?.state === 'open') return 'tripped';
    if (this.feed.consuming) return this.breaker?.state === 'probing' ? 'probing' : 'consuming';
    return this.hasConsumed ? 'reconnecting' : 'starting';
  }

  get counts(): SubscriptionCounts {
    return { ...this.processor.settler.counts, pending: countUnsettled(openAmong(this.feed.sessions)) };
  }

  get partitions(): readonly number[] {
    return this.feed.partitions;
  }

  get pausedEverywhere(): boolean {
    return this.membership.pausedEverywhere;
  }

  get retryQueues(): string[] {
    return this.processor.sideQueues.retryQueues;
  }

  /** How many of the pending deliveries stay as they are until the subscription goes on. */
  get held(): number {
    if (this.state !== 'paused' && this.state !== 'tripped') return 0;
    return this.feed.sessions.reduce((sum, { live, waiting }) => sum + (live ? waiting.length : 0), 0);
  }

  /** Whether the subscription makes progress, or is idle for a reason that a restart would not change. */
  get healthy(): boolean {
    const { state, feed } = this;
    if (state === 'paused') return !this.pausedHere;
    if (state === 'probing') return countUnsettled(feed.sessions) === 0;
    return state === 'consuming' && this.stall === undefined;
  }

  /** Why it is not consuming although it should be. */
  get problem(): Error | undefined {
    return this.link.lastError ?? this.feed.error;
  }

  /** Why it makes no progress although it consumes. */
  get stall(): string | undefined {
    return this.feed.stall ?? stallOf(this.feed.sessions, this.processor);
  }

  /** Why it is in its state, or why it makes no progress. */
  get reason(): string | undefined {
    const { problem, state } = this;
    if (problem && (state === 'starting' || state === 'reconnecting')) return reasonOf(problem);
    return this.pausedEverywhere ? 'it is paused for all instances' : (this.stall ?? this.feed.restsBecause);
  }

  start(): void {
    if (this.started || this.stopped) return;
    this.started = true;
    this.membership.begin();
    this.quitter?.want(1);
    this.follow();
  }

  /** Declares the error queues of this broker's subscriptions, before other queues use up a quota. It never rejects. */
  reserveForParking(connection: Connection): Promise<void> {
    return this.processor.sideQueues.reserveForParking(connection);
  }

  /** Waits for its first consumer, and throws what waiting cannot mend. */
  ready(timeout: number): Promise<void> {
    return awaitFirstConsumer(this, this.feed, timeout);
  }

  async pause(options: PauseOptions = {}): Promise<void> {
    checkOptions(pauseSchema, options, 'Invalid options of pause()');
    if (options.everywhere) await this.membership.setPaused(true);
    else this.pausedHere = true;
    await this.followed();
  }

  async resume(options: PauseOptions = {}): Promise<void> {
    checkOptions(pauseSchema, options, 'Invalid options of resume()');
    if (this.stopped)
      throw new AmqpError('SUBSCRIPTION_STOPPED', `${quote(this.queue)} was stopped. Subscribe again.`);
    if (options.everywhere) await this.membership.setPaused(false);
    this.pausedHere = false;
    if (this.paused)
      this.parts.log.warn(
        `${quote(this.queue)} stays paused for all instances, until resume({ everywhere: true }).`,
      );
    await this.followed();
  }

  async stop(): Promise<void> {
    await this.drain(this.parts.settings.shutdownTimeout);
    this.owner.remove(this);
  }

  /** Stops consuming, and after `timeout` gives up on the handlers that are still running. */
  async drain(timeout: number): Promise<void> {
    const deadline = performance.now() + timeout;
    this.stopping ??= this.windDown(timeout);
    await within(timeout, this.stopping, () => {
      const { sessions } = this.feed;
      const pending = countUnsettled(sessions);
      const why = `${pending} message(s) from ${quote(this.queue)} were unfinished at shutdownTimeout, and go back to it.`;
      if (pending > 0) this.parts.log.warn(why);
      for (const session of sessions) session.writeOff(new TimeoutError('HANDLER_TIMEOUT', why));
    });
    for (const { handler } of this.plan.handlers)
      await handler.dispatcher?.drain?.(Math.max(0, deadline - performance.now()));
  }

  /** Ends the waits that only time would end: those of batches that are not full, of retries in place and of results. */
  hurry(): void {
    this.processor.flow.flushBatches();
    this.processor.waits.skip();
    for (const session of this.feed.sessions) session.hurry();
  }

  private get paused(): boolean {
    return this.pausedHere || this.pausedEverywhere;
  }

  /** An instance that is paused or stopping by itself leaves its part to the others. */
  private get takesShare(): boolean {
    return this.started && !this.pausedHere && !this.stopped && this.feed.canTakeShare;
  }

  private describe(): ReturnType<Member['describe']> {
    const { state, reason, takesShare, processor } = this;
    return {
      state,
      reason: reason && cut(reason, 255),
      takesShare,
      retryWaits: processor.sideQueues.retryWaits.slice(0, MOST_RETRY_WAITS),
      figures: figuresOf(this.feed.sessions, processor, state === 'tripped' || state === 'probing'),
    };
  }

  private async windDown(timeout: number): Promise<void> {
    const { feed, processor } = this;
    const quitterStopped = this.quitter?.stop();
    const mayRun = !this.paused && this.breaker?.state !== 'open';
    this.stopped = true;
    this.breaker?.stop();
    this.membership.changed();
    for (const session of feed.sessions) session.hurry();
    const workingOff = mayRun ? feed.workOff(timeout / 2) : undefined;
    if (workingOff) await workingOff;
    const feedStopped = feed.stop();
    processor.flow.stop();
    await Promise.all([feedStopped, quitterStopped]);
    this.membership.end();
    await this.source.dispose();
  }

  /** Brings the handlers and the feed in line with the pause and the breaker. */
  private follow(): void {
    if (this.stopped || !this.started) return;
    const state = this.paused ? 'open' : (this.breaker?.state ?? 'closed');
    this.feed.want(({ closed: 'all', probing: 'probing', open: 'none' } as const)[state]);
    this.processor.flow.setLimit({ closed: this.plan.options.concurrency, probing: 1, open: 0 }[state]);
    this.membership.changed();
  }

  private async followed(): Promise<void> {
    const { feed, link } = this;
    const earlierError = feed.error;
    this.follow();
    await feed.reached(() => !link.connection || feed.error !== earlierError);
  }

  private pauseChanged(): void {
    this.parts.log.log(
      `${quote(this.queue)} is ${this.pausedEverywhere ? 'paused' : 'resumed'} for all instances.`,
    );
    this.follow();
  }

  private tripped(error: unknown): void {
    const { queue, breaker } = this;
    void this.followed();
    if (breaker!.state === 'open') this.parts.events.emit({ type: 'circuitOpened', queue, error });
    if (breaker!.state === 'closed') this.parts.events.emit({ type: 'circuitClosed', queue });
  }

  private feedHost(): FeedHost {
    const { source, processor, link, membership } = this;
    return {
      source,
      processor,
      link,
      membership,
      partitions: () => this.partitions,
      takesShare: () => this.takesShare,
      hasConsumed: () => this.hasConsumed,
      onSubscribed: () => (this.hasConsumed = true),
    };
  }

  private async quit(): Promise<void> {
    await this.drain(this.parts.settings.shutdownTimeout);
    this.parts.events.emit({ type: 'quit', queue: this.queue });
  }
}
