import type { Content } from '../client/delivery.js';
import { copyProperties, portableProperties } from '../pipeline/copies.js';
import { originOf, type Origin } from '../pipeline/origin.js';
import { errorQueueName } from '../pipeline/stored-format.js';
import { isTable, type FieldValue } from '../protocol/field.js';
import type { Copy } from '../publishing/copy-publisher.js';
import type { ResolvedQueue } from './resolved-queue.js';

/** A copy, and the one queue that it is to reach. */
export interface QueueCopy extends Copy {
  queue: string;
  /** Replaces the body of the original. */
  body?: Buffer;
}

/**
 * The queue that a message belongs to. A sender can set any header, so the error queue's own name decides. Only the
 * copies of a temporary route name theirs, since all its instances share one error queue.
 */
function homeOf(content: Content, resolved: ResolvedQueue): string {
  const named = content.properties.headers?.['original-queue'];
  const temporary = typeof named === 'string' && named.startsWith('amq.gen-');
  return resolved.parked && temporary && isOurCopy(content) ? named : resolved.home;
}

/** Copies come through the default exchange, and without the record that the broker adds to a dead letter. */
function isOurCopy({ exchange, properties: { headers = {} } }: Content): boolean {
  return exchange === '' && headers['x-death'] === undefined;
}

/** Where a message was first published, also if the broker itself has dead-lettered it into the error queue. */
export function originIn(content: Content, resolved: ResolvedQueue): Origin {
  const home = homeOf(content, resolved);
  if (!resolved.parked) return originOf(content, home);
  const death = first(content.properties.headers?.['x-death']);
  const [exchange, routingKey] = isTable(death) ? [death.exchange, first(death['routing-keys'])] : [];
  const arrived =
    typeof exchange === 'string' && typeof routingKey === 'string'
      ? { exchange, routingKey }
      : { exchange: content.exchange, routingKey: content.exchange === '' ? home : content.routingKey };
  return originOf(Object.assign({}, content, arrived), errorQueueName(home), home);
}

function first(list: FieldValue): FieldValue {
  return Array.isArray(list) ? (list[0] as FieldValue) : undefined;
}

/** For its own queue, as if it had never failed. */
export function replayCopy(content: Content, resolved: ResolvedQueue): QueueCopy {
  const queue = homeOf(content, resolved);
  const { exchange, routingKey } = originIn(content, resolved);
  const properties = copyProperties(content, queue, 0);
  Object.assign(properties.headers, { 'original-exchange': exchange, 'original-routing-key': routingKey });
  return { queue, exchange: '', routingKey: queue, properties };
}

/** It belongs to the target from now on, or to the queue that the target holds the errors of. */
export function movedCopy(content: Content, resolved: ResolvedQueue, target: ResolvedQueue): QueueCopy {
  const { exchange, routingKey, attemptsMade } = originIn(content, resolved);
  const properties = portableProperties(content);
  const parks = target.parked || target.queue === errorQueueName(resolved.home);
  Object.assign(properties.headers, {
    'retry-attempt': parks ? attemptsMade : 0,
    'original-exchange': exchange,
    'original-routing-key': routingKey,
    'original-queue': target.parked ? target.home : parks ? resolved.home : target.queue,
  });
  return { queue: target.queue, exchange: '', routingKey: target.queue, properties };
}
