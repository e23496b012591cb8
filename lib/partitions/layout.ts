import type { Connection } from '../client/connection.js';
import { hasReplyCode } from '../client/errors.js';
import { refusalOf, withChannel } from '../client/with-channel.js';
import type { Log } from '../common/log.js';
import { quote } from '../common/text.js';
import { reasonOf } from '../common/thrown.js';
import type { ConsumedQueue } from '../consuming/consumer/consumed-queue.js';
import { isSingleActive, type QueueTraits } from '../consuming/consumer/return-policy.js';
import { partitionName } from '../pipeline/stored-format.js';
import type { ReconnectOptions } from '../pool/reconnecting-connection.js';
import { AmqpError, ConfigError } from '../protocol/errors.js';
import type { FieldTable } from '../protocol/field.js';
import { ReplyCode } from '../protocol/frames.js';
import { HAND_OVER_ARGUMENTS, NO_DELIVERY_LIMIT, singleActiveArguments } from '../rabbitmq/quorum-queue.js';
import { conflictIn, isMissingQueue, isUnavailableQueue } from '../rabbitmq/replies.js';
import { ZeroCheck } from '../topology/zero-check.js';

const GUIDE = 'The steps are in the recipe "Add partitions, or change their number".';

/** These act on messages that wait in the route's queue, and the router leaves none there. */
const UNUSED_LIMITS = ['x-message-ttl', 'x-max-length', 'x-max-length-bytes'];

/** A partition never drops a message for coming back or for being one too many, so nothing in it needs a renewal. */
function partitionArguments(type: string): FieldTable {
  return {
    'x-queue-type': type,
    'x-overflow': 'reject-publish',
    ...singleActiveArguments(type),
  };
}

/** Partitions have the type of their route's queue, which is known once that has been described. */
export function partitionTraits(source: ConsumedQueue): QueueTraits {
  return {
    plan: source.plan,
    autoDelete: false,
    complete: true,
    get type() {
      return source.type;
    },
    get release() {
      return source.release;
    },
    get arguments() {
      return partitionArguments(source.type);
    },
  };
}

/** The queues of a route with `partitions`. */
export class Layout {
  readonly count: number;

  constructor(
    private readonly source: ConsumedQueue,
    private readonly log: Log,
    private readonly dial: ReconnectOptions['dial'],
  ) {
    this.count = source.plan.options.partitions!;
  }

  /** What the route's queue does to the messages that routers give back, unless it keeps them in their order. */
  get harmOfGivingBack(): string | undefined {
    const { type, arguments: args, release } = this.source;
    const limit = Number(args['x-delivery-limit'] ?? release.defaultDeliveryLimit);
    if (type !== 'quorum') return undefined;
    if (limit >= 0 && limit < NO_DELIVERY_LIMIT)
      return 'at its delivery limit it drops the messages that routers have given back, as each restart during an alarm does';
    const isUnlimited = limit < 0 || limit === Infinity;
    return isUnlimited && release.unlimitedQueueReturnsToEnd
      ? 'it puts the messages that a router gives back behind later ones'
      : undefined;
  }

  nameOf(partition: number): string {
    return partitionName(this.source.name, partition);
  }

  /**
   * Declares the partitions. Throws `ConfigError` if what exists could not keep the order. `countsOfOthers` are the
   * numbers of partitions that other instances run with: a paused instance has no consumer, but will go on with its number.
   */
  async establish(connection: Connection, countsOfOthers: readonly number[]): Promise<void> {
    this.assertSingleActive();
    this.warnOfUnusedLimits();
    this.warnOfHandOver();
    const { existing, inUse } = await this.survey(connection);
    const count = (existing.at(-1) ?? -1) + 1;
    const isTaken = async (): Promise<boolean> =>
      inUse ||
      countsOfOthers.includes(count) ||
      (await this.lastFilledOf(connection, existing)) !== undefined;
    if (count !== this.count && (await isTaken())) {
      throw new ConfigError(
        `${quote(this.source.name)} has ${count} partitions that hold messages or are in use, and this app asks for ${this.count}, which would ` +
          `move keys between them. Go back to ${count}, pause ${quote(routerName(this.source.name))}, let the partitions empty, and stop every ` +
          `instance before you start one with the new number. ${GUIDE}`,
      );
    }
    // From the top down, so that what is left after a crash still has no gap.
    for (let extra = count - 1; extra >= this.count; extra--)
      await withChannel(connection, (channel) => channel.deleteQueue(this.nameOf(extra)));
    for (let partition = 0; partition < this.count; partition++)
      if (!existing.includes(partition)) await this.declare(connection, partition);
  }

