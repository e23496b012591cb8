import type { ConsumerSession } from './consumer/session.js';
import type { QueueProcessor } from './queue-processor.js';

/** Why a subscription makes no progress although it consumes, if that is so. */
export function stallOf(
  sessions: readonly ConsumerSession[],
  { flow, waits }: QueueProcessor,
): string | undefined {
  const live = sessions.filter((session) => session.live);
  for (const session of live) {
    const stuck = session.unsettled.toArray().filter(({ obstacle }) => obstacle !== undefined);
    if (stuck.length >= session.prefetch)
      return `${stuck.length} failed message(s) fill the prefetch, and ${stuck[0]!.obstacle}`;
    const blockage = waits.blockageOf(session);
    if (blockage) return blockage;
  }
  const crowdedOut =
    flow.full && live.every(({ running }) => running === 0) && live.some(({ waiting }) => waiting.length > 0);
  if (!crowdedOut || !sessions.some(({ voided }) => voided.aborted)) return undefined;
  return 'handlers whose deliveries are void still take every place of concurrency; have them stop when their signal aborts';
}
