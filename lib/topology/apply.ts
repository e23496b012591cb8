import type { Channel } from '../client/channel.js';
import type { Connection } from '../client/connection.js';
import { ChannelError, hasReplyCode } from '../client/errors.js';
import { printable, quote } from '../common/text.js';
import { reasonOf } from '../common/thrown.js';
import { ReplyCode } from '../protocol/frames.js';
import { assertSupported } from './releases.js';
import {
  TopologyError,
  type BindingDeclaration,
  type ExchangeDeclaration,
  type QueueDeclaration,
  type Topology,
  type TopologyStep,
} from './topology.js';

export interface ApplyOptions {
  checkOnly?: boolean;
  steps?: readonly TopologyStep[];
  /** Takes each failure and lets the rest go on. Without it, the first failure is thrown. */
  onFailure?: (error: TopologyError) => void;
}

/** Applies a topology in order: what is listed, the custom steps, and then what is only implied. */
export async function applyTopology(
  connection: Connection,
  topology: Topology,
  options: ApplyOptions = {},
): Promise<void> {
  const applier = new Applier(connection, options);
  try {
    await applier.apply(topology);
  } finally {
    await applier.close();
  }
}

class Applier {
  private current: Channel | undefined;

  constructor(
    private readonly connection: Connection,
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
    return this.ensure(`queue ${quote(queue.name)}`, queue.implied, (channel, passive) => {
      if (passive) return channel.declareQueue(queue.name, { passive });
      assertSupported(queue, this.connection.serverProperties);
      return channel.declareQueue(queue.name, queue);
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
    implied: boolean,
    declare: (channel: Channel, passive: boolean) => Promise<unknown>,
  ): Promise<void> {
    const { checkOnly } = this.options;
    return this.attempt(what, async () => {
      if (implied || checkOnly) {
        try {
          return void (await declare(await this.channel(), true));
        } catch (error) {
          // A user who may not configure it may still be allowed to use it.
          if (hasReplyCode(error, ReplyCode.accessRefused)) return;
          if (!hasReplyCode(error, ReplyCode.notFound)) throw error;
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
      // RabbitMQ refuses some declarations by closing the whole connection.
      const replyCode = (cause as { replyCode?: number } | undefined)?.replyCode ?? 0;
      if (!this.connection.isOpen && replyCode < 500) throw (await this.connection.closed) ?? cause;
      const error = cause instanceof TopologyError ? cause : explain(what, cause);
      if (!this.options.onFailure) throw error;
      this.options.onFailure(error);
    }
  }

  private async channel(): Promise<Channel> {
    return this.current?.isOpen ? this.current : (this.current = await this.connection.openChannel());
  }
}

function explain(what: string, cause: unknown): TopologyError {
  const conflict =
    cause instanceof ChannelError && /inequivalent arg '([^']+)'.*?: (received .*)$/s.exec(cause.replyText);
  if (!conflict)
    return new TopologyError('TOPOLOGY_FAILED', `Cannot set up ${what}: ${reasonOf(cause)}`, { cause });
  return new TopologyError(
    'TOPOLOGY_CONFLICT',
    `${what[0]!.toUpperCase()}${what.slice(1)} conflicts with what is on the broker in ${quote(conflict[1]!)}: ${printable(conflict[2]!)}. ` +
      'Make topology match it, leave it out of topology to use it as it is, or delete it on the broker.',
    { cause },
  );
}
