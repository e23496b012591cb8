import type { Connection } from '../client/connection.js';
import { quote } from '../common/text.js';
import type { AnnouncedQueue } from '../instances/announcement.js';
import type { Fleet } from '../instances/fleet.js';
import { ConfigError } from '../protocol/errors.js';
import type { ConsumedQueue } from './consumer/consumed-queue.js';
import { isSingleActive } from './consumer/return-policy.js';
import type { FlowControl } from './flow/flow-control.js';
import type { QueuePlan } from './plan.js';

export interface Member {
  readonly source: ConsumedQueue;
  readonly flow: FlowControl;
  describe(): Pick<AnnouncedQueue, 'state' | 'takesShare'> & { partitions: readonly number[] };
  onPause(): void;
}

export function needsFleet({ options }: QueuePlan): boolean {
  return Boolean(options.partitions ?? options.rateLimit?.shared);
}

/** One subscription's place among the instances: what it announces, its pause for all, and its part of a shared limit. */
export class Membership {
  pausedEverywhere = false;
  private readonly queue: string;
  private endings: (() => void)[] = [];
  private lookedOn: Connection | undefined;

  constructor(
    private readonly fleet: Fleet,
    private readonly member: Member,
  ) {
    this.queue = member.source.plan.queue;
  }

  begin(): void {
    const { fleet, queue, member } = this;
    const { plan } = member.source;
    if (needsFleet(plan)) fleet.start();
    const onPause = (paused: boolean): void => {
      this.pausedEverywhere = paused;
      member.onPause();
    };
    const describe = (): AnnouncedQueue => {
      const { state, takesShare, partitions } = member.describe();
      const partitionCount = plan.options.partitions;
      return {
        queue,
        state,
        takesShare,
        ...(partitionCount && { partitionCount, partitions: [...partitions] }),
      };
    };
    this.endings = [fleet.add(describe), fleet.pauses.watch(queue, onPause)];
    if (plan.options.rateLimit?.shared) this.endings.push(fleet.on('change', () => this.shareLimit()));
  }

  end(): void {
    for (const end of this.endings.splice(0)) end();
  }

  /** To be called before each consumer, so that an instance that starts during a pause takes no message. */
  async check(connection: Connection): Promise<void> {
    const { fleet, queue } = this;
    const { plan } = this.member.source;
    if (needsFleet(plan)) await fleet.joined;
    if (plan.options.rateLimit?.shared && (!fleet.announcing || fleet.refused)) {
      throw new ConfigError(
        `The rateLimit of ${quote(plan.name)} is shared, but this instance does not announce itself, so it cannot know its part. ` +
          'Let it announce, or remove shared.',
      );
    }
    this.shareLimit();
    if (!fleet.announcing || fleet.refused || this.lookedOn === connection) return;
    await fleet.pauses.look(connection, queue);
    this.lookedOn = connection;
  }

  /** To be called when what the subscription announces may have changed. */
  changed(): void {
    this.fleet.changed();
    this.shareLimit();
  }

  setPaused(paused: boolean): Promise<void> {
    return this.fleet.setPaused(this.queue, paused);
  }

  private shareLimit(): void {
    const { source, flow } = this.member;
    const { rateLimit, partitions, exclusive } = source.plan.options;
    if (!rateLimit?.shared) return;
    if (partitions) return flow.setShare(Math.max(1, this.member.describe().partitions.length) / partitions);
    // Only one instance at a time gets the messages of such a queue.
    const alone = isSingleActive(source.arguments) || (exclusive && source.type === 'classic');
    flow.setShare(alone ? 1 : 1 / (this.fleet.sharersOf(this.queue).size + 1));
  }
}
