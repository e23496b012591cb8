import type { FieldTable } from '../protocol/field.js';
import { isBefore, rabbitVersionIn } from './release.js';

/** A queue option that works only from some release of RabbitMQ on. */
export interface Requirement {
  option: string;
  release: string;
}

interface NewerOptions {
  delayedRetry?: object;
  deliveryLimit?: number;
  consumerTimeout?: number;
}

/** The newest RabbitMQ that one of a queue's options needs. An older one would take the argument in silence. */
export function requirementOf(options: NewerOptions): Requirement | undefined {
  if (options.delayedRetry) return { option: 'delayedRetry', release: '4.3' };
  // RabbitMQ 3 would drop each message at its first requeue.
  if (options.deliveryLimit === -1) return { option: 'deliveryLimit: -1', release: '4.0' };
  if (options.consumerTimeout !== undefined) return { option: 'consumerTimeout', release: '3.12' };
  return undefined;
}

/** Whether a RabbitMQ of this release is new enough for the options of every queue. */
export function supportsQueues(version: string, queues: readonly { requires?: Requirement }[]): boolean {
  return queues.every(({ requires }) => !requires || !isBefore(version, requires.release));
}

/** Throws if the broker is a RabbitMQ that is too old for the option. */
export function assertSupported(
  requirement: Requirement | undefined,
  { serverProperties }: { serverProperties: FieldTable },
): void {
  const version = rabbitVersionIn(serverProperties);
  if (!requirement || version === undefined || !isBefore(version, requirement.release)) return;
  throw new Error(
    `${requirement.option} needs RabbitMQ ${requirement.release} or later, and this is ${version}.`,
  );
}
