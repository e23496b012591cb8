import type { Log } from '../common/log.js';
import { quote } from '../common/text.js';
import { topicWords } from '../protocol/topic.js';
import type { TopologyKeeper } from '../topology/keeper.js';
import { overlap } from './delivery/selector.js';
import type { HandlerPlan, QueuePlan } from './plan.js';

/** Warns of options that are valid, but hardly do what their writer meant. */
export function warnOfWiring(plan: QueuePlan, keeper: TopologyKeeper, log: Log): void {
  for (const handler of plan.handlers) {
    for (const warning of [unboundKey(handler, plan, keeper), queueTypeAsType(handler, plan)]) {
      if (warning) log.warnOnce(warning, warning);
    }
  }
}

function unboundKey(
  { handler, options }: HandlerPlan,
  plan: QueuePlan,
  keeper: TopologyKeeper,
): string | undefined {
  // An app that declares nothing leaves its bindings to someone else.
  if (options.exchange || plan.temporary || !keeper.mayDeclare) return undefined;
  const arrives = (key: string): boolean =>
    key === plan.queue ||
    keeper.topology.bindingsOf(plan.queue).some(({ source, routingKey }) => {
      const ignoresKeys = ['fanout', 'headers'].includes(keeper.topology.exchangeType(source) ?? '');
      return ignoresKeys || overlap(topicWords(routingKey), topicWords(key));
    });
  const key = [options.routingKey ?? []].flat().find((one) => !arrives(one));
  if (key === undefined) return undefined;
  return (
    `${handler.label} has the routingKey ${quote(key)} but no exchange, so nothing binds ${quote(plan.queue)} with it. ` +
    'Set exchange, or list the binding in topology.'
  );
}

function queueTypeAsType({ handler, options: { type } }: HandlerPlan, plan: QueuePlan): string | undefined {
  // Among several handlers, "classic" and "stream" may well be types of messages.
  const suspects = plan.handlers.length === 1 ? ['quorum', 'classic', 'stream'] : ['quorum'];
  if (typeof type !== 'string' || !suspects.includes(type)) return undefined;
  return (
    `${handler.label} has type: '${type}', which chooses messages by their type property, and does not make a ${type} queue. ` +
    `For that, write topology: { queues: [{ name: ${quote(plan.name)}, type: '${type}' }] }.`
  );
}
