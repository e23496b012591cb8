import { quote } from '../common/text.js';
import { sleep } from '../common/waiting.js';
import { Consumer } from './consumer/consumer.js';
import { OrderGuard } from './consumer/order-guard.js';
import { QueueLease } from './consumer/queue-lease.js';
import type { ConsumerSession } from './consumer/session.js';
import type { Feed, FeedContext } from './feed.js';

const POLL_INTERVAL = 10;

/** Feeds a subscription from its own queue, with one consumer. */
export class QueueFeed implements Feed {
  readonly partitions = [];
  readonly canTakeShare = true;
  private readonly consumer: Consumer;
  private readonly guard: OrderGuard;
  private readonly lease: QueueLease;
  private demand: Parameters<Feed['want']>[0] = 'none';

  constructor(
    private readonly context: FeedContext,
    mayDeclare: boolean,
  ) {
    const { source, processor, consumerOptions } = context;
    this.guard = new OrderGuard(source, processor.policy, mayDeclare, (connection) =>
      processor.sideQueues.reserveForParking(connection),
    );
    this.lease = new QueueLease(source, consumerOptions.link, () => this.want(this.demand));
    this.consumer = new Consumer({
      ...consumerOptions,
      prepare: async (connection, mustRedeclare) => {
        const { queue, options } = await context.prepare(connection, mustRedeclare);
        return { queue, options: await this.guard.prepare(connection, options) };
      },
      hooksFor: (session) => processor.hooksFor(session),
      onLeaving: (session, forGood) => processor.policy.onLeaving(session, forGood),
      onSubscribed: (session) => {
        this.guard.watch(session);
        source.position.subscribed();
        context.onSubscribed();
      },
    });
  }

  get sessions(): ConsumerSession[] {
    return [...this.consumer.sessions];
  }

  get consuming(): boolean {
    return this.consumer.consuming;
  }

  get error(): Error | undefined {
    return this.consumer.error;
  }

  want(demand: Parameters<Feed['want']>[0]): void {
    const { source, processor } = this.context;
    const { prefetch } = source.plan.options;
    const { ordered } = processor.policy;
    const retriesInPlace = source.plan.handlers.some(({ retry }) => retry.inPlace);
    this.demand = demand;
    if (demand === 'none') this.lease.start();
    else this.lease.stop();
    // An auto-delete queue would not outlive a change of consumer, and a lower prefetch reorders a quorum queue.
    // A message that is retried in place stays first, so the probe needs others to choose from.
    const probing = source.autoDelete || ordered || retriesInPlace ? prefetch : 1;
    const none = this.lease.needsConsumer && !ordered ? 1 : 0;
    this.consumer.want({ all: prefetch, probing, none }[demand]);
  }

  reached(giveUp: () => boolean): Promise<void> {
    return this.consumer.reached(giveUp);
  }

  workOff(timeout: number): Promise<void> | undefined {
    const session = this.consuming ? this.consumer.current : undefined;
    const wouldReorder = session && this.context.processor.policy.wouldLosePlace(session.waiting);
    return wouldReorder ? this.handleAll(session, timeout) : undefined;
  }

  /** Acks are kept back meanwhile, so that no more messages come. */
  private async handleAll(session: ConsumerSession, timeout: number): Promise<void> {
    const { processor, source, log } = this.context;
    const deadline = performance.now() + timeout;
    session.answers.withholdAcks();
    while (session.live && session.unsettled.size > 0 && performance.now() < deadline) {
      processor.flow.flushBatches();
      await sleep(POLL_INTERVAL, session.retired);
    }
    if (session.unsettled.size === 0) return;
    session.answers.releaseAcks();
    if (!processor.policy.asksForOrder || session.waiting.length === 0) return;
    log.warn(
      `${session.waiting.length} message(s) go back to ${quote(source.name)}, where they may lose their place: half of shutdownTimeout ` +
        'was too short to handle them. Raise it, or lower prefetch.',
    );
  }

  async stop(): Promise<void> {
    this.lease.stop();
    await this.consumer.stop();
    await this.guard.dispose();
  }
}
