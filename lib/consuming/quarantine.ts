import type { Delivery } from '../client/delivery.js';
import { KeyedMutex } from '../common/keyed-mutex.js';
import { ignore } from '../common/thrown.js';
import { within } from '../common/waiting.js';
import type { Step } from '../pipeline/plug.js';
import { AmqpError } from '../protocol/errors.js';
import type { QueueDeclaration } from '../topology/topology.js';
import type { Job } from './job.js';
import type { Session } from './session.js';

export const DEFAULT_MAX_DELIVERIES = 10;
const SUSPECT_FROM = 3;
/** How many more deliveries a message gets for having been behind another suspect. */
export const GRACE = 5;
/** A copy that the broker does not take must not keep the whole queue waiting behind its suspect. */
const SETTLING_PATIENCE = 500;

/**
 * Finds the message that kills its process. A quorum queue counts each crash against every message that was
 * prefetched, so messages with a high count run alone, where only the guilty one can go on crashing.
 */
export class Quarantine {
  /** One for each session, so that a suspect whose handler never returns holds up no later one. */
  private readonly lines = new KeyedMutex<Session>();
  private readonly withSuspects = new WeakSet<Session>();
  private readonly limit: number;
  private readonly lastChance: number;
  private readonly suspectFrom: number;

  constructor(maxDeliveries = DEFAULT_MAX_DELIVERIES, declared: QueueDeclaration | undefined) {
    // Past its own limit the broker drops a message, unless it has somewhere to send it.
    const { 'x-delivery-limit': brokerLimit, 'x-dead-letter-exchange': deadLetters } =
      declared?.arguments ?? {};
    const dropsAfter = typeof brokerLimit === 'number' && brokerLimit > 0 && deadLetters === undefined;
    this.lastChance = Math.min(maxDeliveries + GRACE, dropsAfter ? brokerLimit : Infinity);
    this.limit = Math.min(maxDeliveries, this.lastChance);
    this.suspectFrom = Math.max(1, Math.min(SUSPECT_FROM, this.limit - 2));
  }

  /** Whether the delivery is a suspect, or has to wait behind one. */
  concerns({ delivery, session }: Job): boolean {
    return returnsOf(delivery) >= this.suspectFrom || this.lines.ahead(session) !== undefined;
  }

  /** `run` takes a job through a step, and settles it. */
  admit(job: Job, step: Step, run: (job: Job, step: Step) => void | Promise<void>): void {
    const { session, delivery } = job;
    const count = returnsOf(delivery);
    if (count < this.suspectFrom) return void this.lines.ahead(session)!.then(() => run(job, step));
    const guilty = count >= (this.withSuspects.has(session) ? this.lastChance : this.limit);
    this.withSuspects.add(session);
    void this.lines.run(session, async () => {
      const ran = new Promise<void>((resolve) => (job.onSettling = resolve));
      const settled = Promise.resolve(run(job, guilty ? (message) => message.park(poisoned(count)) : step));
      await Promise.race([ran, settled]);
      await within(SETTLING_PATIENCE, settled, ignore);
      // A round trip, so that the broker has the answer before the next suspect can kill the process.
      await session.channel.qos(session.prefetch).catch(ignore);
    });
  }
}

/** RabbitMQ 4.3 leaves ack timeouts out of its delivery count, and a message that hangs its handler must end too. */
function returnsOf({ redelivered, properties: { headers } }: Delivery): number {
  if (!redelivered || !headers) return 0;
  const counts = [headers['x-delivery-count'], headers['x-acquired-count']];
  return Math.max(0, ...counts.filter((count) => typeof count === 'number'));
}

function poisoned(count: number): AmqpError {
  return new AmqpError(
    'TOO_MANY_DELIVERIES',
    `It has come back unsettled ${count} times, so it may be what stops its consumer (maxDeliveries).`,
  );
}
