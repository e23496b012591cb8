import type { Deadline, EncodedMessage } from './pending-publish.js';
import { PublishChannel, type ChannelHost } from './publish-channel.js';

/** A hosted plan may allow a user ten channels in all, so copies share this many while they are answered. */
const USUAL_CHANNELS = 2;
const STUCK_AFTER = 1000;

interface Lane {
  channel: PublishChannel;
  /** How many copies are under way on it, by destination. */
  pending: Map<string, number>;
  /** The destinations of the copies that have failed since its last answer. One of them may be why it is stuck. */
  failed: Set<string>;
  /** When it last began to work, or had an answer. */
  movedAt: number;
}

/**
 * The channels that carry copies to retry, error and other queues. A quorum queue with no leader makes its whole
 * channel wait, so a channel that gets no answers is left to the destinations that it has.
 */
export class CopyChannels {
  private readonly lanes: Lane[] = [];
  private closed = false;

  constructor(private readonly host: ChannelHost) {
    host.link.on('change', () => {
      for (const { channel } of this.lanes) channel.linkChanged();
    });
  }

  get obstacle(): string | undefined {
    return this.host.link.obstacle;
  }

  get isBlocked(): boolean {
    return this.host.link.connection?.blocked !== undefined;
  }

  /** Copies for one destination keep their order. */
  async publish(copy: EncodedMessage, deadline: Deadline): Promise<void> {
    const destination = copy.exchange || copy.routingKey;
    const lane = this.laneFor(destination);
    const { channel, pending } = lane;
    if (pending.size === 0) lane.movedAt = performance.now();
    pending.set(destination, (pending.get(destination) ?? 0) + 1);
    try {
      await channel.publish(copy, deadline);
      lane.movedAt = performance.now();
      lane.failed.clear();
    } catch (error) {
      if (channel.isOwedAnswer) lane.failed.add(destination);
      throw error;
    } finally {
      const left = pending.get(destination)! - 1;
      if (left > 0) pending.set(destination, left);
      else pending.delete(destination);
      if (this.lanes.indexOf(lane) >= USUAL_CHANNELS) channel.giveBackIfIdle();
    }
  }

  giveBackIdle(): void {
    for (const { channel } of this.lanes) channel.giveBackIfIdle();
  }

  close(): void {
    this.closed = true;
    for (const { channel } of this.lanes) channel.close();
  }

  private laneFor(destination: string): Lane {
    const { lanes } = this;
    const own = lanes.find(
      (lane) => lane.pending.has(destination) || (lane.failed.has(destination) && this.isStuck(lane)),
    );
    if (own) return own;
    const moving = lanes.filter((lane) => !this.isStuck(lane));
    const idle = moving.find(({ pending }) => pending.size === 0);
    if (idle) return idle;
    const share = this.host.link.connection?.channelShare ?? USUAL_CHANNELS;
    if (moving.length < USUAL_CHANNELS && lanes.length < share) return this.addLane();
    return (moving.length > 0 ? moving : lanes).reduce((best, lane) =>
      lane.movedAt > best.movedAt ? lane : best,
    );
  }

  /** While the link is down or blocked no channel moves, and a further one would not help. */
  private isStuck({ channel, pending, failed, movedAt }: Lane): boolean {
    if (this.obstacle) return false;
    if (failed.size > 0 && channel.isOwedAnswer) return true;
    return pending.size > 0 && performance.now() - movedAt > STUCK_AFTER;
  }

  private addLane(): Lane {
    const lane = {
      channel: new PublishChannel(this.host, { confirm: true }),
      pending: new Map(),
      failed: new Set<string>(),
      movedAt: 0,
    };
    if (this.closed) lane.channel.close();
    this.lanes.push(lane);
    return lane;
  }
}