  /** Throws while a message waits in any partition, also in one beyond this app's number. */
  async assertEmpty(connection: Connection): Promise<void> {
    const { existing } = await this.survey(connection);
    const partition = await this.lastFilledOf(connection, existing);
    if (partition === undefined) return;
    const advice =
      partition < this.count
        ? 'The router waits until the partitions are empty.'
        : 'This app does not read that partition. Stop it, and run an instance with the higher number until the partitions are empty.';
    throw new ConfigError(
      `${quote(this.nameOf(partition))} may hold messages that were routed by another number of partitions. ${advice}`,
    );
  }

  /** A partition that exists is used as it is. */
  async declare(connection: Connection, partition: number): Promise<void> {
    const options = { arguments: partitionArguments(this.source.type) };
    const refusal = await refusalOf(connection, (channel) =>
      channel.declareQueue(this.nameOf(partition), options),
    );
    if (refusal && !conflictIn(refusal)) throw refusal;
  }

  private assertSingleActive(): void {
    const { name, type, complete, arguments: args } = this.source;
    if (type !== 'stream' && isSingleActive(args) && complete) return;
    if (type !== 'stream' && !complete) {
      const doubt = `This app cannot find out whether ${quote(name)} has a single active consumer. Without one, its partitions keep no order.`;
      return this.log.warnOnce(
        `single active ${name}`,
        `${doubt} List the queue in topology with singleActiveConsumer: true.`,
      );
    }
    throw new ConfigError(
      `${quote(name)} exists without a single active consumer, which partitions needs, and RabbitMQ cannot add that to a queue. ` +
        `Stop its publishers, let it empty or move its messages to another queue, delete it, and let this app declare it. Other apps that list it need singleActiveConsumer: true. ${GUIDE}`,
    );
  }

  private warnOfUnusedLimits(): void {
    const { name, arguments: args } = this.source;
    const limits = UNUSED_LIMITS.filter((limit) => limit in args);
    if (limits.length === 0) return;
    this.log.warnOnce(
      `limits ${name}`,
      `${quote(name)} has ${limits.join(' and ')}, but its messages wait in its partitions, which have no such limit.`,
    );
  }

  private warnOfHandOver(): void {
    const { name, type, complete, release, arguments: args } = this.source;
    if (type !== 'quorum' || !complete) return;
    const harms = [
      this.harmOfGivingBack,
      release.waitsForDeadNode &&
        !('x-consumer-disconnected-timeout' in args) &&
        "every key waits a minute when the router's node dies",
    ].filter(Boolean);
    if (harms.length === 0) return;
    this.log.warnOnce(
      `hand-over ${name}`,
      `${quote(name)} lacks arguments that partitions needs: ${harms.join(', and ')}. ` +
        `Unless a policy sets the same, declare it again with the arguments ${JSON.stringify(HAND_OVER_ARGUMENTS)}. ${GUIDE}`,
    );
  }

  /** Rejects if a partition does not answer, since a quorum queue without a leader counts as empty. */
  private async lastFilledOf(
    connection: Connection,
    partitions: readonly number[],
  ): Promise<number | undefined> {
    const zeroCheck = new ZeroCheck(this.dial);
    try {
      for (const partition of partitions.toReversed()) {
        if (await this.isFilled(connection, this.nameOf(partition), zeroCheck)) return partition;
      }
      return undefined;
    } finally {
      await zeroCheck.close();
    }
  }

  private async isFilled(connection: Connection, queue: string, zeroCheck: ZeroCheck): Promise<boolean> {
    try {
      const { messageCount } = await withChannel(connection, (channel) =>
        channel.declareQueue(queue, { passive: true }),
      );
      return messageCount > 0 || (await zeroCheck.recount(connection, queue)) > 0;
    } catch (cause) {
      // A login that may not look at the partitions relies on whoever has declared them.
      if (hasReplyCode(cause, ReplyCode.accessRefused)) return false;
      const why = `Cannot find out whether the partition ${quote(queue)} is empty: ${reasonOf(cause)}`;
      throw new AmqpError('QUEUE_UNAVAILABLE', why, { cause });
    }
  }

  /** Which partitions exist, and whether any is in use. Someone may have deleted one in the middle. */
  private async survey(connection: Connection): Promise<{ existing: number[]; inUse: boolean }> {
    const existing: number[] = [];
    let inUse = false;
    for (let partition = 0; ; partition++) {
      const refusal = await refusalOf(connection, async (channel) => {
        const { messageCount, consumerCount } = await channel.declareQueue(this.nameOf(partition), {
          passive: true,
        });
        inUse ||= messageCount + consumerCount > 0;
      });
      if (isMissingQueue(refusal)) {
        if (partition >= this.count) return { existing, inUse };
        continue;
      }
      // A login that may not look at them relies on whoever has declared them.
      if (refusal && !isUnavailableQueue(refusal))
        return { existing: Array.from({ length: this.count }, (_, number) => number), inUse };
      existing.push(partition);
      inUse ||= refusal !== undefined;
    }
  }
}

/** Pausing this name for all instances stops the router alone, so that the partitions empty. */
export const routerName = (queue: string): string => `${queue}.router`;
