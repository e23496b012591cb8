import { withChannel, type Channel } from '../client/channel.js';
import { NO_EXCHANGE_ADVICE, NO_QUEUE_ADVICE } from '../client/confirms.js';
import type { Connection } from '../client/connection.js';
import {
  ChannelError,
  ClosedError,
  hasReplyCode,
  PublishError,
  type PublishErrorCode,
} from '../client/errors.js';
import { missingExchangeIn } from '../rabbitmq/replies.js';
import { ignore, sentence } from '../common/thrown.js';
import { within } from '../common/waiting.js';
import type { EncodedMessage } from '../pool/pending-publish.js';
import type { Pool } from '../pool/pool.js';
import type { ReconnectingConnection } from '../pool/reconnecting-connection.js';
import type { AmqpError } from '../protocol/errors.js';
import { ReplyCode } from '../protocol/frames.js';

/**
 * Finds what the broker would refuse among these messages, without sending any: a missing queue or exchange, a lack
 * of permission, a wrong user id, too large a body. Throws `PublishError`.
 */
export async function rehearse(
  messages: readonly EncodedMessage[],
  link: ReconnectingConnection,
  timeout: number,
  pool: Pool,
): Promise<void> {
  const run = async (): Promise<void> => {
    const connection = await link.ready(timeout);
    await checkQueues(connection, messages, pool);
    await withChannel(connection, (channel) => publishInVain(channel, messages));
  };
  try {
    await within(timeout, run(), () => {
      throw failure(
        'PUBLISH_TIMEOUT',
        `no answer within ${timeout} ms; ${link.obstacle ?? 'it is connected'}`,
      );
    });
  } catch (error) {
    const exchange = missingExchangeIn(error);
    if (exchange !== undefined) pool.emit('unroutable', { exchange, routingKey: '' });
    const why = exchange === undefined ? error : `${sentence(error)} ${NO_EXCHANGE_ADVICE}`;
    throw error instanceof PublishError ? error : failure(codeOf(error), why, error);
  }
}

async function checkQueues(
  connection: Connection,
  messages: readonly EncodedMessage[],
  pool: Pool,
): Promise<void> {
  const direct = messages.filter(({ mandatory, exchange }) => mandatory && exchange === '');
  for (const queue of new Set(direct.map(({ routingKey }) => routingKey))) {
    try {
      await withChannel(connection, (channel) => channel.declareQueue(queue, { passive: true }));
    } catch (error) {
      // A queue that this user may not look at can still be published to.
      if (!hasReplyCode(error, ReplyCode.notFound)) continue;
      pool.emit('unroutable', { exchange: '', routingKey: queue });
      throw failure('UNROUTABLE', `${sentence(error.replyText)} ${NO_QUEUE_ADVICE}`, error);
    }
  }
}

/** The transaction is never committed. Of the bodies, only the largest can be refused. */
async function publishInVain(channel: Channel, messages: readonly EncodedMessage[]): Promise<void> {
  const largest = messages.reduce((found, message) => (message.size > found.size ? message : found));
  await channel.enableTransactions();
  for (const message of messages) {
    const { body, size } = message === largest ? message : { body: '', size: 0 };
    channel.write({ ...message, size, confirmed: ignore }, body);
  }
  await channel.rollback();
}

function failure(code: PublishErrorCode, why: unknown, cause?: unknown): PublishError {
  return new PublishError(
    code,
    'not-sent',
    `The transaction failed: ${sentence(why)} None of its messages arrived.`,
    { cause },
  );
}

function codeOf(error: unknown): PublishErrorCode {
  if (error instanceof ChannelError) return 'PUBLISH_REFUSED';
  if (error instanceof ClosedError) return 'CLOSED';
  const { code } = error as AmqpError;
  if (code === 'CONNECTION_TIMEOUT' || code === 'ANSWER_TIMEOUT') return 'PUBLISH_TIMEOUT';
  return code === 'ENCODE_FAILED' ? 'PUBLISH_INVALID' : 'PUBLISH_INTERRUPTED';
}
