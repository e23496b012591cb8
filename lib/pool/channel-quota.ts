import { setTimeout } from 'node:timers';
import type { Channel } from '../client/channel.js';
import type { ChannelGate, Connection } from '../client/connection.js';
import { ignore } from '../common/thrown.js';
import { sleep } from '../common/waiting.js';
import { LimitError } from '../protocol/errors.js';
import { channelQuotaIn } from '../rabbitmq/replies.js';

/**
 * Other instances share a user's quota, and may close channels. This long after a refusal, the whole quota is tried
 * again.
 */
const SHARE_TRUSTED_FOR = 15_000;
/** RabbitMQ counts a closed channel for a moment longer. */
const COUNTED_AFTER_CLOSE = 100;
const POLL_INTERVAL = 20;
const LONGEST_WAIT = 30_000;

export interface QuotaHost {
  /** Closes the channels that are open only to save time. */
  giveBackIdle(): void;
  onLearnt(limit: number): void;
}

/**
 * Keeps all connections of one broker within the channels that its user may have. The broker does not announce that
 * limit, and closes a connection that passes it, so the limit is learnt from the first refusal.
 */
export class ChannelQuota implements ChannelGate {
  private open = 0;
  private consumers = 0;
  private stated: number | undefined;
  /** How many channels this broker had at the last refusal. */
  private share = { limit: Infinity, until: 0 };

  constructor(private readonly host: QuotaHost) {}

  get isFull(): boolean {
    return this.stated !== undefined && this.open >= this.limit;
  }

  private get limit(): number {
    const share = performance.now() < this.share.until ? this.share.limit : Infinity;
    return Math.min(this.stated ?? Infinity, share);
  }

  watch(connection: Connection): Connection {
    connection.gate = this;
    connection.on('close', (error) => {
      const stated = error && channelQuotaIn(error);
      if (stated) this.refused(stated);
    });
    return connection;
  }

  /** A consumer keeps its channel open, and may not take the last channel of the quota, which parking needs. */
  async openForConsumer(connection: Connection): Promise<Channel> {
    if (this.consumers + 1 >= this.limit) throw this.exhausted();
    this.consumers++;
    const opened = connection.openChannel();
    void opened.then(({ closed }) => closed, ignore).then(() => this.consumers--);
    return opened;
  }

  async wait(since: number): Promise<void> {
    if (performance.now() - since > LONGEST_WAIT) throw this.exhausted();
    this.host.giveBackIdle();
    await sleep(POLL_INTERVAL);
  }

  opening(): void {
    this.open++;
  }

  released(): void {
    if (this.stated === undefined) this.open--;
    else setTimeout(() => this.open--, COUNTED_AFTER_CLOSE).unref();
  }

  /** `open` still counts the channels of the closed connection, including the channel that was refused. */
  private refused(stated: number): void {
    this.stated = stated;
    const limit = Math.min(stated, Math.max(this.open - 1, this.consumers + 1, 2));
    this.share = { limit, until: performance.now() + SHARE_TRUSTED_FOR };
    this.host.onLearnt(stated);
  }

  private exhausted(): LimitError {
    return new LimitError(
      `The broker allows this app ${this.limit} channels (max-channels), and its consumers have ${this.consumers}. ` +
        'Each queue needs one, and parking one more. Raise that limit, or consume fewer queues.',
    );
  }
}
