import { withChannel } from '../client/with-channel.js';
import type { Connection } from '../client/connection.js';
import { ChannelError } from '../client/errors.js';
import { errorQueueArguments, errorQueueName } from '../pipeline/stored-format.js';
import type { ResolvedQueue } from './resolved-queue.js';

/** How long to wait for a queue to deliver a page, or to show messages that were given back. */
export const PATIENCE = 2000;

/** What decides how a queue may be read. */
export interface Traits {
  quorum: boolean;
  /** An error queue as this library declares it: a look spends nothing, and a consumer that leaves deletes nothing. */
  ours: boolean;
  /** Others take from it too, so its count says nothing about what has come back. */
  consumed: boolean;
}

export async function traitsOf(
  resolved: ResolvedQueue,
  connection: Connection,
  consumerCount: number,
): Promise<Traits> {
  const quorum = (await resolved.readableType(connection)) === 'quorum';
  return {
    quorum,
    ours: await isOurErrorQueue(connection, resolved.queue, quorum),
    consumed: consumerCount > 0,
  };
}

/** AMQP cannot ask for a queue's arguments, but declaring it again succeeds only with the same ones. */
async function isOurErrorQueue(connection: Connection, queue: string, quorum: boolean): Promise<boolean> {
  if (!queue.endsWith(errorQueueName(''))) return false;
  try {
    const options = { arguments: errorQueueArguments(quorum) };
    await withChannel(connection, (channel) => channel.declareQueue(queue, options));
    return true;
  } catch (error) {
    if (error instanceof ChannelError) return false;
    throw error;
  }
}
