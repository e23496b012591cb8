import { ReplyCode } from '../protocol/frames.js';

// AMQP has few reply codes, so RabbitMQ gives the real cause only in the text of a refusal.

/** The text with which the broker has closed a channel, if it has, and with `replyCode` if one is given. */
function replyTextOf(error: unknown, replyCode?: number): string {
  const reply = (error ?? {}) as { replyCode?: unknown; replyText?: unknown };
  const fits = replyCode === undefined || reply.replyCode === replyCode;
  return fits && typeof reply.replyText === 'string' ? reply.replyText : '';
}

/** The name of the exchange, if the broker has none of that name. */
export function missingExchangeIn(error: unknown): string | undefined {
  return /no exchange '(.*)' in vhost/s.exec(replyTextOf(error, ReplyCode.notFound))?.[1];
}

/** RabbitMQ also answers 404 for a queue whose node is down, and that queue still has its messages. */
export function isMissingQueue(error: unknown): boolean {
  const text = replyTextOf(error, ReplyCode.notFound);
  if (text.startsWith('NOT_FOUND - no queue')) return true;
  // A long name pushes the reason out of the text, which then ends in dots.
  const reason = text.replace(/queue '.*' in vhost '.*?'/s, '');
  return text !== '' && !/home node|timeout|crashed|stopped by|\.\.\.$/.test(reason);
}

/** Another consumer has the queue to itself, or this consumer asked for that while the queue has another. */
export function isInExclusiveUse(error: unknown): boolean {
  return replyTextOf(error).includes('exclusive use');
}

/** The flag or argument in which a declaration differs from what exists. RabbitMQ names only the first. */
export function conflictIn(error: unknown): { argument: string; difference: string } | undefined {
  const found = /inequivalent arg '([^']+)'.*?: (received .*)$/s.exec(replyTextOf(error));
  return found ? { argument: found[1]!, difference: found[2]! } : undefined;
}

/** The type of a queue, by how the broker has refused a consumer that has a stream offset and no prefetch. */
export function queueTypeIn(refusal: unknown): 'classic' | 'quorum' | 'stream' {
  const text = replyTextOf(refusal);
  if (/prefetch (count is not set|limit)/.test(text)) return 'stream';
  // A long name pushes the type out of the text. Quorum is then the guess that loses nothing.
  return /of queue type rabbit_quorum_queue|^PRECONDITION_FAILED.*\.\.\.$/s.test(text) ? 'quorum' : 'classic';
}

/** RabbitMQ refuses a tuning that it dislikes, and a connection over a limit, with the code for a closed virtual host. */
export function isTuningOrLimit(refusal: unknown): boolean {
  return /negotiated|limit \(\d+\) is reached/.test(replyTextOf(refusal));
}
