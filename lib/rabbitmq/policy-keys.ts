import { isBefore } from './release.js';

const STREAM_KEYS = ['max-age', 'stream-max-segment-size-bytes', 'initial-cluster-size'];
const MIRRORING_KEYS = [
  'ha-mode',
  'ha-params',
  'ha-sync-mode',
  'ha-promote-on-shutdown',
  'ha-promote-on-failure',
];

/** If a policy has one of these keys, RabbitMQ passes over the whole policy for a queue of this type. */
export function unsupportedPolicyKeys(queueType: string, version = '4.0'): string[] {
  if (queueType === 'quorum')
    return [...STREAM_KEYS, ...MIRRORING_KEYS, 'max-priority', 'queue-mode', 'queue-master-locator'];
  return [
    ...STREAM_KEYS,
    ...['delivery-limit', 'dead-letter-strategy', 'target-group-size'],
    ...(isBefore(version, '4.0') ? ['queue-leader-locator'] : []),
    ...(isBefore(version, '3.12.7') ? [] : ['max-in-memory-length', 'max-in-memory-bytes']),
  ];
}

/** A policy that is left from RabbitMQ 3 can still have `ha-mode`, which RabbitMQ 4 ignores. */
export function mirrorsClassicQueues(definition: object, version = '4.0'): boolean {
  return 'ha-mode' in definition && isBefore(version, '4.0');
}
