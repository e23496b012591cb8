import { dueExchangeName } from '../../pipeline/stored-format.js';
import { NO_DELIVERY_LIMIT } from '../../rabbitmq/quorum-queue.js';
import { winners, type Definition, type Policy } from '../management/policies.js';
import { holdsWaiting, roleOf } from '../management/queues.js';
import type { Queue } from './future-queues.js';

/** A length that no queue reaches. */
export const NO_LENGTH_LIMIT = Number.MAX_SAFE_INTEGER;

export interface Hazard {
  policy: Policy;
  /** The policy's key and value, and what they do to the queue. */
  effect: string;
}

/** A queue has at most one policy and one operator policy. There are several pairs only where priorities tie. */
export function policyPairs(policies: readonly Policy[], queue: Queue): Policy[][] {
  const choices = (operator: boolean): Policy[][] => {
    const ofKind = policies.filter((policy) => policy.operator === operator);
    const found = winners(ofKind, queue);
    return found.length > 0 ? found.map((policy) => [policy]) : [[]];
  };
  return choices(false).flatMap((policy) => choices(true).map((operator) => [...policy, ...operator]));
}

/** What a full queue does. An operator policy wins over a policy, and both over a quorum queue's own argument. */
export function overflowOf(queue: Queue, pair: readonly Policy[]): unknown {
  const ofPolicies = pair.findLast(({ definition }) => 'overflow' in definition)?.definition.overflow;
  const own = queue.arguments['x-overflow'];
  return (queue.type === 'quorum' ? (ofPolicies ?? own) : (own ?? ofPolicies)) ?? 'drop-head';
}

export function limitsLength(definition: Definition): boolean {
  return ['max-length', 'max-length-bytes'].some((key) => Number(definition[key]) < NO_LENGTH_LIMIT);
}

/** How policies can lose, or release early, the messages of a retry, error or delay queue. */
export function hazardsOf(queue: Queue, policies: readonly Policy[]): Hazard[] {
  return policyPairs(policies, queue).flatMap((pair) =>
    pair.flatMap((policy) =>
      Object.entries(policy.definition).flatMap(([key, value]) => {
        const harm = harmOf(key, value, queue, overflowOf(queue, pair));
        return harm ? [{ policy, effect: `${key}: ${JSON.stringify(value)} ${harm}` }] : [];
      }),
    ),
  );
}

function harmOf(key: string, value: unknown, queue: Queue, overflow: unknown): string | false {
  const { role, owner } = roleOf(queue.name);
  if (role === 'link') return false;
  if (role === 'sink')
    return (
      key === 'expires' && 'deletes the sink, without which a message that routes nowhere holds up others'
    );
  const waits = holdsWaiting(role);
  const amount = Number(value);
  switch (key) {
    case 'expires':
      return 'deletes a queue with its messages, since it has no consumer';
    case 'message-ttl':
      if (!waits) return 'drops parked messages';
      return amount < Number(queue.arguments['x-message-ttl'] ?? Infinity) && 'ends waits early';
    case 'max-length':
    case 'max-length-bytes':
      return amount < NO_LENGTH_LIMIT && harmWhenFull(queue, overflow);
    case 'overflow':
      return (
        queue.arguments['x-dead-letter-strategy'] === 'at-least-once' &&
        value === overflow &&
        overflow !== 'reject-publish' &&
        'turns off at-least-once dead-lettering, so a message can be lost as its wait ends'
      );
    case 'dead-letter-routing-key':
      return (
        waits &&
        queue.arguments['x-dead-letter-routing-key'] === undefined &&
        queue.arguments['x-dead-letter-exchange'] !== dueExchangeName(owner) &&
        'replaces the routing key of waiting messages, so they can miss their queues'
      );
    case 'delivery-limit':
      return (
        !waits &&
        amount >= 0 &&
        amount < NO_DELIVERY_LIMIT &&
        'drops parked messages that are looked at too often'
      );
    default:
      return false;
  }
}

/** A quorum queue takes reject-publish-dlx for drop-head. */
export function refusesWhenFull({ type }: Queue, overflow: unknown): boolean {
  return overflow === 'reject-publish' || (overflow === 'reject-publish-dlx' && type === 'classic');
}

function harmWhenFull(queue: Queue, overflow: unknown): string | false {
  const { role } = roleOf(queue.name);
  const refuses = refusesWhenFull(queue, overflow);
  // An app hears that its copy was refused, and keeps the original. A quorum delay queue also keeps what the next one refuses.
  // A classic delay queue is not told of a refusal.
  if (role === 'error') return !refuses && 'drops the oldest parked messages';
  if (role === 'retry') return overflow !== 'reject-publish' && 'ends waits early when a queue is full';
  if (queue.type === 'quorum' && refuses) return false;
  return 'drops delayed messages, or ends their waits early, when a queue is full';
}
