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

/** The queue exists, but its node is down or restarting. */
export function isUnavailableQueue(error: unknown): boolean {
  const refused = replyTextOf(error, ReplyCode.notFound) !== '';
  return refused && !isMissingQueue(error) && missingExchangeIn(error) === undefined;
}

/** A refusal gives a reason. A node that stops in the middle of a call gives none. */
function isCrash(error: unknown): boolean {
  const { replyCode, message = '' } = (error ?? {}) as { replyCode?: number; message?: string };
  return replyCode === ReplyCode.internalError && message.endsWith(' INTERNAL_ERROR');
}

/** Waiting can mend it: a node is stopping or restarting, or a connection that is about to end owns the queue. */
export function mayPass(error: unknown): boolean {
  return isUnavailableQueue(error) || isCrash(error) || replyTextOf(error, ReplyCode.resourceLocked) !== '';
}

/** How a declaration differs from what exists. RabbitMQ names only the first difference. */
export interface Conflict {
  /** A flag such as `durable`, an exchange's `type`, or an argument. */
  argument: string;
  difference: string;
  /** The value on the broker: null if it has none, and undefined if a long name has pushed it out of the text. */
  current: string | number | boolean | null | undefined;
}

export function conflictIn(error: unknown): Conflict | undefined {
  const [, argument, difference] =
    /inequivalent arg '([^']+)'.*?: (received .*)$/s.exec(replyTextOf(error)) ?? [];
  return argument && difference ? { argument, difference, current: currentValueIn(difference) } : undefined;
}

function currentValueIn(difference: string): Conflict['current'] {
  if (difference.endsWith('but current is none')) return null;
  const [, value, type] =
    /but current is (?:the value )?'(.*?)'(?: of type '(\w+)')?$/s.exec(difference) ?? [];
  if (value === undefined || type === 'longstr') return value;
  if (value === 'true' || value === 'false') return value === 'true';
  if (/^-?\d+$/.test(value)) return Number(value);
  // Erlang puts a name with a hyphen, such as the type of a plugin's exchange, in quotes of its own.
  return /^'(.*)'$/s.exec(value)?.[1] ?? value;
}

/** The virtual host, or the whole broker, may have no more queues. */
export function isQueueQuota(error: unknown): boolean {
  return /queue limit .*is reached/s.test(replyTextOf(error));
}

/** How many channels the user or the node may have, if the broker has closed a connection for opening one more. */
export function channelQuotaIn(error: {
  replyCode?: number | undefined;
  message: string;
}): number | undefined {
  const quota = /number of channels opened .* limit of \(?(\d+)/s.exec(error.message)?.[1];
  return error.replyCode === ReplyCode.notAllowed && quota ? Number(quota) : undefined;
}

/** RabbitMQ refuses some calls by closing the whole connection. A channel over the quota is no fault of any call. */
export function refusedByClosing(error: unknown): boolean {
  const { replyCode = 0, message = '' } = (error ?? {}) as { replyCode?: number; message?: string };
  return replyCode >= 500 && channelQuotaIn({ replyCode, message }) === undefined;
}

/** The `userId` of a message is not the name by which the broker knows its publisher. */
export function isWrongUserId(error: unknown): boolean {
  return replyTextOf(error).includes('user_id property set to');
}

export function isInvalidExpiration(error: unknown): boolean {
  return replyTextOf(error).includes('invalid expiration');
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
