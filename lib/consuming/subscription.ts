import type { Runtime } from '../broker/runtime.js';
import { ChannelError, TimeoutError } from '../client/errors.js';
import { quote } from '../common/text.js';
import { ignore, reasonOf } from '../common/thrown.js';
import { within } from '../common/waiting.js';
import { isRefusal } from '../pool/dialer.js';
import type { ReconnectingConnection } from '../pool/reconnecting-connection.js';
import { AmqpError } from '../protocol/errors.js';
import { TopologyError, type QueueDeclaration } from '../topology/topology.js';
import { Breaker } from './breaker.js';
import { Consumer } from './consumer.js';
import { Inlets } from './inlet.js';
import { quitQueueName, type QueuePlan } from './plan.js';
import { Processor } from './processor.js';
import type { Session } from './session.js';
import { Settler, type SubscriptionCounts } from './settler.js';
import { ConsumedQueue } from './source.js';

/**
 * - `starting`: it has not consumed yet.
 * - `reconnecting`: it has lost its consumer, and is getting another.
 * - `paused`: by `pause()`.
 * - `tripped`, `probing`: its circuit breaker has paused it, or is trying one message.
 */
export type SubscriptionState =
  'starting' | 'consuming' | 'reconnecting' | 'paused' | 'tripped' | 'probing' | 'stopped';

/** The consumer of one queue. */
export interface Subscription {
  /** The queue's name on the broker. */
  readonly queue: string;
  /** The names of the routes that it serves. */
  readonly routes: readonly string[];
  readonly state: SubscriptionState;
  readonly counts: SubscriptionCounts;
  /** Starts no more handlers, and gives back what has not started. It does not wait for running ones. */
  pause(): Promise<void>;
  /** Resolves when it consumes again, or at once if the broker is away. */
  resume(): Promise<void>;
  /** Ends it for good. It waits for running handlers, up to `shutdownTimeout`, so a handler must not await it. */
  stop(): Promise<void>;
}

export class QueueSubscription implements Subscription {
  readonly routes: readonly string[];
  readonly source: ConsumedQueue;
  readonly link: ReconnectingConnection;
  readonly inlets: Inlets;
  private readonly consumer: Consumer;
  private readonly quitter: Consumer | undefined;
  private readonly breaker: Breaker | undefined;
  private readonly settler: Settler;
  private started = false;
  private hasConsumed = false;
  private paused = false;
  private stopping: Promise<void> | undefined;

  constructor(
    private readonly runtime: Runtime,
    readonly plan: QueuePlan,
    declared: QueueDeclaration | undefined,
    private readonly onStopped: (subscription: QueueSubscription) => void,
  ) {
    const { pool, events, settings } = runtime;
    const { circuitBreaker, quitQueue } = plan.options;
    const source = (this.source = new ConsumedQueue(runtime, plan, declared, runtime.connecting));
    this.routes = [...new Set(plan.handlers.map(({ handler }) => handler.route))];
    this.link = declared?.exclusive ? pool.owner : pool.nextConsumerLink();
    this.settler = new Settler(runtime, source);
    if (circuitBreaker && declared?.type !== 'stream' && plan.options.offset === undefined) {
      this.breaker = new Breaker(circuitBreaker === true ? {} : circuitBreaker, (error) =>
        this.tripped(error),
      );
    }
    const inlets = (this.inlets = new Inlets(runtime, plan, this.breaker));
    const processor = new Processor(runtime, source, inlets.all, this.settler);
    this.consumer = new Consumer({
      link: this.link,
      backoff: settings.backoff,
      prepare: (connection, mustRedeclare) => source.prepare(connection, mustRedeclare),
      onDelivery: (delivery, session) => processor.receive(delivery, session),
      onRetired: inlets.sweep,
      onSubscribed: ({ queue }) => {
        this.hasConsumed = true;
        source.position.subscribed();
        events.emit({ type: 'subscribed', queue });
      },
      onCancelled: ({ queue }, error) => events.emit({ type: 'cancelled', queue, error }),
      onFailure: (error) => events.emit({ type: 'subscribeFailed', queue: this.queue, error }),
    });
    this.quitter = quitQueue ? this.createQuitter() : undefined;
  }

  get queue(): string {
    return this.source.queue;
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
    return { ...this.settler.counts, pending: unfinished(open) };
  }

  /** Why it is not consuming although it should be. */
  get problem(): Error | undefined {
    return this.link.lastError ?? this.consumer.error;
  }

