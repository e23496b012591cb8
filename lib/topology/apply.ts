import type { Channel } from '../client/channel.js';
import type { Connection } from '../client/connection.js';
import { hasReplyCode } from '../client/errors.js';
import { printable, quote } from '../common/text.js';
import { reasonOf } from '../common/thrown.js';
import { ReplyCode } from '../protocol/frames.js';
import { assertSupported } from '../rabbitmq/queue-options.js';
import type { FieldTable } from '../protocol/field.js';
import { HAND_OVER_ARGUMENTS } from '../rabbitmq/quorum-queue.js';
import { conflictIn, isUnavailableQueue, refusedByClosing } from '../rabbitmq/replies.js';
import { isUsedAsItIs } from './declarations.js';
import { probeQueueType } from './probe.js';
import {
  TopologyError,
  type BindingDeclaration,
  type ExchangeDeclaration,
  type QueueDeclaration,
  type QueueType,
  type Topology,
  type TopologyStep,
} from './topology.js';

export interface ApplyOptions {
  checkOnly?: boolean;
  steps?: readonly TopologyStep[];
  /** Takes each failure and lets the rest go on. Without it, the first failure is thrown. */
  onFailure?: (error: TopologyError) => void;
  /** Called when the broker has refused something by closing the whole connection. */
  onFatal?: () => void;
  /** For the queues that name no type. */
  queueType?: QueueType | undefined;
  /** Called for a queue that exists with another type than `queueType`. */
  onOtherType?: (queue: string, type: QueueType) => void;
}

/** Applies a topology in order: what is listed, the custom steps, and then what is only implied. */
export async function applyTopology(
  connect: () => Promise<Connection>,
  topology: Topology,
  options: ApplyOptions = {},
): Promise<void> {
  const applier = new Applier(connect, options);
  try {
    await applier.apply(topology);
  } finally {
    await applier.close();
  }
}

class Applier {
  private connection: Connection | undefined;
  private current: Channel | undefined;

  constructor(
    private readonly connect: () => Promise<Connection>,
    private readonly options: ApplyOptions,
  ) {}

  async apply({ exchanges, queues, bindings }: Topology): Promise<void> {
    const implied = new Set([
      ...exchanges.filter((one) => one.implied).map(({ name }) => `exchange ${name}`),
      ...queues.filter((one) => one.implied).map(({ name }) => `queue ${name}`),
    ]);
    const isImplied = ({ source, type, destination }: BindingDeclaration): boolean =>
      implied.has(`exchange ${source}`) || implied.has(`${type} ${destination}`);
    // A step may create what is only implied, with options of its own.
    for (const late of [false, true]) {
      for (const one of exchanges) if (one.implied === late) await this.exchange(one);
      for (const one of queues) if (one.implied === late) await this.queue(one);
      if (this.options.checkOnly) continue;
      for (const one of bindings) if (isImplied(one) === late) await this.binding(one);
      if (!late) await this.steps();
    }
  }

  async close(): Promise<void> {
    await this.current?.close();
  }

  private exchange({ name, type, implied, ...options }: ExchangeDeclaration): Promise<void> {
    return this.ensure(`exchange ${quote(name)}`, implied, (channel, passive) =>
      channel.declareExchange(name, type, passive ? { passive } : options),
    );
  }

  private queue(queue: QueueDeclaration): Promise<void> {
    const { name } = queue;
    const { queueType, onOtherType } = this.options;
    const untyped = queue.arguments['x-queue-type'] === undefined;
    const declareAs = async (type: QueueType | undefined, args = queue.arguments): Promise<void> => {
      const channel = await this.channel();
      assertSupported(queue.requires, channel.connection);
      try {
        await channel.declareQueue(name, { ...queue, arguments: { 'x-queue-type': type, ...args } });
      } catch (error) {
        const added = addedForPartitions(error, args);
        if (!added) throw error;
        await declareAs(type, { ...args, ...added });
      }
    };
    const typeOnBroker = async (): Promise<QueueType> => {
      // The probe needs a channel of its own, and a quota may leave only one.
      if (this.connection!.gate?.isFull) await this.close();
      const type = await probeQueueType(this.connection!, name);
      if (queueType && type !== queueType) onOtherType?.(name, type);
      return type;
    };
    return this.ensure(`queue ${quote(name)}`, isUsedAsItIs(queue), async (channel, passive) => {
      if (passive) {
        await channel.declareQueue(name, { passive });
        if (untyped && queueType) await typeOnBroker();
        return;
      }
      try {
        await declareAs(queueType);
      } catch (error) {
        if (!untyped || conflictIn(error)?.argument !== 'x-queue-type') throw error;
        await declareAs(await typeOnBroker());
      }
    });
  }

