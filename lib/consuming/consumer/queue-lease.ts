import { refusalOf } from '../../client/with-channel.js';
import { ignore } from '../../common/thrown.js';
import { sleep } from '../../common/waiting.js';
import type { ReconnectingConnection } from '../../pool/reconnecting-connection.js';
import type { ConsumedQueue } from './consumed-queue.js';

const CLASSIC_INTERVAL = 500;
/** Holding a message is not free, and no policy for real queues expires them sooner. */
const QUORUM_INTERVAL = 20_000;

/**
 * Keeps a queue in use while its subscription is paused, in case a policy, which AMQP cannot see, has `expires`.
 * A classic queue counts a passive declaration as use. A quorum queue counts only a consumer.
 */
export class QueueLease {
  /** The queue has no other consumer, so the subscription is to keep one that starts nothing. */
  needsConsumer = false;
  private running: AbortController | undefined;

  constructor(
    private readonly queue: ConsumedQueue,
    private readonly link: ReconnectingConnection,
    private readonly onChange: () => void,
  ) {}

  start(): void {
    if (this.running) return;
    this.running = new AbortController();
    void this.run(this.running.signal);
  }

  stop(): void {
    this.running?.abort();
    this.running = undefined;
    this.needsConsumer = false;
  }

  private async run(signal: AbortSignal): Promise<void> {
    for (;;) {
      await sleep(this.queue.type === 'classic' ? CLASSIC_INTERVAL : QUORUM_INTERVAL, signal);
      if (signal.aborted) return;
      await this.renew(signal).catch(ignore);
    }
  }

  private async renew(signal: AbortSignal): Promise<void> {
    const { queue, link } = this;
    if (!link.connection) return;
    await refusalOf(link.connection, async (channel) => {
      const { consumerCount } = await channel.declareQueue(queue.name, { passive: true });
      const alone = queue.type === 'quorum' && consumerCount <= Number(this.needsConsumer);
      if (signal.aborted || alone === this.needsConsumer) return;
      this.needsConsumer = alone;
      this.onChange();
    });
  }
}
