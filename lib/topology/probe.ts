import { withChannel } from '../client/channel.js';
import type { Connection } from '../client/connection.js';
import { ChannelError } from '../client/errors.js';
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
      // LavinMQ ignores the offset on other queues, and would deliver all they hold.
      if (connection.serverProperties.product === 'LavinMQ') await channel.qos(1, { global: true });
      await channel.consume(queue, () => undefined, options);
    });
  } catch (error) {
    if (!(error instanceof ChannelError)) throw error;
    if (/prefetch (count is not set|limit)/.test(error.replyText)) return 'stream';
    // Long names push the type out of the text. Quorum is then the guess that loses nothing.
    if (/of queue type rabbit_quorum_queue|^PRECONDITION_FAILED.*\.\.\.$/s.test(error.replyText))
      return 'quorum';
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
    return (
      error instanceof ChannelError &&
      /^ACCESS_REFUSED|inequivalent arg '(durable|auto_delete)'/.test(error.replyText)
    );
  }
}
