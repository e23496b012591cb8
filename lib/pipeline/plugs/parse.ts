import { quote } from '../../common/text.js';
import { reasonOf } from '../../common/thrown.js';
import { ConfigError } from '../../protocol/errors.js';
import { charsetIn } from '../../serialization/encodings.js';
import type { Envelope } from '../envelopes.js';
import { DecodeError } from '../../serialization/decode-error.js';
import { isAmqp10, readAmqp10, refuseSpringBatch } from '../../serialization/framing.js';
import type { Message } from '../message.js';
import { plugFrom, type Plug } from '../plug.js';
import type { Serializers } from '../../serialization/serializers.js';

/** Incoming: turns the bytes into a value by their content type, and takes it out of the route's envelope. */
export function parse(): Plug {
  return plugFrom((next, { serializers, contentType, envelope }) => {
    if (contentType && !serializers.has(contentType)) {
      throw new ConfigError(
        `There is no serializer for ${quote(contentType)}, the contentType of an incoming route. Register one in serializers.`,
      );
    }
    const wantsBytes = contentType !== undefined && serializers.keepsBytes(contentType);
    return (message) => {
      if (Buffer.isBuffer(message.body) && !wantsBytes) {
        message.body = read(message.body, message, contentType ?? message.contentType, serializers);
      }
      if (envelope) unwrap(message, envelope);
      return next(message);
    };
  });
}

function read(
  body: Buffer,
  message: Message,
  contentType: string | undefined,
  serializers: Serializers,
): unknown {
  const charset = charsetIn(message.contentEncoding);
  refuseSpringBatch(body, message);
  if (!isAmqp10(body, message)) return serializers.parse(body, contentType, charset, message.queue);
  const { content, isText } = readAmqp10(body);
  if (!isText) return serializers.parse(content, contentType, charset, message.queue);
  const typeWithoutCharset = contentType?.split(';', 1)[0];
  return serializers.parse(content, typeWithoutCharset, 'utf-8', message.queue);
}

function unwrap(message: Message, envelope: Envelope): void {
  try {
    message.body = envelope.unwrap(message.body, message);
  } catch (cause) {
    throw new DecodeError(`Cannot unwrap the body: ${reasonOf(cause)}`, { cause });
  }
}
