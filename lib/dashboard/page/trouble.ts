import type { InstanceRow, Overview, QueueRow } from '../api.js';
import { number, recent } from './format.js';
import { instancesOf, isGrowing, type Backlog } from './trend.js';

export const isUnwell = ({ state, reason }: InstanceRow): boolean =>
  state !== 'consuming' || reason !== undefined;

/** Higher is graver, and 0 is no trouble. */
export function gravityOf(queue: QueueRow, backlog: Backlog | undefined): number {
  const instances = instancesOf(queue);
  const signs = [
    queue.problem !== undefined || (instances.length === 0 && queue.consumers === 0),
    instances.some(isUnwell),
    isGrowing(queue, backlog),
    (queue.parked ?? 0) > 0,
    recent(queue.flow?.rates.failed ?? []) > 0,
  ];
  return signs.reduce((gravity, sign) => gravity * 2 + Number(sign), 0);
}

export function parkedIn(queues: readonly QueueRow[]): number {
  return queues.reduce((sum, { parked }) => sum + (parked ?? 0), 0);
}

/** The gravest problem that keeps the system from being healthy, if it has one. */
export function troubleOf({ healthy, connections, outbox, queues }: Overview): string | undefined {
  const connection = connections.find(({ state }) => state !== 'connected');
  if (connection) return `Connection ${connection.state}`;
  if (outbox?.state === 'down') return 'Outbox down';
  const unwell = queues.flatMap((queue) => instancesOf(queue).find(isUnwell)?.state ?? []);
  if (new Set(unwell).size === 1 && unwell[0] !== 'consuming') return `${unwell.length} ${unwell[0]}`;
  if (!healthy || unwell.length > 0 || queues.some(({ problem }) => problem)) return 'Needs attention';
  const deserted = queues.filter(({ flow, consumers }) => !flow && consumers === 0);
  if (deserted.length > 0) return `${deserted.length} without a consumer`;
  if (parkedIn(queues) > 0) return `${number(parkedIn(queues))} parked`;
  return queues.some(({ parked }) => parked === null) ? 'Counting' : undefined;
}
