import type { Content } from '../client/delivery.js';
import {
  copyProperties,
  errorQueueName,
  originOf,
  portableProperties,
  type Origin,
} from '../pipeline/stored-format.js';
import { isTable, type FieldValue } from '../protocol/field.js';
import type { Properties } from '../protocol/properties.js';
import type { ResolvedQueue } from './resolved-queue.js';

/** Where a message is to go, and with what. */
export interface Copy {
  queue: string;
  properties: Properties;
}

/** The queue that a message belongs to. For a parked one, that is where it failed. */
function homeOf({ properties: { headers } }: Content, place: ResolvedQueue): string {
  const named = headers?.['original-queue'];
  return place.parked && typeof named === 'string' && named !== '' ? named : place.home;
}

/** Where a message was first published, also if the broker itself has dead-lettered it into the error queue. */
export function originIn(content: Content, place: ResolvedQueue): Origin {
  const home = homeOf(content, place);
  const { headers = {} } = content.properties;
  if (!place.parked) return originOf(content, home);
  if (headers['original-routing-key'] !== undefined) return originOf({ ...content, exchange: '' }, home);
  const death = first(headers['x-death']);
  const [exchange, routingKey] = isTable(death) ? [death.exchange, first(death['routing-keys'])] : [];
  return typeof exchange === 'string' && typeof routingKey === 'string'
    ? { exchange, routingKey, attemptsMade: 0 }
    : { exchange: '', routingKey: home, attemptsMade: 0 };
}

function first(list: FieldValue): FieldValue {
  return Array.isArray(list) ? (list[0] as FieldValue) : undefined;
}

/** For its own queue, as if it had never failed. */
export function replayCopy(content: Content, place: ResolvedQueue): Copy {
  const queue = homeOf(content, place);
  const { exchange, routingKey } = originIn(content, place);
  const properties = copyProperties(content, queue, 0);
  Object.assign(properties.headers, { 'original-exchange': exchange, 'original-routing-key': routingKey });
  return { queue, properties };
}

/** It belongs to the target from now on, or to the queue that the target holds the errors of. */
export function movedCopy(content: Content, place: ResolvedQueue, target: ResolvedQueue): Copy {
  const { exchange, routingKey, attemptsMade } = originIn(content, place);
  const properties = portableProperties(content);
  const parks = target.parked || target.queue === errorQueueName(place.home);
  Object.assign(properties.headers, {
    'retry-attempt': parks ? attemptsMade : 0,
    'original-exchange': exchange,
    'original-routing-key': routingKey,
    'original-queue': target.parked ? target.home : parks ? place.home : target.queue,
  });
  return { queue: target.queue, properties };
}
