import type { FieldTable } from '../protocol/field.js';
import type { QueueConfig, QueueDeclaration } from './topology.js';

/** The newest RabbitMQ that one of the queue's options needs. An older one would take its argument in silence. */
export function requirementOf(config: QueueConfig): QueueDeclaration['requires'] {
  if (config.delayedRetry) return { option: 'delayedRetry', release: '4.3' };
  // RabbitMQ 3 would drop each message at its first requeue.
  if (config.deliveryLimit === -1) return { option: 'deliveryLimit: -1', release: '4.0' };
  if (config.consumerTimeout !== undefined) return { option: 'consumerTimeout', release: '3.12' };
  return undefined;
}

/** Throws if the broker is a RabbitMQ that is too old for the queue. */
export function assertSupported({ requires }: QueueDeclaration, { product, version }: FieldTable): void {
  if (!requires || product !== 'RabbitMQ' || typeof version !== 'string') return;
  if (version.localeCompare(requires.release, 'en', { numeric: true }) >= 0) return;
  throw new Error(`${requires.option} needs RabbitMQ ${requires.release} or later, and this is ${version}.`);
}
