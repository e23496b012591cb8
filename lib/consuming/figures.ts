import type { Figures } from '../instances/announcement.js';
import type { ConsumerSession } from './consumer/session.js';
import type { QueueProcessor } from './queue-processor.js';

/** What a subscription has done so far, and what it is doing now. */
export function figuresOf(
  sessions: readonly ConsumerSession[],
  { settler, flow, waits }: QueueProcessor,
  breakerHolds: boolean,
): Figures {
  const { acked, retried, parked, rejected, duplicates, expired } = settler.counts;
  const open = openAmong(sessions);
  const pending = countUnsettled(open);
  const running = open.reduce((sum, session) => sum + session.running, 0);
  const { calls, busy } = flow.clock;
  return {
    at: Math.round(performance.now()),
    acked,
    retried,
    abandoned: parked + rejected,
    duplicates,
    expired,
    calls,
    busy: Math.round(busy * 100) / 100,
    running,
    inPlace: waits.size,
    prefetched: Math.max(0, pending - running - waits.size),
    limit: breakerHolds ? 'breaker' : flow.bindingLimit,
  };
}

/** The sessions whose deliveries the broker has not taken back. */
export function openAmong(sessions: readonly ConsumerSession[]): ConsumerSession[] {
  return sessions.filter(({ voided }) => !voided.aborted);
}

export function countUnsettled(sessions: readonly ConsumerSession[]): number {
  return sessions.reduce((sum, { unsettled }) => sum + unsettled.size, 0);
}
