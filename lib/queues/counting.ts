import { withChannel } from '../client/with-channel.js';
import type { Connection } from '../client/connection.js';
import { hasReplyCode } from '../client/errors.js';
import { quote } from '../common/text.js';
import { sentence } from '../common/thrown.js';
import { ReplyCode } from '../protocol/frames.js';
import { isMissingQueue } from '../rabbitmq/replies.js';
import { QueueError } from './queue-error.js';
import type { ZeroCheck } from '../topology/zero-check.js';

export interface Counts {
  messageCount: number;
  consumerCount: number;
}

/** Undefined if there is no such queue. Throws `QUEUE_UNAVAILABLE` for one that cannot say what it holds. */
export async function countQueue(
  connection: Connection,
  queue: string,
  zeroCheck: ZeroCheck,
): Promise<Counts | undefined> {
  const counts = await reportedCounts(connection, queue);
  if (!counts || counts.messageCount + counts.consumerCount > 0) return counts;
  try {
    return { messageCount: await zeroCheck.recount(connection, queue), consumerCount: 0 };
  } catch (cause) {
    if (isMissingQueue(cause)) return undefined;
    throw connection.isOpen ? unavailable(queue, cause) : cause;
  }
}

/** Like `countQueue`, but it takes the broker's word for a zero. */
export async function reportedCounts(connection: Connection, queue: string): Promise<Counts | undefined> {
  try {
    return await withChannel(connection, (channel) => channel.declareQueue(queue, { passive: true }));
  } catch (cause) {
    if (isMissingQueue(cause)) return undefined;
    throw hasReplyCode(cause, ReplyCode.notFound) ? unavailable(queue, cause) : cause;
  }
}

/** A queue that is unavailable, exclusive to another connection or closed to this user exists too. */
export async function queueExists(connection: Connection, queue: string): Promise<boolean> {
  try {
    return (await reportedCounts(connection, queue)) !== undefined;
  } catch (error) {
    if (!connection.isOpen) throw error;
    return true;
  }
}

export function notFound(queue: string, cause?: unknown): QueueError {
  const message = `There is no queue ${quote(queue)}. Check its name and the virtual host.`;
  return new QueueError('QUEUE_NOT_FOUND', message, cause === undefined ? {} : { cause });
}

function unavailable(queue: string, cause: unknown): QueueError {
  const message = `The queue ${quote(queue)} is unavailable: its node may be down, or it may have no leader. ${sentence(cause)}`;
  return new QueueError('QUEUE_UNAVAILABLE', message, { cause });
}
