import type { FieldTable } from '../protocol/field.js';

// Stored format 1. Messages wait in the broker across upgrades, so nothing here may change meaning.

export const retryQueueName = (queue: string, delay: number): string => `${queue}.retry.${delay}`;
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

/** As high as a limit goes. Unlike -1 it means the same to every version, and it keeps requeued messages in order. */
export const NO_DELIVERY_LIMIT = 2 ** 31 - 1;

export function errorQueueArguments(quorum: boolean): FieldTable {
  return quorum
    ? { 'x-queue-type': 'quorum', 'x-delivery-limit': NO_DELIVERY_LIMIT }
    : { 'x-queue-type': 'classic' };
}

export function retryQueueArguments(queue: string, delay: number, quorum: boolean): FieldTable {
  return {
    'x-queue-type': quorum ? 'quorum' : 'classic',
    'x-message-ttl': delay,
    'x-dead-letter-exchange': '',
    'x-dead-letter-routing-key': queue,
    ...(quorum && { 'x-dead-letter-strategy': 'at-least-once', 'x-overflow': 'reject-publish' }),
  };
}
