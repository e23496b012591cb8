import { type Channel } from '../client/channel.js';
import { refusalOf } from '../client/with-channel.js';
import { NO_EXCHANGE_ADVICE, NO_QUEUE_ADVICE } from '../client/confirms.js';
import type { Connection } from '../client/connection.js';
import {
  ChannelError,
  ClosedError,
  ConnectionLostError,
  hasReplyCode,
  PublishError,
  type PublishErrorCode,
} from '../client/errors.js';
import { copyExact } from '../protocol/field.js';
import type { Properties } from '../protocol/properties.js';
import { releaseOf } from '../rabbitmq/release.js';
import { channelQuotaIn, isInvalidExpiration, missingExchangeIn } from '../rabbitmq/replies.js';
import { ignore, sentence } from '../common/thrown.js';
import { within } from '../common/waiting.js';
import type { EncodedMessage } from '../pool/pending-publish.js';
import type { Pool } from '../pool/pool.js';
import type { ReconnectingConnection } from '../pool/reconnecting-connection.js';
import type { AmqpError } from '../protocol/errors.js';
import { ReplyCode } from '../protocol/frames.js';

/** RabbitMQ logs each refusal, so a permission that it has shown is not asked for again for this long. */
const PERMISSION_TRUSTED_FOR = 60_000;
const MOST_REMEMBERED = 10_000;

/**
 * Finds what the broker would refuse among some messages, without sending any: a missing queue or exchange, a lack of
 * permission, a wrong user id, too large a body. RabbitMQ routes a message even in a transaction that is rolled back,
 * and an exchange of a plugin or a direct reply address then keeps it. So no rehearsed message is routed anywhere.
 */
export class Rehearsal {
  /** Until when each exchange counts as open to this login. */
  private readonly permitted = new Map<string, number>();

  constructor(private readonly pool: Pool) {}

  /** Throws `PublishError`. */
  async run(
    messages: readonly EncodedMessage[],
    link: ReconnectingConnection,
    timeout: number,
  ): Promise<void> {
    const deadline = performance.now() + timeout;
    const check = async (): Promise<void> => {
      const connection = await link.ready(timeout);
      try {
        await this.checkAll(connection, messages);
      } catch (error) {
        // A channel over the quota is no fault of these messages, and the next connection keeps within it.
        if (!(error instanceof ConnectionLostError && channelQuotaIn(error)) || performance.now() > deadline)
          throw error;
        await connection.closed;
        await check();
      }
    };
    try {
      await within(timeout, check(), () => {
        throw failure(
          'PUBLISH_TIMEOUT',
          `no answer within ${timeout} ms; ${link.obstacle ?? 'it is connected'}`,
        );
      });
    } catch (error) {
      const exchange = missingExchangeIn(error);
      if (exchange !== undefined) this.pool.emit('unroutable', { exchange, routingKey: '' });
      const why = exchange === undefined ? error : `${sentence(error)} ${NO_EXCHANGE_ADVICE}`;
      throw error instanceof PublishError ? error : failure(codeOf(error), why, error);
    }
  }

  private async checkAll(connection: Connection, messages: readonly EncodedMessage[]): Promise<void> {
    await this.checkQueues(connection, messages);
    for (const message of firstOfEach(messages, ({ exchange }) => exchange))
      await this.checkExchange(connection, message);
    await checkContent(connection, messages);
  }

  private async checkQueues(connection: Connection, messages: readonly EncodedMessage[]): Promise<void> {
    const direct = messages.filter(({ mandatory, exchange }) => mandatory && exchange === '');
    for (const queue of new Set(direct.map(({ routingKey }) => routingKey))) {
      const refusal = await refusalOf(connection, (channel) =>
        channel.declareQueue(queue, { passive: true }),
      );
      // A queue that this user may not look at can still be published to.
      if (!hasReplyCode(refusal, ReplyCode.notFound)) continue;
      this.pool.emit('unroutable', { exchange: '', routingKey: queue });
      throw failure('UNROUTABLE', `${sentence(refusal.replyText)} ${NO_QUEUE_ADVICE}`, refusal);
    }
  }

  /** A message with a malformed expiration passes every check of its exchange, and is refused before it is routed. */
  private async checkExchange(
    connection: Connection,
    { exchange, routingKey }: EncodedMessage,
  ): Promise<void> {
    if (exchange === '') return;
    const isKnown = performance.now() < (this.permitted.get(exchange) ?? 0);
    if (isKnown || !releaseOf(connection).checksExpirationBeforeRouting) {
      const refusal = await refusalOf(connection, (channel) =>
        channel.declareExchange(exchange, '', { passive: true }),
      );
      if (hasReplyCode(refusal, ReplyCode.notFound)) throw refusal;
      return;
    }
    const probe = { exchange, routingKey, properties: { expiration: 'rehearsal' }, body: '', size: 0 };
    const refusal = await refusalOf(connection, (channel) => publishInVain(channel, [probe]));
    if (refusal && !isInvalidExpiration(refusal)) throw refusal;
    if (this.permitted.size >= MOST_REMEMBERED) this.permitted.clear();
    this.permitted.set(exchange, performance.now() + PERMISSION_TRUSTED_FOR);
  }
}

type Probe = Omit<EncodedMessage, 'mandatory'>;

/** Sends each message's properties, and the largest body, to a queue that cannot exist. */
async function checkContent(connection: Connection, messages: readonly EncodedMessage[]): Promise<void> {
  const largest = messages.reduce((found, message) => (message.size > found.size ? message : found));
  const probes = messages.map((message): Probe => {
    const { body, size } = message === largest ? message : { body: '', size: 0 };
    return { exchange: '', routingKey: '', properties: withoutRecipients(message.properties), body, size };
  });
  const refusal = await refusalOf(connection, (channel) => publishInVain(channel, probes));
  const usesDefaultExchange = messages.some(({ exchange }) => exchange === '');
  if (refusal && (usesDefaultExchange || refusal.replyCode !== ReplyCode.accessRefused)) throw refusal;
}

/** A list of recipients is emptied, not removed, so that the broker still refuses one that is no list. */
function withoutRecipients(properties: Properties): Properties {
  if (!properties.headers) return properties;
  const headers = copyExact(properties.headers);
  for (const name of ['CC', 'BCC']) if (Array.isArray(headers[name])) headers[name] = [];
  return { ...properties, headers };
}

/** The transaction is never committed. */
async function publishInVain(channel: Channel, probes: readonly Probe[]): Promise<void> {
  await channel.enableTransactions();
  for (const probe of probes) channel.write({ ...probe, confirmed: ignore }, probe.body);
  await channel.rollback();
}

function firstOfEach<T>(items: readonly T[], keyOf: (item: T) => string): Iterable<T> {
  return new Map(items.toReversed().map((item) => [keyOf(item), item])).values();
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
