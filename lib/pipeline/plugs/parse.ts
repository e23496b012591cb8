import { reasonOf } from '../../client/thrown.js';
import { ConfigError } from '../../protocol/errors.js';
import { quote } from '../../protocol/text.js';
import { charsetIn } from '../encodings.js';
import type { Envelope } from '../envelopes.js';
import { DecodeError } from '../errors.js';
import type { Message } from '../message.js';
import { plugFrom, type Plug } from '../plug.js';

/** Incoming: turns the bytes into a value by their content type, and takes it out of the route's envelope. */
export function parse(): Plug {
  return plugFrom((next, { serializers, contentType, envelope }) => {
    if (contentType && !serializers.has(contentType)) {
      throw new ConfigError(
        `There is no serializer for ${quote(contentType)}, the contentType of an incoming route. Register one in serializers.`,
      );
    }
    return (message) => {
      if (Buffer.isBuffer(message.body)) {
        const charset = charsetIn(message.contentEncoding);
        message.body = serializers.parse(message.body, contentType ?? message.contentType, charset);
      }
      if (envelope) unwrap(message, envelope);
      return next(message);
    };
  });
}

function unwrap(message: Message, envelope: Envelope): void {
  try {
    message.body = envelope.unwrap(message.body, message);
  } catch (cause) {
    throw new DecodeError(`Cannot unwrap the body: ${reasonOf(cause)}`, { cause });
  }
}
