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
  partitions(): readonly number[];
  describe(): Pick<AnnouncedQueue, 'state' | 'reason' | 'takesShare' | 'retryWaits' | 'figures'>;
  onPause(): void;
  /** An operator has resumed the queue, whoever had paused it. */
  onResume(): void;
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
      const partitionCount = plan.options.partitions;
      return {
        queue,
        ...member.describe(),
        ...(plan.temporary && { temporary: true }),
        ...(partitionCount && { partitionCount, partitions: [...member.partitions()] }),
      };
    };
    const onResume = (resumed: string): void => {
      if (resumed === queue) member.onResume();
    };
    this.endings = [fleet.add(describe), fleet.pauses.watch(queue, onPause), fleet.on('resume', onResume)];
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
    if (plan.options.rateLimit?.shared && !fleet.isMember) {
      throw new ConfigError(
        `The rateLimit of ${quote(plan.name)} is shared, but this instance does not announce itself, so it cannot know its part. ` +
          'Let it announce, or remove shared.',
      );
    }
    this.shareLimit();
    if (!fleet.isMember || this.lookedOn === connection) return;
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
    // An instance that may no longer announce keeps the part that it had.
    if (!rateLimit?.shared || this.fleet.refused) return;
    if (partitions) return flow.setShare(Math.max(1, this.member.partitions().length) / partitions);
    // Only one instance at a time gets the messages of such a queue.
    const alone = isSingleActive(source.arguments) || (exclusive && source.type === 'classic');
    flow.setShare(alone ? 1 : 1 / (this.fleet.sharersOf(this.queue).size + 1));
  }
}
