import type { Content } from '../client/delivery.js';
import type { FieldTable } from '../protocol/field.js';
import { federatedOrigin } from '../rabbitmq/plugins.js';
import {
  DELAY_EXCHANGE_HEADER,
  DELAY_PREFIX,
  DELAY_QUEUE_HEADER,
  dueExchangeName,
  errorQueueName,
  LIFETIME_HEADER,
  LOGIN_HEADER,
  RENEWED_HEADER,
} from './stored-format.js';

// Reads what a message was before its hops. Any sender can set any header, so each is believed only under a condition.

export interface Origin {
  exchange: string;
  routingKey: string;
  /** How many runs have failed so far. */
  attemptsMade: number;
}

/** Where a delivery was first published. Headers name the exchange and the key only on a message that came as copies do. */
export function originOf(content: Content, queue: string, assumedHome = queue): Origin {
  const { headers } = content.properties;
  if (!headers) return { exchange: content.exchange, routingKey: content.routingKey, attemptsMade: 0 };
  const home = textOr(headers['original-queue'] ?? assumedHome, '');
  const isHome = home === queue || errorQueueName(home) === queue;
  const isCopy = isHome && headers['original-queue'] !== undefined;
  const { exchange, routingKey } =
    (content.exchange === '' && !isCopy && federatedOrigin(headers)) || content;
  if (exchange.includes(`${DELAY_PREFIX}.`)) {
    // A policy may have replaced its key on the way.
    const replaced = headers[DELAY_QUEUE_HEADER] === queue && headers.CC === undefined;
    return {
      exchange: textOr(headers[DELAY_EXCHANGE_HEADER], ''),
      routingKey: replaced ? queue : routingKey,
      attemptsMade: 0,
    };
  }
  if (!isHome) return { exchange, routingKey, attemptsMade: 0 };
  if (!carriesCopies(exchange, home)) {
    // A retry queue that someone else has made may send it back through an exchange, and must not do so for ever.
    return { exchange, routingKey, attemptsMade: isRetry(headers, queue) ? attemptsIn(headers) : 0 };
  }
  return {
    exchange: textOr(headers['original-exchange'], ''),
    routingKey: textOr(headers['original-routing-key'], routingKey),
    attemptsMade: wasParked(headers, queue) ? 0 : attemptsIn(headers),
  };
}

/**
 * The login that has first published a message, as far as the broker has checked that. A copy names its sender in a
 * header, which is believed only if the broker vouches that this app's own `login` has made the copy.
 */
export function senderOf(
  { properties: { userId, headers } }: Content,
  login: string | undefined,
): string | undefined {
  if (userId === undefined || headers?.[LOGIN_HEADER] !== userId) return userId;
  const sender = headers['original-user-id'];
  return userId === login && typeof sender === 'string' ? sender : undefined;
}

/** The most that a message can have left of its `expiration` as it arrives, in milliseconds. */
export function lifetimeOf(
  { exchange, properties: { expiration, headers } }: Content,
  queue: string,
): number {
  if (expiration !== undefined) return /^\d+$/.test(expiration) ? Number(expiration) : Infinity;
  const left = headers?.[LIFETIME_HEADER];
  const isCopy =
    typeof left === 'number' && headers!['original-queue'] === queue && carriesCopies(exchange, queue);
  return isCopy && left >= 0 ? left : Infinity;
}

/** Whether the headers say that the message has waited in a retry queue of `queue`. */
export function isRetry(headers: FieldTable, queue: string): boolean {
  return textOr(headers['x-first-death-queue'], '').startsWith(`${queue}.retry.`);
}

/** Whether its `error-*` headers are those that parking it for `queue` has added, and not its sender's. */
export function wasParked(headers: FieldTable, queue: string): boolean {
  const failedHere = headers['original-queue'] === queue && attemptsIn(headers) > 0;
  return (
    failedHere && headers['error-time'] !== undefined && !isRetry(headers, queue) && !headers[RENEWED_HEADER]
  );
}

function carriesCopies(exchange: string, queue: string): boolean {
  return exchange === '' || exchange === dueExchangeName(queue);
}

function attemptsIn({ 'retry-attempt': made }: FieldTable): number {
  return typeof made === 'number' && Number.isSafeInteger(made) && made > 0 ? made : 0;
}

function textOr(value: unknown, fallback: string): string {
  return typeof value === 'string' ? value : fallback;
}
