import { quote } from '../../common/text.js';
import { DEFAULT_MAX_DELIVERIES, GRACE } from '../../consuming/consumer/return-policy.js';
import type { Policy } from '../management/policies.js';
import { roleOf, type ListedQueue, type Role } from '../management/queues.js';
import type { Finding } from './finding.js';
import { ANY_QUEUE, futureQueues } from './future-queues.js';
import { hazardsOf, limitsLength, overflowOf, policyPairs, refusesWhenFull } from './hazards.js';
import { shieldCommand } from './shield.js';

const DELIVERIES_NEEDED = DEFAULT_MAX_DELIVERIES + GRACE;

interface Reach {
  effects: Set<string>;
  queues: Set<string>;
  future: Set<string>;
}

export function checkPolicies(
  queues: readonly ListedQueue[],
  policies: readonly Policy[],
  vhost: string,
): Finding[] {
  return [
    ...harmfulPolicies(queues, policies, vhost),
    ...lowDeliveryLimits(queues, policies),
    ...expiringQuorumQueues(queues, policies),
    ...hiddenLengthLimits(queues, policies),
    ...delayedRetries(queues, policies, vhost),
    ...policies.filter(({ opaque }) => opaque).map(opaquePattern),
  ];
}

function harmfulPolicies(
  existing: readonly ListedQueue[],
  policies: readonly Policy[],
  vhost: string,
): Finding[] {
  const own = existing.filter(({ name }) => !['ordinary', 'link'].includes(roleOf(name).role));
  const future = new Set(futureQueues(existing));
  const reaches = new Map<Policy, Reach>();
  for (const queue of [...own, ...future]) {
    for (const { policy, effect } of hazardsOf(queue, policies)) {
      const reach = reaches.get(policy) ?? { effects: new Set(), queues: new Set(), future: new Set() };
      reaches.set(policy, reach);
      reach.effects.add(effect);
      reach[future.has(queue) ? 'future' : 'queues'].add(queue.name);
    }
  }
  const served = new Set(own.map(({ name }) => roleOf(name).owner));
  return Array.from(reaches, ([policy, reach]): Finding => {
    const certain = reach.queues.size > 0 || [...reach.future].some((name) => isMeant(name, policy, served));
    const harm = 'lose messages, or release them early';
    return {
      level: certain ? 'danger' : 'warning',
      message: certain
        ? `The ${titleOf(policy)} can ${harm}.`
        : `The ${titleOf(policy)} could ${harm}, if this library consumes the queues that it matches.`,
      policy: policy.name,
      effects: [...reach.effects],
      queues: [...reach.queues],
      futureQueues: [...reach.future],
      command: shieldCommand(policy, vhost),
    };
  });
}

/** Whether a future queue is surely ours. A policy for `^cache` would match `cache.error`, which may never exist. */
function isMeant(name: string, policy: Policy, served: ReadonlySet<string>): boolean {
  const { role, owner } = roleOf(name);
  if (role === 'delay' || role === 'delay-error' || served.has(owner)) return true;
  return policy.matches(`${ANY_QUEUE}${name.slice(owner.length)}`);
}

function lowDeliveryLimits(queues: readonly ListedQueue[], policies: readonly Policy[]): Finding[] {
  const bySource = new Map<string, Finding & { queues: string[] }>();
  for (const queue of queues) {
    if (queue.type !== 'quorum' || roleOf(queue.name).role !== 'ordinary') continue;
    const applying = [...new Set(policyPairs(policies, queue).flat())];
    const limits = [
      { policy: undefined, limit: queue.arguments['x-delivery-limit'] },
      ...applying.map((policy) => ({ policy, limit: policy.definition['delivery-limit'] })),
    ];
    for (const { policy, limit } of limits) {
      if (typeof limit !== 'number' || limit < 0 || limit >= DELIVERIES_NEEDED) continue;
      const source = policy ? titleOf(policy) : 'argument x-delivery-limit';
      const message = `The ${source} sets a delivery limit of ${limit}, so the broker can drop or dead-letter a message before it is parked. The default maxDeliveries needs ${DELIVERIES_NEEDED}: raise the limit, or lower maxDeliveries.`;
      const finding = bySource.get(message) ?? {
        level: 'warning',
        message,
        policy: policy?.name,
        queues: [],
      };
      bySource.set(message, finding);
      finding.queues.push(queue.name);
    }
  }
  return [...bySource.values()];
}

