import type { Connection } from '../client/connection.js';
import { Fifo } from '../common/fifo.js';
import { PublishChannel, type ChannelHost, type PublishChannelOptions } from './publish-channel.js';

/** When a group has more channels than this, each channel that becomes idle is closed and removed. */
const SPARE_CHANNELS = 32;

/**
 * Publishing channels of one kind on one link, each for its own exchange or queue. There may be any number, but only a
 * share of the connection's channels is open at a time: the others wait until one is given back.
 */
export class ChannelGroup {
  private readonly channels = new Map<string, PublishChannel>();
  private readonly waiting = new Fifo<() => void>();
  private open = 0;
  private closed = false;

  constructor(
    private readonly host: Pick<ChannelHost, 'link' | 'budget' | 'onUnroutable'>,
    private readonly options: PublishChannelOptions,
  ) {
    host.link.on('change', () => {
      for (const channel of this.channels.values()) channel.linkChanged();
    });
  }

  get(key: string): PublishChannel {
    return this.channels.get(key) ?? this.create(key);
  }

  giveBackIdle(): void {
    for (const channel of this.channels.values()) channel.giveBackIfIdle();
  }

  close(): void {
    this.closed = true;
    for (const channel of this.channels.values()) channel.close();
  }

  private create(key: string): PublishChannel {
    const acquire = (connection: Connection): Promise<() => void> => this.acquire(connection);
    const onIdle = (): void => {
      if (this.waiting.length > 0 || this.channels.size > SPARE_CHANNELS) void this.evict(key, channel);
    };
    const channel = new PublishChannel({ ...this.host, acquire, onIdle }, this.options);
    if (this.closed) channel.close();
    this.channels.set(key, channel);
    return channel;
  }

  private async acquire(connection: Connection): Promise<() => void> {
    if (this.open < connection.channelShare) {
      this.open++;
    } else {
      const [key, spare] = this.findSpare() ?? [];
      if (spare) void this.evict(key!, spare);
      await new Promise<void>((resolve) => this.waiting.push(resolve));
    }
    return () => {
      const next = this.waiting.shift();
      if (next) next();
      else this.open--;
    };
  }

  /**
   * Finds an idle channel to close. With more than `SPARE_CHANNELS` callers waiting, the search is skipped: every idle
   * channel is already closing, and each busy channel closes when it becomes idle.
   */
  private findSpare(): [string, PublishChannel] | undefined {
    if (this.waiting.length > SPARE_CHANNELS) return undefined;
    return [...this.channels].find(([, channel]) => channel.idle && channel.isOpen);
  }

  /**
   * The entry stays in `channels` until its AMQP channel has closed, so that a new publish for the same key cannot
   * overtake earlier publishes.
   */
  private async evict(key: string, channel: PublishChannel): Promise<void> {
    await channel.giveBack();
    if (channel.idle && !channel.isOpen && this.channels.get(key) === channel) this.channels.delete(key);
  }
}
