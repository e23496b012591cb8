import type { FieldTable } from '../protocol/field.js';
import { NO_DELIVERY_LIMIT } from '../rabbitmq/quorum-queue.js';

// Stored formats 1 and 2. Messages wait in the broker across upgrades, so nothing here may change meaning.

export const retryQueueName = (queue: string, delay: number): string => `${queue}.retry.${delay}`;
/** The fanout exchange through which a copy goes back to its queue under its own routing key. */
export const dueExchangeName = (queue: string): string => `${queue}.retry.due`;
export const partitionName = (queue: string, partition: number): string => `${queue}.partition.${partition}`;
export const errorQueueName = (queue: string): string => `${queue}.error`;

/**
 * The start of the names of the queues, exchanges and headers that delayed publishes use. It avoids "amq",
 * because RabbitMQ leaves exchanges whose names start so out of its exported definitions.
 */
export const DELAY_PREFIX = 'nest-delay';
export const DELAY_EXCHANGE_HEADER = `${DELAY_PREFIX}-exchange`;
export const DELAY_QUEUE_HEADER = `${DELAY_PREFIX}-queue`;

/** Left on a copy, these would make the broker take it for a dead-letter cycle and drop it, divert it or miscount it. */
export const BROKER_HEADERS =
  /^x-(death|(first|last)-death-.*|delivery-count|acquired-count|stream-offset|dead-letter-.*)$/;

export function errorQueueArguments(quorum: boolean): FieldTable {
  return quorum
    ? { 'x-queue-type': 'quorum', 'x-delivery-limit': NO_DELIVERY_LIMIT }
    : { 'x-queue-type': 'classic' };
}

/** How a queue in which messages wait hands them on. A quorum queue keeps each until the next queue has taken it. */
export function waitingQueueArguments(wait: number, next: string, quorum: boolean): FieldTable {
  return {
    'x-queue-type': quorum ? 'quorum' : 'classic',
    'x-message-ttl': wait,
    'x-dead-letter-exchange': next,
    ...(quorum && { 'x-dead-letter-strategy': 'at-least-once', 'x-overflow': 'reject-publish' }),
  };
}

/** Without `keepsKey` a message comes back through the default exchange, under its queue's name, as in format 1. */
export function retryQueueArguments(
  queue: string,
  delay: number,
  { quorum, keepsKey }: { quorum: boolean; keepsKey: boolean },
): FieldTable {
  if (keepsKey) return waitingQueueArguments(delay, dueExchangeName(queue), quorum);
  return { ...waitingQueueArguments(delay, '', quorum), 'x-dead-letter-routing-key': queue };
}

export const ERROR_HEADERS = ['error-name', 'error-message', 'error-stack', 'error-time'];
/** Marks a copy that was made only to start the broker's delivery count again. */
export const RENEWED_HEADER = 'retry-renewed';
/** The login that has made a copy. The copy has it as its `userId` too, so the broker has checked it. */
export const LOGIN_HEADER = 'retry-login';
/** How many milliseconds of its `expiration` a copy has left when it is back in its queue. */
export const LIFETIME_HEADER = 'retry-expires-in';
