import type { ConsumeOptions } from '../../client/channel-options.js';
import type { Connection } from '../../client/connection.js';
import { ignore } from '../../common/thrown.js';
import { consumerTimeoutOf } from '../plan.js';
import type { ConsumedQueue } from './consumed-queue.js';
import { enforceTimeout, timeoutBreaksOrder, withoutBrokerTimeout } from './consumer-timeout.js';
import { LinkMarker } from './link-marker.js';
import { isSingleActive, type ReturnPolicy } from './return-policy.js';
import type { ConsumerSession } from './session.js';

/** Keeps a new consumer of an ordered route from starting while an old one still holds earlier messages. */
export class OrderGuard {
  private readonly marker: LinkMarker;

  constructor(
    private readonly queue: ConsumedQueue,
    private readonly policy: ReturnPolicy,
    private readonly mayDeclare: boolean,
    /** Declares the error queues, whose place under a quota the marker must not take. */
    private readonly reserveForParking: (connection: Connection) => Promise<void>,
  ) {
    this.marker = new LinkMarker(queue.plan.queue);
  }

  /** Resolves with the options to consume with. Rejects while consuming would break the order. */
  async prepare(connection: Connection, options: ConsumeOptions): Promise<ConsumeOptions> {
    if (this.needsMarker) {
      await this.reserveForParking(connection);
      await this.marker.moveTo(connection);
    }
    return this.keepsOwnTimeout ? withoutBrokerTimeout(options) : options;
  }

  watch(session: ConsumerSession): void {
    if (this.keepsOwnTimeout)
      enforceTimeout(session, consumerTimeoutOf(this.queue.plan, this.queue.arguments));
  }

  dispose(): Promise<void> {
    return this.marker.remove().catch(ignore);
  }

  /** With a single active or an exclusive consumer, the broker itself makes the new consumer wait. */
  private get needsMarker(): boolean {
    const { plan, type, arguments: args, declared } = this.queue;
    const brokerWaits = isSingleActive(args) || (plan.options.exclusive && type === 'classic');
    const endsWithLink = plan.temporary || declared?.exclusive || type === 'stream';
    return this.mayDeclare && this.policy.asksForOrder && !brokerWaits && !endsWithLink;
  }

  private get keepsOwnTimeout(): boolean {
    return this.policy.asksForOrder && timeoutBreaksOrder(this.queue);
  }
}
