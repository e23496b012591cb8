import { Emitter } from '../../common/emitter.js';
import type { EventLoopWatch } from '../../common/event-loop-watch.js';
import { KeyedMutex } from '../../common/keyed-mutex.js';
import type { IncomingOptions } from '../../config/route-options.js';
import { keepOrder } from '../../pipeline/keep-order.js';
import type { Layer, Step } from '../../pipeline/plug.js';
import type { AsyncContext } from '../../publishing/async-context.js';
import type { ConsumerSession } from '../consumer/session.js';
import { deliveryOf, type TrackedDelivery } from '../delivery/delivery.js';
import type { InboxLayers } from '../delivery/incoming-pipeline.js';
import type { QueuePlan } from '../plan.js';
import { admission, timeLimit } from './admission.js';
import { Batcher } from './batcher.js';
import type { Breaker } from './breaker.js';
import type { CallClock } from './call-clock.js';
import { KeyOrder } from './key-order.js';
import { Throttle } from './throttle.js';

type OrderBy = IncomingOptions['orderBy'];

/**
 * What the handlers of one queue share on the way from a delivery to a call: order, batches, concurrency, the rate
 * and the breaker. It emits `change` when there may be room for another delivery.
 */
export class FlowControl extends Emitter<{ change: [] }> {
  /** Keeps the order of messages while a large one is inflated. */
  readonly decoding = new KeyedMutex();
  stopped = false;
  private readonly throttle: Throttle;
  private readonly keys: KeyOrder;
  private readonly arrival = keepOrder(() => '');
  private readonly batchers: Batcher[] = [];
  /** The deliveries that are in their first plugs, such as an asynchronous schema. */
  private readonly preparing = new Set<TrackedDelivery>();
  private readonly mostPreparing: number;
  private readonly isSerial: boolean;

  constructor(
    { options, handlers }: QueuePlan,
    private readonly breaker: Breaker | undefined,
    private readonly asyncContext: AsyncContext,
    private readonly eventLoop: EventLoopWatch,
  ) {
    super();
    const untilSettled = Boolean(options.partitions) || handlers.some(({ retry }) => retry.inPlace);
    this.keys = new KeyOrder(untilSettled, () => this.emit('change'));
    this.throttle = new Throttle(options.rateLimit, eventLoop, () => this.emit('change'));
    this.isSerial = options.concurrency === 1;
    this.mostPreparing = Math.max(
      options.concurrency,
      ...handlers.map((one) => one.options.batch?.size ?? 1),
    );
  }

  /** Whether to decode another delivery. Memory goes to those that can run soon, and not to all that is prefetched. */
  hasRoomFor(session: ConsumerSession): boolean {
    return this.throttle.hasRoom && this.preparing.size < this.mostPreparing && !this.isCrowded(session);
  }

  /** Whether large messages that wait for their key keep the rest of the session from being decoded. */
  isCrowded(session: ConsumerSession): boolean {
    return this.keys.isCrowded(session);
  }

  /** Whether a pause, the breaker or a stop lets no call start. */
  get startsNothing(): boolean {
    return this.throttle.closed;
  }

  /** Whether calls that are running take every place. */
  get full(): boolean {
    return this.throttle.full;
  }

  /** What keeps more messages from starting now, if anything does. */
  get bindingLimit(): 'concurrency' | 'rate' | 'key' | undefined {
    if (this.throttle.full) return 'concurrency';
    if (this.throttle.waitsForRate) return 'rate';
    return this.keys.hasWaiting ? 'key' : undefined;
  }

  get clock(): CallClock {
    return this.throttle.clock;
  }

  /** How many handler calls may run at once. 0 starts none. */
  setLimit(limit: number): void {
    this.throttle.setLimit(limit);
  }

  /** Starts no call any more. */
  stop(): void {
    this.stopped = true;
    this.setLimit(0);
  }

  /** This instance's part of a shared `rateLimit`, above 0 and up to 1. */
  setShare(share: number): void {
    this.throttle.setShare(share);
  }

  /** To be told of each delivery whose pipeline has just turned out to be asynchronous. */
  track(delivery: TrackedDelivery, pipeline: Promise<void>): void {
    if (delivery.prepared) return;
    this.preparing.add(delivery);
    void pipeline.then(() => this.prepared(delivery));
  }

  /** Lets go of all that waits here, when its session has retired. */
  dismissWaiting(session: ConsumerSession): void {
    for (const delivery of this.preparing) if (delivery.session === session) this.preparing.delete(delivery);
    this.keys.dismissWaiting(session);
    this.throttle.dismissWaiting(session);
    this.flushBatches();
  }

  flushBatches(): void {
    for (const batcher of this.batchers) batcher.flush();
  }

  /** Go before a route's plugs. */
  arrivalLayers(orderBy: OrderBy): Layer[] {
    if (!orderBy) return [];
    return [this.keys.untilSettled ? this.keys.entrance : this.arrival.entrance];
  }

  /** Go behind the plugs that decode and check a message. */
  waitLayers(orderBy: OrderBy): Layer[] {
    const prepared: Layer = (next) => (message) => {
      this.prepared(deliveryOf(message));
      return next(message);
    };
    const rotation = this.breaker ? [this.breaker.rotation.layer] : [];
    // With no key to go by, a serial route would lose its order in the rotation.
    if (!orderBy) return this.isSerial ? [prepared] : [prepared, ...rotation];
    const exit = this.keys.untilSettled ? [] : [this.arrival.exit];
    return [...exit, prepared, this.keys.layer(orderBy), ...rotation];
  }

  /** Go around a handler call. The breaker is inside, so that it has opened before a failed call's place is free. */
  callLayers(label: string, timeout: number | undefined, inbox: InboxLayers | undefined): Layer[] {
    const { throttle, asyncContext, eventLoop, breaker } = this;
    const limit: Layer = timeout === undefined ? (next) => next : timeLimit(timeout);
    const innermost = inbox ? inbox.transact(limit) : limit;
    return [admission(label, { throttle, asyncContext, eventLoop }), breaker?.layer ?? [], innermost].flat();
  }

  /** The step that collects messages, and gives each batch to `run`. */
  batches(options: NonNullable<IncomingOptions['batch']>, run: Step): Step {
    const batcher = new Batcher(options, run);
    this.batchers.push(batcher);
    return batcher.collect;
  }

  private prepared(delivery: TrackedDelivery): void {
    delivery.prepared = true;
    if (this.preparing.size > 0 && this.preparing.delete(delivery)) this.emit('change');
  }
}
