import type { Connection } from '../client/connection.js';
import { ChannelError, TimeoutError } from '../client/errors.js';
import type { EventSink } from '../common/emitter.js';
import { quote } from '../common/text.js';
import { ignore, reasonOf } from '../common/thrown.js';
import { sleep, within } from '../common/waiting.js';
import type { Settings } from '../config/broker-options.js';
import type { FailedEvent, MessageEvent } from '../pipeline/message-events.js';
import { isRefusal } from '../pool/dialer.js';
import type { Pool } from '../pool/pool.js';
import type { ReconnectingConnection } from '../pool/reconnecting-connection.js';
import { AmqpError, LimitError } from '../protocol/errors.js';
import { isInExclusiveUse, mayPass } from '../rabbitmq/replies.js';
import type { TopologyKeeper } from '../topology/keeper.js';
import { isLasting } from '../topology/topology.js';
import { ConsumedQueue } from './consumer/consumed-queue.js';
import { Consumer } from './consumer/consumer.js';
import { OrderGuard } from './consumer/order-guard.js';
import { QueueLease } from './consumer/queue-lease.js';
import { createQuitConsumer } from './consumer/quit-consumer.js';
import type { ConsumerSession } from './consumer/session.js';
import type { SubscriptionCounts } from './delivery/settler.js';
import type { SideQueues } from './delivery/side-queues.js';
import { Breaker } from './flow/breaker.js';
import { quitQueueName, type QueuePlan } from './plan.js';
import { QueueProcessor, type ProcessorParts } from './queue-processor.js';
import type { Subscription, SubscriptionEvent, SubscriptionState } from './subscription.js';

const POLL_INTERVAL = 10;

export interface SubscriptionParts extends Omit<ProcessorParts, 'backoff'> {
  settings: Settings;
  pool: Pool;
  keeper: TopologyKeeper;
  events: EventSink<SubscriptionEvent | MessageEvent | FailedEvent>;
}

/** The list that a subscription is in. */
export interface SubscriptionOwner {
  readonly all: readonly QueueSubscription[];
  remove(subscription: QueueSubscription): void;
}

/** The life of one queue's subscription: it starts, pauses, trips, comes back and stops. */
export class QueueSubscription implements Subscription {
  readonly routes: readonly string[];
  readonly source: ConsumedQueue;
  readonly link: ReconnectingConnection;
  private readonly processor: QueueProcessor;
  private readonly guard: OrderGuard;
  private readonly lease: QueueLease;
  private readonly consumer: Consumer;
  private readonly quitter: Consumer | undefined;
  private readonly breaker: Breaker | undefined;
  private started = false;
  private hasConsumed = false;
  private paused = false;
  private stopping: Promise<void> | undefined;

  constructor(
    readonly plan: QueuePlan,
    private readonly parts: SubscriptionParts,
    private readonly owner: SubscriptionOwner,
  ) {
    const { pool, keeper, settings, log } = parts;
    const { circuitBreaker, quitQueue } = plan.options;
    this.routes = [...new Set(plan.handlers.map(({ handler }) => handler.route))];
    this.source = new ConsumedQueue(plan, keeper, settings.naming, log);
    this.link = this.source.declared?.exclusive ? pool.owner : pool.nextConsumerLink();
    if (circuitBreaker && this.source.type !== 'stream') {
      this.breaker = new Breaker(circuitBreaker === true ? {} : circuitBreaker, (error) =>
        this.tripped(error),
      );
    }
    const neighbours = (): SideQueues[] => owner.all.map(({ processor }) => processor.sideQueues);
    this.processor = new QueueProcessor(this.source, this.breaker, neighbours, {
      ...parts,
      backoff: settings.backoff,
    });
    this.guard = new OrderGuard(this.source, this.processor.policy, keeper.mayDeclare, (connection) =>
      this.reserveForParking(connection),
    );
    this.lease = new QueueLease(this.source, this.link, () => this.follow());
    this.consumer = this.createConsumer();
    this.quitter = quitQueue ? this.createQuitter() : undefined;
  }

  get queue(): string {
    return this.source.name;
  }

  get state(): SubscriptionState {
    if (this.stopping) return 'stopped';
    if (this.paused) return 'paused';
    if (this.breaker?.state === 'open') return 'tripped';
    if (this.consumer.consuming) return this.breaker?.state === 'probing' ? 'probing' : 'consuming';
    return this.hasConsumed ? 'reconnecting' : 'starting';
  }

  get counts(): SubscriptionCounts {
    const open = [...this.consumer.sessions].filter(({ voided }) => !voided.aborted);
    return { ...this.processor.settler.counts, pending: countUnsettled(open) };
  }

