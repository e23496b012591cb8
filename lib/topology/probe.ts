import { refusalOf } from '../client/with-channel.js';
import type { Connection } from '../client/connection.js';
import type { FieldTable } from '../protocol/field.js';
import { releaseOf } from '../rabbitmq/release.js';
import { conflictIn, queueTypeIn } from '../rabbitmq/replies.js';
import type { QueueType } from './topology.js';

/**
 * AMQP has no way to ask for a queue's type, but RabbitMQ names it when it refuses a stream offset.
 * A stream refuses too, for want of a prefetch, so nothing is ever delivered.
 */
export async function probeQueueType(connection: Connection, queue: string): Promise<QueueType> {
  const refusal = await refusalOf(connection, async (channel) => {
    await channel.qos(0);
    // Such a broker would deliver all that the queue holds.
    if (releaseOf(connection).ignoresStreamOffset) await channel.qos(1, { global: true });
    await channel.consume(queue, () => undefined, { arguments: { 'x-stream-offset': 'next' } });
  });
  return queueTypeIn(refusal);
}

/** What the broker has told of a queue. AMQP shows no policy, so more limits than these may apply. */
export interface QueueDescription {
  type: QueueType;
  arguments: FieldTable;
  /** Also true if that could not be ruled out. */
  autoDelete: boolean;
  /** Whether `arguments` has all that the queue was declared with. */
  complete: boolean;
}

/** More than a queue has flags and arguments that RabbitMQ compares. */
const MOST_DECLARATIONS = 20;

/**
 * Finds out how a queue that exists was declared. RabbitMQ refuses a declaration that differs, and names its own value
 * for the first difference, so `guess` is corrected until the broker accepts it. That needs permission to configure.
 */
export async function describeQueue(
  connection: Connection,
  queue: string,
  guess: FieldTable = {},
): Promise<QueueDescription> {
  const args: FieldTable = { 'x-queue-type': 'classic', ...guess };
  let autoDelete = false;
  for (let tries = 0; tries < MOST_DECLARATIONS; tries++) {
    const refusal = await refusalOf(connection, async (channel) => {
      // A queue that has gone must not be made anew from a guess.
      await channel.declareQueue(queue, { passive: true });
      await channel.declareQueue(queue, { autoDelete, arguments: args });
    });
    if (!refusal) {
      const type = (args['x-queue-type'] ?? 'classic') as QueueType;
      return { type, arguments: args, autoDelete, complete: true };
    }
    const { argument, current } = conflictIn(refusal) ?? {};
    // RabbitMQ 4.3 would close the connection over a transient queue that has just gone.
    if (argument === undefined || current === undefined || argument === 'durable') break;
    if (argument === 'auto_delete') autoDelete = true;
    else if (current === null) delete args[argument];
    else args[argument] = current;
  }
  return describeByType(await probeQueueType(connection, queue), args);
}

/** For a queue of which little but the type is known. */
export function describeByType(type: QueueType, args: FieldTable = {}): QueueDescription {
  return { type, arguments: args, autoDelete: type === 'classic', complete: false };
}

/** The type of an exchange that exists, found as `describeQueue` finds an argument. Undefined without permission. */
export async function probeExchangeType(
  connection: Connection,
  exchange: string,
): Promise<string | undefined> {
  const refusal = await refusalOf(connection, (channel) => channel.declareExchange(exchange, 'topic'));
  const conflict = conflictIn(refusal);
  if (conflict?.argument === 'type')
    return typeof conflict.current === 'string' ? conflict.current : undefined;
  // RabbitMQ compares the type first.
  return !refusal || conflict ? 'topic' : undefined;
}
