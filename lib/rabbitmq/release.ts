import type { FieldTable } from '../protocol/field.js';

/** What a broker does that differs between releases. docs/contributing/rabbitmq.md names the test of each fact. */
export interface Release {
  /** A quorum queue counts a nack against its delivery limit, as it counts a reject or a closed channel. */
  readonly countsNackAsDelivery: boolean;
  /** A quorum queue can learn that a channel has closed before it has processed that channel's last acks. */
  readonly closeOvertakesAnswers: boolean;
  /** How often a message may come back to a quorum queue that sets no limit, before the queue drops it. */
  readonly defaultDeliveryLimit: number;
  /** A quorum queue that has no delivery limit puts a message that comes back at its end. */
  readonly unlimitedQueueReturnsToEnd: boolean;
  /** A consumer timeout on a quorum queue takes back only the overdue message, and activates the next consumer. */
  readonly timeoutReturnsOneMessage: boolean;
  /** When the node of a single active consumer dies, a quorum queue waits for that node before it activates the next. */
  readonly waitsForDeadNode: boolean;
  /** How a quorum queue treats `priority`: not at all, as normal or high, or level by level. */
  readonly quorumPriorities: 'none' | 'two' | 'strict';
  /** It has quorum queues that keep a dead letter until its next queue has taken it. */
  readonly hasAtLeastOnceDeadLettering: boolean;
  /** A policy can make a quorum queue hold back each message that comes back, uncounted. */
  readonly hasDelayedRetries: boolean;
  /** It checks a publish's exchange and permission first, and then refuses a malformed expiration before it routes. */
  readonly checksExpirationBeforeRouting: boolean;
  /** A consumer of a queue that is no stream may name a stream offset, and is then served. LavinMQ allows that. */
  readonly ignoresStreamOffset: boolean;
}

/** Another broker than RabbitMQ counts as the oldest release. */
export function releaseOf({ serverProperties }: { serverProperties: FieldTable }): Release {
  const version = rabbitVersionIn(serverProperties) ?? '0';
  return {
    countsNackAsDelivery: isBefore(version, '4.3'),
    closeOvertakesAnswers: !isBefore(version, '4.3'),
    defaultDeliveryLimit: isBefore(version, '4.0') ? Infinity : 20,
    unlimitedQueueReturnsToEnd: isBefore(version, '4.3'),
    timeoutReturnsOneMessage: !isBefore(version, '4.3'),
    waitsForDeadNode: !isBefore(version, '4.3'),
    quorumPriorities: isBefore(version, '4.0') ? 'none' : isBefore(version, '4.3') ? 'two' : 'strict',
    hasAtLeastOnceDeadLettering: !isBefore(version, '3.10'),
    hasDelayedRetries: !isBefore(version, '4.3'),
    checksExpirationBeforeRouting: version !== '0',
    ignoresStreamOffset: serverProperties.product === 'LavinMQ',
  };
}

/** Stands for a broker that has not been reached yet. */
export const UNKNOWN_RELEASE = releaseOf({ serverProperties: {} });

/** Such as `4.3.6`. Undefined for any other broker. */
export function rabbitVersionIn({ product, version }: FieldTable): string | undefined {
  return product === 'RabbitMQ' && typeof version === 'string' ? version : undefined;
}

/** Only this folder may call it: elsewhere a difference between releases goes by the name of a fact. */
export function isBefore(version: string, release: string): boolean {
  return version.localeCompare(release, 'en', { numeric: true }) < 0;
}