  get retryQueues(): string[] {
    return this.processor.sideQueues.retryQueues;
  }

  /** How many of the pending deliveries stay as they are until the subscription goes on. */
  get held(): number {
    const { current } = this.consumer;
    const holding = current?.live && (this.state === 'paused' || this.state === 'tripped');
    return holding ? current.waiting.length : 0;
  }

  /** Whether its breaker waits for a message to try, and the queue has none. */
  get hasNothingToProbe(): boolean {
    return this.state === 'probing' && this.consumer.current!.unsettled.size === 0;
  }

  /** Why it is not consuming although it should be. */
  get problem(): Error | undefined {
    return this.link.lastError ?? this.consumer.error;
  }

  /** Why it makes no progress although it consumes. */
  get stall(): string | undefined {
    const { current, sessions } = this.consumer;
    if (!current) return undefined;
    const stuck = current.unsettled.toArray().filter(({ obstacle }) => obstacle !== undefined);
    if (stuck.length >= current.prefetch)
      return `${stuck.length} failed message(s) fill the prefetch, and ${stuck[0]!.obstacle}`;
    const crowdedOut = current.running === 0 && current.waiting.length > 0 && this.processor.flow.full;
    if (!crowdedOut || ![...sessions].some(({ voided }) => voided.aborted)) return undefined;
    return 'handlers whose deliveries are void still take every place of concurrency; have them stop when their signal aborts';
  }

  start(): void {
    this.started = true;
    this.quitter?.want(1);
    this.follow();
  }

  /** Declares the error queues of this broker's subscriptions, before other queues use up a quota. It never rejects. */
  reserveForParking(connection: Connection): Promise<void> {
    return this.processor.sideQueues.reserveForParking(connection);
  }

  /** Waits for its first consumer, and throws what waiting cannot mend. */
  async ready(timeout: number): Promise<void> {
    let expired = false;
    const refused = (): boolean =>
      (this.consumer.error instanceof ChannelError && !mayPass(this.consumer.error)) ||
      this.consumer.error instanceof LimitError;
    const fatal = (): boolean => isRefusal(this.problem) || isLasting(this.problem) || refused();
    // Another instance has the queue, and this one stands by.
    const standingBy = (): boolean => isInExclusiveUse(this.consumer.error);
    const reached = this.consumer.reached(() => expired || standingBy() || fatal());
    await within(timeout, reached, () => {
      expired = true;
    });
    const { problem: cause } = this;
    if (this.consumer.consuming || standingBy() || !(expired || fatal())) return;
    const what = `Cannot consume from ${quote(this.queue)}`;
    if (expired) {
      const why = cause ? reasonOf(cause) : 'the broker did not answer.';
      throw new TimeoutError('STARTUP_TIMEOUT', `${what} within startupTimeout: ${why}`, { cause });
    }
    throw refused() ? new AmqpError('SUBSCRIBE_FAILED', `${what}. ${reasonOf(cause)}`, { cause }) : cause!;
  }

  pause(): Promise<void> {
    this.paused = true;
    return this.followed();
  }

  async resume(): Promise<void> {
    if (this.stopping)
      throw new AmqpError('SUBSCRIPTION_STOPPED', `${quote(this.queue)} was stopped. Subscribe again.`);
    this.paused = false;
    await this.followed();
  }

  async stop(): Promise<void> {
    await this.drain(this.parts.settings.shutdownTimeout);
    this.owner.remove(this);
  }

  /** Stops consuming, and after `timeout` gives up on the handlers that are still running. */
  async drain(timeout: number): Promise<void> {
    const { sessions } = this.consumer;
    this.stopping ??= this.windDown(timeout);
    await within(timeout, this.stopping, () => {
      const pending = countUnsettled([...sessions]);
      const why = `${pending} message(s) from ${quote(this.queue)} were unfinished at shutdownTimeout, and go back to it.`;
      if (pending > 0) this.parts.log.warn(why);
      for (const session of sessions) session.writeOff(new TimeoutError('HANDLER_TIMEOUT', why));
    });
  }

  /** Ends the waits that only time would end: those of batches that are not full, and before a result is sent again. */
  hurry(): void {
    this.processor.flow.flushBatches();
    for (const session of this.consumer.sessions) session.hurry();
  }

