// What handlers and callers that were written for another library still do.
import { quote } from '../../common/text.js';
import { nestEnvelope, resolveEnvelope } from '../../pipeline/envelopes.js';
import type { Message } from '../../pipeline/message.js';
import type { Layer } from '../../pipeline/plug.js';
import { AmqpError } from '../../protocol/errors.js';
import { isDirectReplyAddress } from '../../rabbitmq/direct-reply.js';
import type { QueuePlan } from '../plan.js';
import { deliveriesOf } from './delivery.js';

/** Whether a handler has returned the `Nack` of @golevelup/nestjs-rabbitmq, which is no dependency of ours. */
export function isNack(result: unknown): result is { requeue: unknown } {
  if (typeof result !== 'object' || result === null || !('requeue' in result)) return false;
  for (let on: unknown = result; on; on = Object.getPrototypeOf(on)) {
    if ((on as object).constructor?.name === 'Nack') return true;
  }
  return false;
}

/** A `Nack` that requeues becomes a retry, which uses an attempt and so cannot loop. Any other rejects. */
export function honourNack(result: unknown, call: Message): void {
  if (!isNack(result)) return;
  for (const { message } of deliveriesOf(call)) {
    if (result.requeue) {
      message.error ??= new AmqpError('NACKED', 'The handler has returned Nack(true).');
      message.retry();
    } else {
      message.reject();
    }
  }
}

/** To be called for a message whose handler sends no reply. Some senders put a reply address on every event. */
export function warnIfRequest({ replyTo, correlationId, queue, context }: Message, handler: string): void {
  if (!replyTo || (correlationId === undefined && !isDirectReplyAddress(replyTo))) return;
  context.logger.warnOnce(
    `request ${handler}`,
    `${handler} has got a request from ${quote(queue)}, and does not answer it, so the caller keeps waiting. ` +
      'Use @Respond in place of @Subscribe, or have the caller send an event.',
  );
}

/** Among several handlers a route's name stands for its pattern, but a queue's only handler gets every pattern. */
export function warnOfOtherPatterns({ name, handlers, options: { envelope } }: QueuePlan): Layer[] {
  const { handler, options } = handlers[0]!;
  const named =
    handler.route !== name && (options.pattern ?? options.type ?? options.routingKey) === undefined;
  if (handlers.length > 1 || !named || resolveEnvelope(envelope) !== nestEnvelope) return [];
  const warn: Layer = (next) => (message) => {
    if (message.type !== handler.route) {
      message.context.logger.warnOnce(
        `pattern ${handler.label}`,
        `${handler.label} has got the pattern ${quote(String(message.type))}, and runs because it is the only handler of ` +
          `${quote(message.queue)}. To park other patterns, give it the option pattern: ${quote(handler.route)}.`,
      );
    }
    return next(message);
  };
  return [warn];
}
