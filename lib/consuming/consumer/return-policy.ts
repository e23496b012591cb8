import type { Delivery as Received } from '../../client/delivery.js';
import type { FieldTable } from '../../protocol/field.js';
import { deliveryCountIn } from '../../rabbitmq/delivery-count.js';
import type { Release } from '../../rabbitmq/release.js';
import type { QueueDescription } from '../../topology/probe.js';
import type { QueuePlan } from '../plan.js';

export const DEFAULT_MAX_DELIVERIES = 10;
/** How many more deliveries a message gets for having been behind another suspect. */
export const GRACE = 5;
const SUSPECT_FROM = 3;
/** Of the broker's default delivery limit, this many returns are left for a park that is interrupted. */
const SPARE_RETURNS = 2;

export interface QueueTraits extends Readonly<QueueDescription> {
  readonly plan: QueuePlan;
  readonly release: Release;
}

/**
 * How a consumer ends.
 * - `cancel`: it is cancelled, and what it has not started is nacked.
 * - `close`: its channel is closed, so that the next consumer starts only when the messages are back.
 */
export type Departure = 'cancel' | 'close';

/** What is done with a delivery as it arrives. `isolate` runs it alone, and `try` does so unless it has crashed alone before. */
export type Admission = 'run' | 'isolate' | 'try' | 'renew' | 'park';

export interface Arrival {
  /** How often the broker has counted it as coming back. */
  returns: number;
  /**
   * How many returns the message may have caused: the broker's count, less the returns for which this process saw the
   * message only wait. It includes the consumer timeouts during its runs, which the broker does not count.
   */
  blame: number;
  /** Why it came back last, if this process saw that. */
  lastReturn: 'waited' | 'requeued' | undefined;
  /** Whether an earlier suspect of this consumer is unsettled now, or has been settled. */
  earlierSuspect: 'unsettled' | 'settled' | undefined;
  /** Whether it still has its first routing key, by which a dead-letter exchange would route it. */
  hasOwnKey: boolean;
}

/**
 * Decides when to hold a message, give it back or renew it. A quorum queue counts a message that is given back as it
 * counts a crash, and drops it at its limit. So a message that only waits is renewed before its count gets high.
 */
export class ReturnPolicy {
  constructor(private readonly queue: QueueTraits) {}

  /** Whether the route wants its queue's order, or to be its only consumer. */
  get asksForOrder(): boolean {
    const { handlers, options } = this.queue.plan;
    return (
      handlers.some((one) => one.options.orderBy) ||
      options.exclusive === true ||
      isSingleActive(this.queue.arguments)
    );
  }

  /** A classic queue keeps the order of a serial route by itself. A quorum queue needs the route's help. */
  get ordered(): boolean {
    return this.asksForOrder || (this.queue.plan.options.concurrency === 1 && this.queue.type === 'quorum');
  }

  /** Whether a message that is on trial, but can leave no mark, is parked by its count. */
  isSpent(received: Received): boolean {
    return this.returnsOf(received) >= this.maxDeliveries + GRACE;
  }

  /** Whether one more return would reach `maxDeliveries`. */
  isNearLimit(received: Received): boolean {
    return this.returnsOf(received) >= Math.max(1, this.maxDeliveries - 1);
  }

  /** The count from which a message runs alone. */
  get suspectFrom(): number {
    return Math.max(1, Math.min(SUSPECT_FROM, mostOf(this.lowestLimit) - 1));
  }

  returnsOf({ redelivered, properties }: Received): number {
    return redelivered && this.queue.type === 'quorum'
      ? deliveryCountIn(properties.headers, this.queue.release)
      : 0;
  }

