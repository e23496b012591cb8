import * as v from 'valibot';
import { mirrorsClassicQueues, unsupportedPolicyKeys } from '../../rabbitmq/policy-keys.js';
import type { ManagementApi } from './api.js';

const policySchema = v.object({
  name: v.string(),
  pattern: v.string(),
  priority: v.number(),
  'apply-to': v.string(),
  definition: v.record(v.string(), v.unknown()),
});

export type Definition = Readonly<Record<string, unknown>>;

export interface Policy extends v.InferOutput<typeof policySchema> {
  operator: boolean;
  /** Whether JavaScript cannot read the policy's pattern. Then only the matches among existing queues are known. */
  opaque: boolean;
  /** Whether it has the broker mirror a classic queue. */
  mirrors: boolean;
  matches(queue: string): boolean;
  appliesTo(queueType: string): boolean;
}

/** What RabbitMQ's regular expressions have, and JavaScript's would take for plain characters. */
const PCRE_ONLY = /\[:\^?[a-z]+:]|\[\^?]|(?<!\\)(\\\\)*\\([AaEeGgHhKNoPpQRVXZz]|x\{)/;

/** The policies and operator policies of the virtual host. */
export async function listPolicies(api: ManagementApi): Promise<Policy[]> {
  const regular = await api.get(api.inVhost('policies'), v.array(policySchema));
  const operators = await api.get(api.inVhost('operator-policies'), v.array(policySchema));
  const overview = await api.get('overview', v.object({ rabbitmq_version: v.optional(v.string()) }));
  const policies: Policy[] = [];
  for (const policy of [...regular, ...operators]) {
    const pattern = compile(policy.pattern);
    const names = pattern ? undefined : await namesMatching(api, policy.pattern);
    policies.push({
      ...policy,
      operator: operators.includes(policy),
      opaque: !pattern,
      mirrors: mirrorsClassicQueues(policy.definition, overview.rabbitmq_version),
      matches: (queue) => pattern?.test(queue) ?? names!.has(queue),
      appliesTo: (type) =>
        ['all', 'queues', type === 'stream' ? 'streams' : `${type}_queues`].includes(policy['apply-to']) &&
        !unsupportedPolicyKeys(type, overview.rabbitmq_version).some((key) => key in policy.definition),
    });
  }
  return policies;
}

/**
 * Only the matching policy of the highest priority applies; among equals, any may apply. The winners are worked out
 * here, because the broker's own answer lags by seconds and covers no queue that is yet to be declared.
 */
export function winners(policies: readonly Policy[], queue: { name: string; type: string }): Policy[] {
  const matching = policies.filter((policy) => policy.appliesTo(queue.type) && policy.matches(queue.name));
  const highest = Math.max(...matching.map(({ priority }) => priority));
  return matching.filter(({ priority }) => priority === highest);
}

function compile(pattern: string): RegExp | undefined {
  try {
    return PCRE_ONLY.test(pattern) ? undefined : new RegExp(pattern);
  } catch {
    return undefined;
  }
}

/** The broker's filter ignores case, so the result may have a few names too many. */
async function namesMatching(api: ManagementApi, pattern: string): Promise<Set<string>> {
  const query = { name: pattern, use_regex: 'true', columns: 'name' };
  const queues = await api.queues(v.object({ name: v.string() }), query);
  return new Set(queues.map(({ name }) => name));
}
