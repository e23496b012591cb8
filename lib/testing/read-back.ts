import type { Runtime } from '../broker/runtime.js';
import type { Content } from '../client/delivery.js';
import type { QueuePlan } from '../consuming/plan.js';
import { resolveEnvelope } from '../pipeline/envelopes.js';
import { Message } from '../pipeline/message.js';
import { receivedMessage } from '../pipeline/received-message.js';
import { errorQueueName } from '../pipeline/stored-format.js';
import { unpacking } from '../pipeline/unpacking.js';
import { copyExact } from '../protocol/field.js';

/** A copy of a sent message, with the body that a receiver would read from its bytes. */
export function readSent(sent: Message): Message {
  const { context, route, exchange, routingKey, headers } = sent;
  const message = new Message<unknown>(
    context,
    route,
    exchange,
    routingKey,
    sent,
    copyExact(headers),
    undefined,
  );
  message.setRaw(Buffer.from(sent.raw));
  // A plug may have made the bytes unreadable, by encrypting them for one.
  return parsedOr(message, sent.body);
}

/** A message of an error queue, as it was when it failed. */
export function readParked(runtime: Runtime, plan: QueuePlan, route: string, stored: Content): Message {
  const { options } = plan.handlers.find(({ handler }) => handler.route === route) ?? plan.handlers[0]!;
  const context = runtime.pipelines.context({
    contentType: options.contentType,
    envelope: resolveEnvelope(plan.options.envelope),
  });
  const origin = stored.properties.headers?.['original-queue'];
  const delivery = { ...stored, body: Buffer.from(stored.body), deliveryTag: 0, redelivered: false };
  const home = typeof origin === 'string' ? origin : plan.queue;
  const message = receivedMessage(delivery, errorQueueName(home), route, context);
  message.queue = home;
  const { 'error-name': name, 'error-message': text, 'error-stack': stack } = message.headers;
  message.attempt = Math.max(1, message.attempt - 1);
  message.park(typeof text === 'string' ? Object.assign(new Error(text), { name, stack }) : undefined);
  return parsedOr(message, message.raw);
}

function parsedOr(message: Message, fallback: unknown): Message {
  message.body = message.raw;
  try {
    void unpacking(message.context)(message);
  } catch {
    message.body = fallback;
  }
  return message;
}
