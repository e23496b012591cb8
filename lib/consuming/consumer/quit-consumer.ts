import { ignore } from '../../common/thrown.js';
import type { TopologyKeeper } from '../../topology/keeper.js';
import { Consumer, type ConsumerOptions } from './consumer.js';

export interface QuitOptions extends Pick<ConsumerOptions, 'link' | 'quota' | 'backoff' | 'onFailure'> {
  queue: string;
  keeper: TopologyKeeper;
  /** The queue came after the topology was applied. */
  missing: boolean;
  /** It has to stop this consumer at once, so that the next message is left for another instance. */
  onQuit: () => void;
}

/** The consumer of a quit queue. */
export function createQuitConsumer({ queue, keeper, missing, onQuit, ...options }: QuitOptions): Consumer {
  return new Consumer({
    ...options,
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
