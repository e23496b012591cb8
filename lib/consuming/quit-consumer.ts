import { ignore } from '../common/thrown.js';
import type { ReconnectingConnection } from '../pool/reconnecting-connection.js';
import { Consumer } from './consumer/consumer.js';
import { quitQueueName, type QueuePlan } from './plan.js';
import type { SubscriptionParts } from './subscription-parts.js';

/** The consumer of a quit queue. `onQuit` has to stop it at once, so that the next message is left for another instance. */
export function createQuitConsumer(
  plan: QueuePlan,
  link: ReconnectingConnection,
  { keeper, events, settings, pool }: SubscriptionParts,
  onQuit: () => void,
): Consumer {
  const queue = settings.naming(quitQueueName(plan.name), 'queue');
  // A queue that comes after the topology was applied has not been declared with it.
  let missing = keeper.inUse;
  return new Consumer({
    link,
    quota: pool.quota,
    backoff: settings.backoff,
    onFailure: (error) => events.emit({ type: 'subscribeFailed', queue, error }),
    prepare: async (connection, mustRedeclare) => {
      if (mustRedeclare || missing) await keeper.applyFor(connection, queue, []);
      missing = false;
      return { queue, options: {} };
    },
    hooksFor: (session) => ({
      onDelivery: ({ deliveryTag }) => {
        if (!session.live) return;
        onQuit();
        session.channel.ack(deliveryTag);
      },
      onRetired: ignore,
      onTakenBack: ignore,
      cancel: (send) => send(),
      quorum: false,
      ordered: false,
    }),
    onLeaving: () => 'cancel',
  });
}
