import type { Connection } from '../client/connection.js';
import { refusalOf } from '../client/with-channel.js';
import { dueExchangeName } from '../pipeline/stored-format.js';
import { isUnavailableQueue } from '../rabbitmq/replies.js';
import { nameProblem } from '../topology/check.js';

// The default exchange gives a copy its queue's name as its routing key. If the broker later dead-letters that copy,
// bindings for the real key miss it. So each queue has a fanout exchange through which copies come back as they were.

/** Resolves with the exchange's name, or with nothing if this login may not set it up. Rejects while the queue's node is away. */
export async function declareDueExchange(connection: Connection, queue: string): Promise<string | undefined> {
  const exchange = dueExchangeName(queue);
  if (nameProblem(exchange)) return undefined;
  const refusal = await refusalOf(connection, async (channel) => {
    await channel.declareExchange(exchange, 'fanout');
    await channel.bindQueue(queue, exchange);
  });
  if (refusal && isUnavailableQueue(refusal)) throw refusal;
  return refusal ? undefined : exchange;
}

/** A queue that was deleted and declared again has lost its binding, and retries that wait could not reach it. */
export async function rebindDueExchange(connection: Connection, queue: string): Promise<void> {
  const exchange = dueExchangeName(queue);
  if (!nameProblem(exchange)) await refusalOf(connection, (channel) => channel.bindQueue(queue, exchange));
}
