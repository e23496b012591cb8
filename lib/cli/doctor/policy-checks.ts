import { quote } from '../../common/text.js';
import { DEFAULT_MAX_DELIVERIES, GRACE } from '../../consuming/consumer/return-policy.js';
import type { Policy } from '../management/policies.js';
import { roleOf, type ListedQueue } from '../management/queues.js';
import type { Finding } from './finding.js';
import { ANY_QUEUE, futureQueues } from './future-queues.js';
import { hazardsOf, limitsLength, overflowOf, policyPairs } from './hazards.js';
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
    ...refusedRetries(queues, policies),
    ...policies.filter(({ opaque }) => opaque).map(opaquePattern),
  ];
}

function harmfulPolicies(
  existing: readonly ListedQueue[],
  policies: readonly Policy[],
  vhost: string,
): Finding[] {
  const own = existing.filter(({ name }) => roleOf(name).role !== 'ordinary');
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

/** A classic retry queue drops a message that its destination refuses. */
function refusedRetries(queues: readonly ListedQueue[], policies: readonly Policy[]): Finding[] {
  const classicRetries = queues.filter(
    ({ name, type }) => type === 'classic' && roleOf(name).role === 'retry',
  );
  const owners = new Set(classicRetries.map(({ name }) => roleOf(name).owner));
  const refuses = (queue: ListedQueue): boolean =>
    policyPairs(policies, queue).some(
      (pair) =>
        overflowOf(queue, pair) !== 'drop-head' && pair.some(({ definition }) => limitsLength(definition)),
    );
  const names = queues.filter((queue) => owners.has(queue.name) && refuses(queue)).map(({ name }) => name);
  const message =
    "A policy makes these queues refuse messages when full, and their classic retry queues drop what is refused. Quorum queues, and queues with overflow: 'reject-publish' in the topology, get retry queues that keep it.";
  return names.length > 0 ? [{ level: 'warning', message, queues: names }] : [];
}

function opaquePattern(policy: Policy): Finding {
  const message = `The pattern of the ${titleOf(policy)} is one that only the broker can read, so it was tried only on queues that exist now.`;
  return { level: 'unchecked', message, policy: policy.name };
}

function titleOf({ operator, name }: Policy): string {
  return `${operator ? 'operator policy' : 'policy'} ${quote(name)}`;
}