  private binding({
    type,
    source,
    destination,
    routingKey,
    arguments: args,
  }: BindingDeclaration): Promise<void> {
    return this.attempt(`the binding from ${quote(source)} to ${quote(destination)}`, async () => {
      const channel = await this.channel();
      await channel[type === 'queue' ? 'bindQueue' : 'bindExchange'](destination, source, routingKey, args);
    });
  }

  private async steps(): Promise<void> {
    const results: unknown[] = [];
    for (const [index, step] of (this.options.steps ?? []).entries()) {
      await this.attempt(`topology step ${index + 1}`, async () => {
        if (results.length === index) results.push(await step(await this.channel(), [...results]));
      });
    }
  }

  private ensure(
    what: string,
    usedAsItIs: boolean,
    declare: (channel: Channel, passive: boolean) => Promise<unknown>,
  ): Promise<void> {
    const { checkOnly } = this.options;
    return this.attempt(what, async () => {
      if (usedAsItIs || checkOnly) {
        try {
          return void (await declare(await this.channel(), true));
        } catch (error) {
          // A user who may not configure it may still be allowed to use it.
          if (hasReplyCode(error, ReplyCode.accessRefused)) return;
          if (!hasReplyCode(error, ReplyCode.notFound) || isUnavailableQueue(error)) throw error;
        }
      }
      if (checkOnly) {
        throw new TopologyError(
          'TOPOLOGY_MISSING',
          `The ${what} does not exist. Create it, or set topology.mode to 'declare'.`,
        );
      }
      await declare(await this.channel(), false);
    });
  }

  private async attempt(what: string, work: () => Promise<void>): Promise<void> {
    try {
      await work();
    } catch (cause) {
      const { connection } = this;
      const fatal = refusedByClosing(cause);
      if (!connection?.isOpen && !fatal) throw (await connection?.closed) ?? cause;
      if (fatal) this.options.onFatal?.();
      const error = cause instanceof TopologyError ? cause : explain(what, cause);
      if (!this.options.onFailure) throw error;
      this.options.onFailure(error);
      // With no new connection to go on with, every later declaration would be blamed for this one.
      if (fatal && !(await this.connect()).isOpen) throw cause;
    }
  }

  private async channel(): Promise<Channel> {
    if (this.current?.isOpen) return this.current;
    this.connection = await this.connect();
    this.current = await this.connection.openChannel();
    return this.current;
  }
}

function explain(what: string, cause: unknown): TopologyError {
  const conflict = conflictIn(cause);
  if (!conflict)
    return new TopologyError('TOPOLOGY_FAILED', `Cannot set up ${what}: ${reasonOf(cause)}`, { cause });
  return new TopologyError(
    'TOPOLOGY_CONFLICT',
    `${what[0]!.toUpperCase()}${what.slice(1)} conflicts with what is on the broker in ${quote(conflict.argument)}: ${printable(conflict.difference)}. ` +
      'Make topology match it, leave it out of topology to use it as it is, or delete it on the broker.',
    { cause },
  );
}

/** An app with `partitions` adds arguments to its queue. Other apps may list that queue without them. */
function addedForPartitions(refusal: unknown, listed: FieldTable): FieldTable | undefined {
  const { argument, current } = conflictIn(refusal) ?? {};
  if (argument === undefined || argument in listed || listed['x-single-active-consumer'] !== true)
    return undefined;
  const added = HAND_OVER_ARGUMENTS[argument];
  return added !== undefined && current === added ? { [argument]: added } : undefined;
}