  start(): void {
    this.started = true;
    this.quitter?.want(1);
    this.follow();
  }

  /** Waits for its first consumer, and throws what waiting cannot mend. */
  async ready(timeout: number): Promise<void> {
    let expired = false;
    const fatal = (): boolean =>
      isRefusal(this.problem) || this.problem instanceof TopologyError || this.refused;
    // Another instance has the queue, and this one stands by.
    const standingBy = (): boolean => /exclusive use/.test(this.consumer.error?.message ?? '');
    const reached = this.consumer.reached(() => expired || standingBy() || fatal());
    await within(timeout, reached, () => void (expired = true));
    const { problem: cause } = this;
    if (this.consumer.consuming || standingBy() || !(expired || fatal())) return;
    const what = `Cannot consume from ${quote(this.queue)}`;
    if (expired) {
      const why = cause ? reasonOf(cause) : 'the broker did not answer.';
      throw new TimeoutError('STARTUP_TIMEOUT', `${what} within startupTimeout: ${why}`, { cause });
    }
    throw this.refused ? new AmqpError('SUBSCRIBE_FAILED', `${what}. ${reasonOf(cause)}`, { cause }) : cause!;
  }

  pause(): Promise<void> {
    this.paused = true;
    return this.followed();
  }

  resume(): Promise<void> {
    if (this.stopping) {
      return Promise.reject(
        new AmqpError('SUBSCRIPTION_STOPPED', `${quote(this.queue)} was stopped. Subscribe again.`),
      );
    }
    this.paused = false;
    return this.followed();
  }

  async stop(): Promise<void> {
    await this.drain(this.runtime.settings.shutdownTimeout);
    this.onStopped(this);
  }

  /** Stops consuming, and after `timeout` gives up on the handlers that are still running. */
  async drain(timeout: number): Promise<void> {
    const { consumer, quitter } = this;
    this.breaker?.stop();
    this.stopping ??= Promise.all([consumer.stop(), quitter?.stop()]).then(() => this.source.release());
    await within(timeout, this.stopping, () => {
      const pending = unfinished([...consumer.sessions]);
      const why = `${pending} message(s) from ${quote(this.queue)} were unfinished at shutdownTimeout, and go back to it.`;
      if (pending > 0) this.runtime.log.warn(why);
      for (const session of consumer.sessions) session.writeOff(new TimeoutError('HANDLER_TIMEOUT', why));
    });
  }

  private get refused(): boolean {
    return this.consumer.error instanceof ChannelError;
  }

  private follow(): void {
    const state = this.breaker?.state ?? 'closed';
    const prefetch = { closed: this.plan.options.prefetch, probing: 1, open: 0 }[state];
    this.consumer.want(this.started && !this.paused ? prefetch : 0);
  }

  private followed(): Promise<void> {
    const { consumer } = this;
    const earlierError = consumer.error;
    this.follow();
    return consumer.reached(() => !this.link.connection || consumer.error !== earlierError);
  }

  private tripped(error: unknown): void {
    const { queue, breaker } = this;
    this.follow();
    if (breaker!.state === 'open') this.runtime.events.emit({ type: 'circuitOpened', queue, error });
    if (breaker!.state === 'closed') this.runtime.events.emit({ type: 'circuitClosed', queue });
  }

  private createQuitter(): Consumer {
    const { keeper, events, settings } = this.runtime;
    const queue = settings.naming(quitQueueName(this.plan.name), 'queue');
    let missing = this.runtime.connecting;
    return new Consumer({
      link: this.link,
      backoff: settings.backoff,
      prepare: async (connection, mustRedeclare) => {
        if (mustRedeclare || missing) await keeper.applyFor(connection, queue, []);
        missing = false;
        return { queue, options: {} };
      },
      onDelivery: ({ deliveryTag }, session) => {
        if (!session.live) return;
        // The cancel goes out before the ack, so that the next message is left for another instance.
        const drained = this.drain(settings.shutdownTimeout);
        session.channel.ack(deliveryTag);
        drained.then(() => events.emit({ type: 'quit', queue: this.queue }), ignore);
      },
      onFailure: (error) => events.emit({ type: 'subscribeFailed', queue, error }),
    });
  }
}

/** A batch is a job too, on the delivery of its first message. */
function unfinished(sessions: readonly Session[]): number {
  return new Set(sessions.flatMap(({ jobs }) => Array.from(jobs, ({ delivery }) => delivery))).size;
}
