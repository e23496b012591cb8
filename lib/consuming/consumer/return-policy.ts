import type { Delivery as Received } from '../../client/delivery.js';
import type { FieldTable } from '../../protocol/field.js';
import type { Release } from '../../rabbitmq/release.js';
import type { QueueType } from '../../topology/topology.js';
import type { QueuePlan } from '../plan.js';

export const DEFAULT_MAX_DELIVERIES = 10;
/** Of the broker's default delivery limit, this many returns are left for a park that is interrupted. */
const SPARE_RETURNS = 2;
const SUSPECT_FROM = 3;
/** How many more deliveries a message gets for having been behind another suspect. */
export const GRACE = 5;

/** What is known of the queue. */
export interface QueueTraits {
  readonly plan: QueuePlan;
  /** Whether the topology lists it, so that its arguments are known. */
  readonly listed: boolean;
  readonly listedArguments: FieldTable;
  readonly knownType: QueueType | undefined;
  /** Undefined until that has been found out. */
  readonly autoDelete: boolean | undefined;
  readonly release: Release;
}

/**
 * How a consumer ends.
 * - `cancel`: it is cancelled, and what it has not started is nacked. RabbitMQ 4.3 does not count that.
 * - `close`: its channel is closed, so that the next consumer starts only when the messages are back.
 */
export type Departure = 'cancel' | 'close';

/** What is done with a delivery as it arrives. `isolate` runs it with nothing else running. */
export type Admission = 'run' | 'isolate' | 'renew' | 'park';

export interface Arrival {
  /** How often the broker has counted it as coming back. */
  returns: number;
  /** Why it came back last, if this process saw that. */
  lastReturn: 'waited' | 'requeued' | undefined;
  /** How often this process was running it when the broker cancelled the consumer. */
  timeouts: number;
  /** Whether an earlier suspect of this consumer is unsettled now, or has been settled. */
  earlierSuspect: 'unsettled' | 'settled' | undefined;
}

/** The count that a quorum queue holds against its delivery limit. */
export function returnsOf({ redelivered, properties: { headers } }: Received): number {
  const count = redelivered ? headers?.['x-delivery-count'] : undefined;
  return typeof count === 'number' ? count : 0;
}

/**
 * Decides when to hold a message, give it back or renew it.
 *
 * Giving back is not free. A quorum queue counts it as it counts a crash, and drops the message at its limit. A cancel
 * hands over a single active consumer, and deletes an auto-delete queue. So a message that only waits is renewed before
 * its count gets high: a copy goes to the end of the queue. A high count then means that the message was running.
 */
export class ReturnPolicy {
  constructor(private readonly queue: QueueTraits) {}

  /** Whether the route relies on the order of its queue, or on being its only consumer. */
  get ordered(): boolean {
    return this.asksForOrder || (this.serial && this.queue.knownType === 'quorum');
  }

  /** Whether its decisions need the queue's type. */
  get dependsOnType(): boolean {
    return this.serial || this.parkFrom <= 1 || (this.asksForOrder && this.quorumReturnsToEnd);
  }

  /** A quorum queue of RabbitMQ 4.3 can learn that a channel has closed before it takes in that channel's last answers. */
  get closeMayOvertake(): boolean {
    return this.queue.release.closeOvertakesAnswers && (this.queue.knownType ?? 'quorum') === 'quorum';
  }

  /** The count from which a message runs alone. */
  get suspectFrom(): number {
    return Math.max(1, Math.min(SUSPECT_FROM, this.renewFrom - 1));
  }

  onArrival({ returns, lastReturn, timeouts, earlierSuspect }: Arrival): Admission {
    const worn = returns >= this.renewFrom;
    if (lastReturn === 'waited') return worn ? 'renew' : 'run';
    if (timeouts >= this.parkFrom) return 'park';
    if (lastReturn === 'requeued') return returns >= this.parkFrom ? 'park' : 'run';
    if (returns < this.suspectFrom) return 'run';
    if (earlierSuspect === 'unsettled') return worn ? 'renew' : 'isolate';
    const lastChance = earlierSuspect ? Math.min(this.parkFrom + GRACE, this.brokerLimit) : this.parkFrom;
    return returns >= lastChance ? 'park' : 'isolate';
  }