  private async windDown(timeout: number): Promise<void> {
    const { consumer, processor } = this;
    const { current } = consumer;
    const quitterStopped = this.quitter?.stop();
    const mayRun = consumer.consuming && !this.paused && this.breaker?.state !== 'open';
    this.breaker?.stop();
    this.lease.stop();
    for (const session of consumer.sessions) session.hurry();
    if (mayRun && processor.policy.wouldLosePlace(current!.waiting))
      await this.workOff(current!, timeout / 2);
    const consumerStopped = consumer.stop();
    processor.flow.setLimit(0);
    await Promise.all([consumerStopped, quitterStopped]);
    await Promise.all([this.source.dispose(), this.guard.dispose()]);
  }

  /** Handles what has been received, as far as `timeout` allows, so that nothing has to go back. */
  private async workOff(session: ConsumerSession, timeout: number): Promise<void> {
    const deadline = performance.now() + timeout;
    session.answers.withholdAcks();
    while (session.live && session.unsettled.size > 0 && performance.now() < deadline) {
      this.processor.flow.flushBatches();
      await sleep(POLL_INTERVAL, session.retired);
    }
    if (session.unsettled.size === 0) return;
    session.answers.releaseAcks();
    if (!this.processor.policy.asksForOrder || session.waiting.length === 0) return;
    this.parts.log.warn(
      `${session.waiting.length} message(s) go back to ${quote(this.queue)}, where they may lose their place: half of shutdownTimeout ` +
        'was too short to handle them. Raise it, or lower prefetch.',
    );
  }

  /** Brings the handlers and the consumer in line with the pause and the breaker. */
  private follow(): void {
    if (this.stopping) return;
    const { prefetch, concurrency } = this.plan.options;
    const state = this.started && !this.paused ? (this.breaker?.state ?? 'closed') : 'open';
    const { ordered } = this.processor.policy;
    if (this.started && state === 'open') this.lease.start();
    else this.lease.stop();
    // An auto-delete queue would not outlive a change of consumer, and a lower prefetch reorders a quorum queue.
    const probing = this.source.autoDelete || ordered ? prefetch : 1;
    const open = this.lease.needsConsumer && !ordered ? 1 : 0;
    this.consumer.want({ closed: prefetch, probing, open }[state]);
    this.processor.flow.setLimit({ closed: concurrency, probing: 1, open: 0 }[state]);
  }

  private async followed(): Promise<void> {
    const { consumer, link } = this;
    const earlierError = consumer.error;
    this.follow();
    await consumer.reached(() => !link.connection || consumer.error !== earlierError);
  }

  private tripped(error: unknown): void {
    const { queue, breaker } = this;
    void this.followed();
    if (breaker!.state === 'open') this.parts.events.emit({ type: 'circuitOpened', queue, error });
    if (breaker!.state === 'closed') this.parts.events.emit({ type: 'circuitClosed', queue });
  }

  private createConsumer(): Consumer {
    const { source, processor, link } = this;
    const { events, settings, keeper, pool } = this.parts;
    return new Consumer({
      link,
      quota: pool.quota,
      backoff: settings.backoff,
      prepare: async (connection, mustRedeclare) => {
        const target = await source.prepare(connection, mustRedeclare);
        const ahead = settings.declareFailureQueues && keeper.mayDeclare && !this.hasConsumed;
        if (ahead) await processor.sideQueues.declareAll(connection);
        return { ...target, options: await this.guard.prepare(connection, target.options) };
      },
      hooksFor: (session) => processor.hooksFor(session),
      onLeaving: (session, forGood) => processor.policy.onLeaving(session, forGood),
      onSubscribed: (session) => {
        const { queue } = session;
        this.guard.watch(session);
        this.hasConsumed = true;
        source.position.subscribed();
        events.emit({ type: 'subscribed', queue });
      },
      onCancelled: ({ queue }, error) => events.emit({ type: 'cancelled', queue, error }),
      onFailure: (error) => events.emit({ type: 'subscribeFailed', queue: this.queue, error }),
    });
  }

  private createQuitter(): Consumer {
    const { keeper, events, settings } = this.parts;
    const queue = settings.naming(quitQueueName(this.plan.name), 'queue');
    return createQuitConsumer({
      queue,
      keeper,
      link: this.link,
      quota: this.parts.pool.quota,
      backoff: settings.backoff,
      missing: keeper.inUse,
      onQuit: () => {
        this.drain(settings.shutdownTimeout).then(
          () => events.emit({ type: 'quit', queue: this.queue }),
          ignore,
        );
      },
      onFailure: (error) => events.emit({ type: 'subscribeFailed', queue, error }),
    });
  }
}

function countUnsettled(sessions: readonly ConsumerSession[]): number {
  return sessions.reduce((sum, { unsettled }) => sum + unsettled.size, 0);
}
