import { isBefore } from './release.js';

const STREAM_KEYS = ['max-age', 'stream-max-segment-size-bytes', 'initial-cluster-size'];
const QUORUM_KEYS = ['delivery-limit', 'dead-letter-strategy', 'target-group-size'];
const CLASSIC_KEYS = ['max-priority', 'queue-mode', 'queue-master-locator', 'ha-mode'];

/** If a policy has one of these keys, RabbitMQ passes over the whole policy for a queue of this type. */
export function unsupportedPolicyKeys(queueType: string, version = '4.0'): string[] {
  if (queueType === 'quorum') return [...STREAM_KEYS, ...CLASSIC_KEYS];
  const ofRelease = isBefore(version, '4.0')
    ? ['queue-leader-locator']
    : ['max-in-memory-length', 'max-in-memory-bytes'];
  return [...STREAM_KEYS, ...QUORUM_KEYS, ...ofRelease];
}
