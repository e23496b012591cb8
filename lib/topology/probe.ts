import { withChannel } from '../client/channel.js';
import type { Connection } from '../client/connection.js';
import { ChannelError, hasReplyCode } from '../client/errors.js';
import { ReplyCode } from '../protocol/frames.js';
import { releaseOf } from '../rabbitmq/release.js';
import { conflictIn, queueTypeIn } from '../rabbitmq/replies.js';
import type { QueueType } from './topology.js';

/**
 * AMQP has no way to ask for a queue's type, but RabbitMQ names it when it refuses a stream offset.
 * A stream refuses too, for want of a prefetch, so nothing is ever delivered.
 */
export async function probeQueueType(connection: Connection, queue: string): Promise<QueueType> {
  try {
    const options = { arguments: { 'x-stream-offset': 'next' } };
    await withChannel(connection, async (channel) => {
      await channel.qos(0);
      // Such a broker would deliver all that the queue holds.
      if (releaseOf(connection).ignoresStreamOffset) await channel.qos(1, { global: true });
      await channel.consume(queue, () => undefined, options);
    });
  } catch (error) {
    if (!(error instanceof ChannelError)) throw error;
    return queueTypeIn(error);
  }
  return 'classic';
}

/**
 * Whether a queue that exists may end with its last consumer. RabbitMQ names the first flag in which a declaration
 * differs, so for a transient queue it does not say. That counts as yes, and so does a lack of permission.
 */
export async function probeAutoDelete(connection: Connection, queue: string): Promise<boolean> {
  try {
    await withChannel(connection, (channel) =>
      channel.declareQueue(queue, { durable: true, autoDelete: false }),
    );
    return false;
  } catch (error) {
    const flag = conflictIn(error)?.argument;
    return hasReplyCode(error, ReplyCode.accessRefused) || flag === 'durable' || flag === 'auto_delete';
  }
}
