import type { ReconnectingConnection } from '../pool/reconnecting-connection.js';
import type { FeedContext } from './feed.js';
import type { Membership } from './membership.js';
import type { SubscriptionParts } from './subscription-parts.js';

/** The subscription that a feed serves. */
export interface FeedHost extends Pick<FeedContext, 'source' | 'processor' | 'takesShare' | 'onSubscribed'> {
  link: ReconnectingConnection;
  membership: Membership;
  partitions(): readonly number[];
  hasConsumed(): boolean;
}

/** Joins a feed to its subscription, and has what happens to the feed emitted and announced. */
export function feedContextOf(
  host: FeedHost,
  { events, settings, keeper, pool, log }: SubscriptionParts,
): FeedContext {
  const { source, processor, link, membership } = host;
  return {
    source,
    processor,
    log,
    consumerOptions: {
      link,
      quota: pool.quota,
      backoff: settings.backoff,
      onFailure: (error) => events.emit({ type: 'subscribeFailed', queue: source.name, error }),
      onCancelled: ({ queue }, error) => {
        membership.changed();
        events.emit({ type: 'cancelled', queue, error });
      },
    },
    prepare: async (connection, mustRedeclare) => {
      const target = await source.prepare(connection, mustRedeclare);
      const ahead = settings.declareFailureQueues && keeper.mayDeclare && !host.hasConsumed();
      if (ahead) await processor.sideQueues.declareAll(connection);
      await membership.check(connection);
      return target;
    },
    takesShare: () => host.takesShare(),
    onSubscribed: () => {
      host.onSubscribed();
      membership.changed();
      events.emit({ type: 'subscribed', queue: source.name });
    },
    onPartitionsChanged: () => {
      membership.changed();
      events.emit({ type: 'partitionsChanged', queue: source.name, partitions: host.partitions() });
    },
  };
}
