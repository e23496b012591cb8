import type { QueueRow } from '../api.js';
import { number, rate } from './format.js';
import { Card, State } from './parts.js';
import { instancesOf } from './trend.js';

export function InstancesCard({ queue, announced }: { queue: QueueRow; announced: boolean }) {
  const instances = instancesOf(queue);
  if (instances.length === 0) return null;
  const unheard = (queue.consumers ?? 0) - instances.length;
  const hint = announced
    ? 'All that announce themselves.'
    : 'This instance does not announce itself, and knows no others.';
  return (
    <Card
      title="Instances"
      hint={
        unheard > 0
          ? `${hint} The broker counts ${unheard} more consumer(s), which these figures and a pause leave out.`
          : hint
      }
    >
      <ul class="instances">
        {instances.map(
          ({ id, name, app, state, reason, partitions, handled, failed, running, prefetched }) => (
            <li key={id}>
              <span class="who">
                <b>{app}</b> <span class="hint">{name}</span>
                {partitions && (
                  <span class="hint partitions">Partitions: {partitions.join(', ') || 'none'}</span>
                )}
                {reason && <span class="problem">{reason}</span>}
              </span>
              <span class="hint">
                {rate(handled)}/s · {rate(failed)} failing · {number(running)} running · {number(prefetched)}{' '}
                prefetched
              </span>
              <State state={state} reason={reason} />
            </li>
          ),
        )}
      </ul>
    </Card>
  );
}
