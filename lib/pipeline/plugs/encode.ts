import { EncodeError } from '../../protocol/errors.js';
import type { Body } from '../../protocol/frame-writer.js';
import { asBuffer } from '../../protocol/text.js';
import { compress } from '../../serialization/encodings.js';
import { plugFrom, type Plug } from '../plug.js';

/** Outgoing: compresses the body as its `contentEncoding` says (gzip, deflate, br). */
export function encode(): Plug {
  return plugFrom((next) => (message) => {
    const { contentEncoding, body } = message;
    if (contentEncoding) message.body = compress(serialized(body), contentEncoding);
    return next(message);
  });
}

export function serialized(body: unknown): Body {
  if (typeof body === 'string') return body;
  if (ArrayBuffer.isView(body)) return asBuffer(body);
  throw new EncodeError('The body is neither text nor bytes. Put format() in basePipeline, before encode().');
}
