import type { KeyedMutex } from '../../common/keyed-mutex.js';
import { ignore } from '../../common/thrown.js';
import { deferred, sleep, within } from '../../common/waiting.js';
import { AmqpError } from '../../protocol/errors.js';
import type { ReturnPolicy } from '../consumer/return-policy.js';
import type { ConsumerSession } from '../consumer/session.js';
import type { TrackedDelivery } from '../delivery/delivery.js';
import type { FlowControl } from './flow-control.js';
import { beginTrial, type Trial } from './trial.js';

/** How long a new suspect has the process to itself. It doubles with each further return, since a crash can be slow. */
const SHORTEST_SOLO = 500;
const LONGEST_SOLO = 8000;
/** How long the rest of the prefetch may take to arrive behind the first suspect. */
const GATHERING_TIME = 50;

/**
 * Finds the message that kills its process. A quorum queue counts each crash against every message that was
 * prefetched, so messages with a high count run alone, where only the guilty one can go on crashing.
 */
export class Isolation {
  private gathered: ConsumerSession | undefined;

  constructor(
    private readonly flow: FlowControl,
    private readonly policy: ReturnPolicy,
    /** The suspects of all queues take turns, since a crash counts against them all. */
    private readonly turns: KeyedMutex,
  ) {}

  /** Calls `start` when a crash would harm no other message, and resolves when others may start again. */
  async run(
    suspect: TrackedDelivery,
    renewals: ReadonlySet<Promise<void>>,
    start: () => void | Promise<void>,
  ): Promise<void> {
    const { session, received } = suspect;
    const solo = Math.min(
      LONGEST_SOLO,
      SHORTEST_SOLO * 2 ** Math.max(0, this.policy.returnsOf(received) - this.policy.suspectFrom),
    );
    const first = this.gathered !== session && !suspect.refusal;
    this.flow.flushBatches();
    if (first) {
      this.gathered = session;
      // At random, so that it is not always the same queue whose suspect goes first.
      await sleep(GATHERING_TIME * (1 + Math.random()), session.retired);
      await idle(session, solo);
    }
    if (first || renewals.size > 0) {
      await Promise.all(renewals);
      await session.roundTrip();
    }
    await this.turns.run('suspect', async () => {
      const trial = suspect.onTrial && session.live ? await this.try(suspect) : undefined;
      if (!session.live) return trial?.guilty ? undefined : trial?.end();
      const ended = deferred();
      const stopWaiting = (): void => ended.resolve();
      session.retired.addEventListener('abort', stopWaiting);
      suspect.onOutcome(stopWaiting);
      // A suspect that only waits for its key can crash nothing, and must not hold up other keys.
      suspect.onWaitForKey = () => void (trial?.end() ?? Promise.resolve()).then(stopWaiting);
      void start();
      await within(solo, ended.promise, ignore);
      session.retired.removeEventListener('abort', stopWaiting);
      await within(SHORTEST_SOLO, session.roundTrip(), ignore);
    });
  }

  private async try(suspect: TrackedDelivery): Promise<Trial | undefined> {
    const { received, session } = suspect;
    const trial = await beginTrial(received, session).catch(() => undefined);
    const guilty = trial ? trial.guilty : session.live && this.policy.isSpent(received);
    if (guilty) suspect.refusal = poisoned(this.policy.returnsOf(received));
    suspect.onOutcome((outcome) => (outcome === 'void' ? undefined : trial?.end()));
    return trial;
  }
}

export function poisoned(count: number): AmqpError {
  return new AmqpError(
    'TOO_MANY_DELIVERIES',
    `It has come back unsettled ${count} times, so it may be what stops its consumer (maxDeliveries).`,
  );
}

async function idle(session: ConsumerSession, timeout: number): Promise<void> {
  if (session.running === 0) return;
  const ended = deferred();
  const stopListening = session.on('idle', ended.resolve);
  await within(timeout, ended.promise, ignore);
  stopListening();
}
