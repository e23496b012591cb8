import { quote } from '../common/text.js';
import type { Fleet } from '../instances/fleet.js';
import { Refusal } from './http.js';
import type { WatchedQueue } from './source.js';

/** Pauses or resumes a queue for all instances that announce. Without announcements it reaches this instance alone. */
export async function steer(
  fleet: Fleet,
  { name, subscription }: WatchedQueue,
  verb: 'pause' | 'resume',
): Promise<void> {
  if (fleet.isMember) return verb === 'pause' ? fleet.setPaused(name, true) : fleet.resumeEach(name);
  if (!subscription) throw new Refusal(409, `${quote(name)} is not consumed in this process.`);
  if (verb === 'resume' && subscription.state !== 'paused') {
    throw new Refusal(
      409,
      `${quote(name)} is not paused in the instance that has answered, and that instance cannot reach the others. ` +
        "Open the paused instance's own address, or let the instances announce.",
    );
  }
  await subscription[verb]();
}
