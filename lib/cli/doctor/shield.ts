import { printable } from '../../common/text.js';
import { NO_DELIVERY_LIMIT } from '../../rabbitmq/quorum-queue.js';
import type { Definition, Policy } from '../management/policies.js';
import { OWN_QUEUES_PATTERN } from '../management/queues.js';
import { PROGRAM } from '../command-context.js';
import { NO_LENGTH_LIMIT } from './hazards.js';

const HARMFUL_KEYS = [
  'expires',
  'message-ttl',
  'max-length',
  'max-length-bytes',
  'dead-letter-routing-key',
  'delayed-retry-type',
  'delayed-retry-min',
  'delayed-retry-max',
];
const CATCH_ALL = /^\^?(\.[*+]?|\.[*+]\$)?$/;

/**
 * Returns a command that adds a harmless copy of the policy, which outranks the policy on the library's queues.
 * Only an operator policy can outrank an operator policy.
 */
export function shieldCommand(policy: Policy, vhost: string): string {
  const pattern = CATCH_ALL.test(policy.pattern)
    ? OWN_QUEUES_PATTERN
    : `^(?=.*(?:${OWN_QUEUES_PATTERN})).*?(?:${policy.pattern})`;
  return [
    'rabbitmqctl',
    policy.operator ? 'set_operator_policy' : 'set_policy',
    `--vhost=${shellWord(vhost)}`,
    `--priority=${policy.priority + 1}`,
    `--apply-to=${shellWord(policy['apply-to'] === 'all' ? 'queues' : policy['apply-to'])}`,
    shellWord(`${PROGRAM}-shield-${printable(policy.name)}`),
    shellWord(pattern),
    shellWord(JSON.stringify(harmless(policy.definition))),
  ].join(' ');
}

/** The rest is kept, such as mirroring: the queues get nothing from a policy that is outranked. */
function harmless(definition: Definition): Definition {
  const kept = Object.fromEntries(Object.entries(definition).filter(([key]) => !HARMFUL_KEYS.includes(key)));
  if (kept.overflow !== 'reject-publish') delete kept.overflow;
  // With the key removed, the copy would reach classic queues too.
  if ('delivery-limit' in kept) kept['delivery-limit'] = NO_DELIVERY_LIMIT;
  // RabbitMQ refuses a policy that is empty.
  return Object.keys(kept).length > 0 ? kept : { 'max-length': NO_LENGTH_LIMIT };
}

function shellWord(text: string): string {
  return /^[\w/.-]+$/.test(text) ? text : `'${text.replaceAll("'", `'\\''`)}'`;
}