  onArrival({ returns, blame, lastReturn, earlierSuspect, hasOwnKey }: Arrival): Admission {
    if (lastReturn === 'waited') return returns >= this.renewFrom ? 'renew' : 'run';
    // A queue with a limit and a dead-letter exchange of its own is meant to take its poison messages there.
    const leftToBroker =
      hasOwnKey && this.ownLimit !== undefined && 'x-dead-letter-exchange' in this.queue.arguments;
    if (
      !lastReturn &&
      earlierSuspect === 'unsettled' &&
      returns >= Math.max(this.renewFrom, mostOf(this.lowestLimit))
    )
      return 'renew';
    if (!leftToBroker && returns >= Math.max(1, this.dropLimit)) return 'park';
    if (lastReturn) return blame >= this.maxDeliveries ? 'park' : 'run';
    if (blame < this.suspectFrom) return 'run';
    if (this.renewFrom > this.maxDeliveries) return blame + 1 >= this.maxDeliveries ? 'try' : 'isolate';
    return blame >= this.maxDeliveries + (earlierSuspect ? GRACE : 0) ? 'park' : 'isolate';
  }

  /** Whether a consumer that is no longer wanted keeps its messages for now, and how it ends if not. */
  onLeaving(
    session: { running: number; waiting: readonly Received[] },
    forGood: boolean,
  ): Departure | 'hold' {
    const { type, autoDelete, complete, arguments: args, plan } = this.queue;
    // Such a queue ends without a consumer. A stream would give a new consumer the finished messages again.
    if (!forGood && (autoDelete || 'x-expires' in args || type === 'stream')) return 'hold';
    if (!this.ordered) return 'cancel';
    if (session.running > 0 || (!forGood && this.wouldLosePlace(session.waiting))) return 'hold';
    const mayHandOver = !complete || isSingleActive(args) || plan.options.exclusive;
    return mayHandOver && this.lowestLimit > 1 ? 'close' : 'cancel';
  }

  /** A quorum queue lines up returned messages by when they came back, so an ordered route gives each back only once. */
  wouldLosePlace(waiting: readonly Received[]): boolean {
    if (!this.ordered || this.queue.type !== 'quorum') return false;
    const goesToEnd =
      this.asksForOrder && this.dropLimit === Infinity && this.queue.release.unlimitedQueueReturnsToEnd;
    return waiting.some(({ redelivered }) => redelivered || goesToEnd || this.lowestLimit <= 1);
  }

  countsGivingBack(departure: Departure | undefined): boolean {
    return (
      this.queue.type === 'quorum' && (departure !== 'cancel' || this.queue.release.countsNackAsDelivery)
    );
  }

  mustRenewToGiveBack(received: Received, departure: Departure | undefined): boolean {
    const returns = this.returnsOf(received);
    // While the consumer is not cancelled, a copy with no count comes straight back to it.
    if (!this.countsGivingBack(departure) || (returns === 0 && departure !== 'cancel')) return false;
    return returns === 0 ? this.lowestLimit <= 1 : returns + 1 >= this.renewFrom;
  }

  /** Whether the broker may drop a message with this count if it comes back again. */
  isNearDrop(returns: number): boolean {
    return returns >= this.dropLimit;
  }

  /** A policy's limit cannot be seen, so a renewal comes early. It costs a message its place, so under order it comes late. */
  private get renewFrom(): number {
    if (!this.ordered) return this.suspectFrom;
    return mostOf(
      this.ownLimit === undefined && this.dropLimit < Infinity ? this.lowestLimit : this.dropLimit,
    );
  }

  private get lowestLimit(): number {
    return Math.min(this.maxDeliveries, this.dropLimit);
  }

  private get maxDeliveries(): number {
    return this.queue.plan.options.maxDeliveries ?? DEFAULT_MAX_DELIVERIES;
  }

  /** The last count at which the broker surely keeps a message. */
  private get dropLimit(): number {
    return this.ownLimit ?? this.queue.release.defaultDeliveryLimit - SPARE_RETURNS;
  }

  private get ownLimit(): number | undefined {
    const limit = this.queue.arguments['x-delivery-limit'];
    if (typeof limit !== 'number') return undefined;
    return limit < 0 ? Infinity : limit;
  }
}

export function isSingleActive(args: FieldTable): boolean {
  return args['x-single-active-consumer'] === true;
}

/** Leaves the last three tenths of the deliveries to a message that runs. */
function mostOf(limit: number): number {
  return Math.max(1, Math.min(limit - 1, Math.ceil(limit * 0.7 - 0.5)));
}