  /** Whether a consumer that is no longer wanted keeps its messages for now, and how it ends if not. */
  onLeaving(
    { running, waiting }: { running: number; waiting: readonly Received[] },
    forGood: boolean,
  ): Departure | 'hold' {
    const { listed, listedArguments, plan, autoDelete, knownType } = this.queue;
    // A stream has no record of what is done, so a new consumer would get finished messages again.
    if (!forGood && (autoDelete !== false || knownType === 'stream')) return 'hold';
    if (!this.ordered) return 'cancel';
    if (running > 0 || (!forGood && this.wouldLosePlace(waiting))) return 'hold';
    if (this.firstReturnParks) return 'cancel';
    const mayHandOver = !listed || listedArguments['x-single-active-consumer'] === true;
    return mayHandOver || plan.options.exclusive ? 'close' : 'cancel';
  }

  /** Whether giving these back would cost one of them its place in a queue whose order counts. */
  wouldLosePlace(waiting: readonly Received[]): boolean {
    const toEnd = this.asksForOrder && this.queue.knownType === 'quorum' && this.quorumReturnsToEnd;
    return (
      this.ordered &&
      waiting.some(
        (one) => toEnd || this.firstReturnParks || this.mustRenewToGiveBack(returnsOf(one), 'close'),
      )
    );
  }

  mustRenewToGiveBack(returns: number, departure: Departure | undefined): boolean {
    if (departure === 'cancel' && !this.queue.release.countsNackAsDelivery) return false;
    // While the consumer is not cancelled, a copy with no count comes straight back to it.
    if (returns === 0) return this.firstReturnParks && departure === 'cancel';
    // A renewal costs a message its place, so where order counts it comes as late as it can.
    return returns + 1 >= (this.ordered ? this.renewFrom : this.suspectFrom);
  }

  private get firstReturnParks(): boolean {
    return this.parkFrom <= 1 && this.queue.knownType === 'quorum';
  }

  private get asksForOrder(): boolean {
    const { plan, listedArguments } = this.queue;
    const keyed = plan.handlers.some(({ options }) => options.orderBy);
    return keyed || plan.options.exclusive === true || listedArguments['x-single-active-consumer'] === true;
  }

  /** A classic queue puts each message of a serial route back in its place. A quorum queue needs them all at once. */
  private get serial(): boolean {
    return this.queue.plan.options.concurrency === 1;
  }

  private get quorumReturnsToEnd(): boolean {
    const { release } = this.queue;
    return (
      release.unlimitedQueueReturnsToEnd && (this.listedLimit ?? release.defaultDeliveryLimit) === Infinity
    );
  }

  private get parkFrom(): number {
    return Math.max(
      1,
      Math.min(this.queue.plan.options.maxDeliveries ?? DEFAULT_MAX_DELIVERIES, this.brokerLimit),
    );
  }

  /** It leaves the last three tenths of the deliveries to a message that runs. */
  private get renewFrom(): number {
    const limit = Math.min(this.parkFrom, this.listedLimit ?? Infinity);
    return Math.max(1, limit - Math.max(1, Math.round(limit * 0.3)));
  }

  /** The last count at which the broker still keeps a message. */
  private get brokerLimit(): number {
    const { listedArguments } = this.queue;
    // Then the app has asked for the broker to dead-letter it.
    if (this.listedLimit !== undefined && listedArguments['x-dead-letter-exchange'] !== undefined)
      return Infinity;
    return this.listedLimit ?? this.queue.release.defaultDeliveryLimit - SPARE_RETURNS;
  }

  private get listedLimit(): number | undefined {
    const limit = this.queue.listedArguments['x-delivery-limit'];
    if (typeof limit !== 'number') return undefined;
    return limit < 0 ? Infinity : limit;
  }
}
