import { plugFrom, type Plug } from '../plug.js';
import { BYTES_TYPE, JSON_TYPE } from '../../serialization/serializers.js';

/** Outgoing: puts the body in the route's envelope and serializes it by `contentType`: JSON, unless it is bytes. */
export function format(): Plug {
  return plugFrom((next, { serializers, envelope }) => (message) => {
    const value = envelope ? envelope.wrap(message.body, message) : message.body;
    message.contentType ??= ArrayBuffer.isView(value) ? BYTES_TYPE : JSON_TYPE;
    message.body = serializers.format(value, message.contentType);
    return next(message);
  });
}
