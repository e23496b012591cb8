import type { ConsumeOptions } from '../../client/channel-options.js';
import { refuse } from '../../client/check-options.js';
import type { Connection } from '../../client/connection.js';
import type { Log } from '../../common/log.js';
import { quote } from '../../common/text.js';
import type { FieldTable } from '../../protocol/field.js';
import { rebindDueExchange } from '../../publishing/due-exchange.js';
import { releaseOf, UNKNOWN_RELEASE } from '../../rabbitmq/release.js';
import { isUsedAsItIs } from '../../topology/declarations.js';
import type { TopologyKeeper } from '../../topology/keeper.js';
import {
  describeByType,
  describeQueue,
  probeQueueType,
  type QueueDescription,
} from '../../topology/probe.js';
import type { Naming, QueueDeclaration, QueueType } from '../../topology/topology.js';
import { consumerTimeoutOf, inPlaceProblem, needsOf, type QueuePlan } from '../plan.js';
import { QueueBindings } from './queue-bindings.js';
import { isSingleActive, type QueueTraits } from './return-policy.js';
import { StreamPosition } from './stream-position.js';
import { TemporaryQueue } from './temporary-queue.js';

/** The queue that a subscription reads: it sees that the queue is there, and finds out how it was declared. */
export class ConsumedQueue implements QueueTraits {
  readonly position: StreamPosition;
  readonly bindings: QueueBindings;
  readonly declared: QueueDeclaration | undefined;
  // Until the broker has been asked, these four say what the configuration says.
  type: QueueType;
  arguments: FieldTable;
  autoDelete: boolean;
  complete: boolean;
  release = UNKNOWN_RELEASE;
  private readonly temporary: TemporaryQueue | undefined;
  private readonly configured: QueueDescription;
  private describedOn: Connection | undefined;
  /** The subscription was added after the topology was applied, so its queue has yet to be declared. */
  private missing: boolean;

  constructor(
    readonly plan: QueuePlan,
    private readonly keeper: TopologyKeeper,
    private readonly naming: Naming,
    private readonly log: Log,
  ) {
    this.temporary = plan.temporary ? new TemporaryQueue(plan, keeper, naming) : undefined;
    this.declared = plan.temporary ? undefined : keeper.topology.queue(plan.queue);
    this.configured = asConfigured(plan, this.declared);
    this.type = this.configured.type;
    this.arguments = this.configured.arguments;
    this.autoDelete = this.configured.autoDelete;
    this.complete = this.configured.complete;
    this.position = new StreamPosition(plan.queue, plan.options.offset ?? 'next', log);
    this.bindings = new QueueBindings(plan, keeper, naming);
    this.missing = keeper.inUse;
  }

  /** Its name on the broker now. */
  get name(): string {
    return this.temporary?.name ?? this.plan.queue;
  }

  /** What the names of its retry queues start with. */
  get retryBase(): string {
    return this.temporary?.retryBase ?? this.plan.queue;
  }

  get isDescribed(): boolean {
    return this.describedOn !== undefined;
  }

  async declare(connection: Connection): Promise<void> {
    const { queue, temporary } = this.plan;
    const exchanges = needsOf(this.plan).exchanges.map((name) => this.naming(name, 'exchange'));
    await this.keeper.applyFor(connection, temporary ? undefined : queue, exchanges);
    this.missing = false;
  }

  /** Says what to consume, and how. `mustRedeclare` means that the queue may have been deleted or replaced. */
  async prepare(
    connection: Connection,
    mustRedeclare: boolean,
  ): Promise<{ queue: string; options: ConsumeOptions }> {
    const { exclusive, consumerArguments } = this.plan.options;
    if (mustRedeclare || this.missing) await this.declare(connection);
    if (mustRedeclare || this.describedOn !== connection) await this.meet(connection, mustRedeclare);
    refuse(
      `Invalid route on queue ${quote(this.name)}`,
      [inPlaceProblem(this.plan, consumerTimeoutOf(this.plan, this.arguments)) ?? []].flat(),
    );
    if (exclusive && this.type === 'quorum') this.warnNotExclusive();
    const offset = this.type === 'stream' && { 'x-stream-offset': await this.position.resume(connection) };
    return { queue: this.name, options: { exclusive, arguments: { ...consumerArguments, ...offset } } };
  }

  async dispose(): Promise<void> {
    await this.temporary?.delete();
  }

  private async meet(connection: Connection, mayBeNew: boolean): Promise<void> {
    const { temporary, keeper } = this;
    this.release = releaseOf(connection);
    await temporary?.declare(connection);
    Object.assign(this, await this.describe(connection));
    await this.bindings.learnExchangeTypes(connection);
    const hasRetries = !temporary && this.type !== 'stream';
    if (hasRetries && (keeper.mayDeclare || mayBeNew)) await rebindDueExchange(connection, this.name);
    this.describedOn = connection;
  }

  private async describe(connection: Connection): Promise<QueueDescription> {
    const { configured, keeper, name, declared } = this;
    if ('x-queue-type' in configured.arguments) return configured;
    const guess = { ...declared?.arguments, 'x-queue-type': declared?.type ?? 'classic' };
    if (keeper.mayDeclare) return describeQueue(connection, name, guess);
    const type = await probeQueueType(connection, name);
    return configured.complete ? { ...configured, type } : describeByType(type);
  }

  private warnNotExclusive(): void {
    if (isSingleActive(this.arguments)) return;
    this.log.warnOnce(
      `exclusive ${this.name}`,
      `${quote(this.name)} is a quorum queue, which ignores exclusive: other instances consume it too. ` +
        'For one consumer at a time, declare it with singleActiveConsumer: true.',
    );
  }
}

function asConfigured(
  { temporary, options }: QueuePlan,
  declared: QueueDeclaration | undefined,
): QueueDescription {
  const implied = temporary ? 'classic' : options.offset !== undefined && 'stream';
  if (implied)
    return { type: implied, arguments: { 'x-queue-type': implied }, autoDelete: false, complete: true };
  if (!declared || isUsedAsItIs(declared)) return describeByType('classic');
  return {
    type: declared.type,
    arguments: declared.arguments,
    autoDelete: declared.autoDelete,
    complete: true,
  };
}
