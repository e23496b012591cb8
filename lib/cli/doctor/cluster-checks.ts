import * as v from 'valibot';
import { Refusal, type ManagementApi } from '../management/api.js';
import type { Policy } from '../management/policies.js';
import type { ListedQueue } from '../management/queues.js';
import type { Finding } from './finding.js';
import { policyPairs } from './hazards.js';

const alarmsSchema = v.union([
  v.object({ alarms: v.array(v.object({ node: v.string(), resource: v.string() })) }),
  v.object({ status: v.literal('ok') }),
]);

export async function checkAlarms(api: ManagementApi): Promise<Finding[]> {
  const health = await unlessRefused(api.get('health/checks/alarms', alarmsSchema, [200, 503]));
  if (!health) return [{ level: 'unchecked', message: 'This user may not see alarms.' }];
  return ('alarms' in health ? health.alarms : []).map(({ node, resource }) => ({
    level: 'warning',
    message: `The node ${node} has a ${resource} alarm. Until it clears, nothing can be published, retried or parked.`,
  }));
}

export async function checkReplication(
  api: ManagementApi,
  queues: readonly ListedQueue[],
  policies: readonly Policy[],
): Promise<Finding[]> {
  const listed = await unlessRefused(api.get('nodes?columns=name', v.array(v.object({ name: v.string() }))));
  const nodes = new Set(
    listed?.map(({ name }) => name) ??
      queues.flatMap(({ node, members }) => (node ? [node, ...members] : members)),
  );
  const names = queues
    .filter((queue) => !queue.exclusive && !isReplicated(queue, policies))
    .map(({ name }) => name);
  if (names.length === 0) return [];
  if (nodes.size > 1) {
    const message =
      'These queues are on one node of a cluster. They stop with it, and are lost with its disk.';
    return [{ level: 'warning', message, queues: names }];
  }
  const message =
    'Whether this is a cluster with unreplicated queues: listing the nodes needs the tag "monitoring".';
  return listed ? [] : [{ level: 'unchecked', message }];
}

function isReplicated(queue: ListedQueue, policies: readonly Policy[]): boolean {
  if (queue.type !== 'classic') return queue.members.length !== 1;
  return policyPairs(policies, queue).every((pair) => pair.some(({ mirrors }) => mirrors));
}

async function unlessRefused<T>(reading: Promise<T>): Promise<T | undefined> {
  try {
    return await reading;
  } catch (error) {
    if (error instanceof Refusal) return undefined;
    throw error;
  }
}