/** Only a consumer counts as use of a quorum queue, and a paused subscription gets one again only after a while. */
function expiringQuorumQueues(queues: readonly ListedQueue[], policies: readonly Policy[]): Finding[] {
  const served = ownersOf(queues, ['retry', 'error']);
  const consumed = queues.filter(
    ({ name, type, consumers }) =>
      type === 'quorum' && roleOf(name).role === 'ordinary' && (Boolean(consumers) || served.has(name)),
  );
  return warnings(
    consumed,
    (queue) =>
      policyPairs(policies, queue)
        .flat()
        .filter(({ definition }) => 'expires' in definition),
    (policy) =>
      `The ${titleOf(policy)} deletes these quorum queues, with their messages, after ${String(policy.definition.expires)} ms with no consumer. A deploy, a pause or an open breaker can last that long. Remove expires from the policy.`,
  );
}

/** A replay paces itself by a queue's arguments, and AMQP shows no policy. */
function hiddenLengthLimits(queues: readonly ListedQueue[], policies: readonly Policy[]): Finding[] {
  const parking = ownersOf(queues, ['error']);
  return warnings(
    queues.filter(({ name, type }) => type !== 'stream' && parking.has(name)),
    (queue) =>
      policyPairs(policies, queue)
        .filter((pair) => !refusesWhenFull(queue, overflowOf(queue, pair)))
        .flatMap((pair) => pair.filter(({ definition }) => limitsLength(definition))),
    (policy) =>
      `The ${titleOf(policy)} limits the length of these queues, and drops their oldest message when they are full. A replay cannot see that limit, so it stops only when the broker has dropped a few. Set overflow: reject-publish.`,
  );
}

/** The delay applies to every message that comes back, and so also to those that a look gives back. */
function delayedRetries(
  queues: readonly ListedQueue[],
  policies: readonly Policy[],
  vhost: string,
): Finding[] {
  const delays = ({ definition }: Policy): boolean =>
    ['all', 'returned'].includes(definition['delayed-retry-type'] as string);
  return warnings(
    queues.filter(({ name, type }) => type === 'quorum' && roleOf(name).role === 'error'),
    (queue) => policyPairs(policies, queue).flat().filter(delays),
    (policy) =>
      `The ${titleOf(policy)} turns on delayed retries for these error queues. After each look their messages are held back, and cannot be seen or replayed until the delay has passed.`,
    (policy) => shieldCommand(policy, vhost),
  );
}

function ownersOf(queues: readonly ListedQueue[], roles: readonly Role[]): Set<string> {
  return new Set(
    queues.map(({ name }) => roleOf(name)).flatMap(({ role, owner }) => (roles.includes(role) ? owner : [])),
  );
}

/** One warning for each policy that is blamed, with the queues for which it is blamed. */
function warnings(
  queues: readonly ListedQueue[],
  blame: (queue: ListedQueue) => Policy[],
  describe: (policy: Policy) => string,
  commandFor?: (policy: Policy) => string,
): Finding[] {
  const blamed = new Map<Policy, Set<string>>();
  for (const queue of queues) {
    for (const policy of blame(queue))
      blamed.set(policy, (blamed.get(policy) ?? new Set<string>()).add(queue.name));
  }
  return Array.from(blamed, ([policy, names]) => ({
    level: 'warning',
    message: describe(policy),
    policy: policy.name,
    queues: [...names],
    command: commandFor?.(policy),
  }));
}

function opaquePattern(policy: Policy): Finding {
  const message = `The pattern of the ${titleOf(policy)} is one that only the broker can read, so it was tried only on queues that exist now.`;
  return { level: 'unchecked', message, policy: policy.name };
}

function titleOf({ operator, name }: Policy): string {
  return `${operator ? 'operator policy' : 'policy'} ${quote(name)}`;
}
