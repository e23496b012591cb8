import type { FieldTable } from '../protocol/field.js';
import type { Release } from './release.js';

const QUORUM_DEFAULT = 4;
const QUORUM_HIGHEST = 31;

/** Maps a message's `priority` to the level at which its queue serves it. Higher goes first. */
export type PriorityLevel = (priority: number | undefined) => number;

/** Undefined for a queue that has no priorities. */
export function priorityLevelOf(type: string, args: FieldTable, release: Release): PriorityLevel | undefined {
  const highest = args['x-max-priority'];
  if (type === 'classic' && typeof highest === 'number') return (priority = 0) => Math.min(priority, highest);
  if (type !== 'quorum' || release.quorumPriorities === 'none') return undefined;
  if (release.quorumPriorities === 'two') return (priority = 0) => Number(priority > QUORUM_DEFAULT);
  return (priority = QUORUM_DEFAULT) => Math.min(priority, QUORUM_HIGHEST);
}
