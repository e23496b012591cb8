import type { Connection } from '../client/connection.js';
import type { Delivery } from '../client/delivery.js';
import { KeyedMutex } from '../common/keyed-mutex.js';
import { resolveEnvelope } from '../pipeline/envelopes.js';
import type { Message } from '../pipeline/message.js';
import { receivedMessage } from '../pipeline/received-message.js';
import { unpacking } from '../pipeline/unpacking.js';
import { originIn } from './copies.js';
import type { ResolvedQueue } from './resolved-queue.js';

export type Reader<T> = (delivery: Delivery, scan?: { connection: Connection }) => Promise<Message<T>>;

/** Reads deliveries as the route would. One that cannot be read keeps its bytes as its body, and gets an `error`. */
export function readerFor<T>(resolved: ResolvedQueue): Reader<T> {
  const { access, queue, route, options } = resolved;
  const context = access.pipelines.context({
    decoding: new KeyedMutex(),
    contentType: options.contentType,
    envelope: resolveEnvelope(options.envelope),
  });
  const unpack = unpacking(context);
  return async (delivery, scan) => {
    const message = receivedMessage(delivery, queue, route, context, scan?.connection.login);
    const { exchange, routingKey, attemptsMade } = originIn(delivery, resolved);
    Object.assign(message, { exchange, routingKey, attempt: attemptsMade + 1 });
    try {
      if (delivery.error) throw delivery.error;
      await unpack(message);
    } catch (error) {
      message.body = message.raw;
      message.error = error;
    }
    return message as Message<T>;
  };
}
