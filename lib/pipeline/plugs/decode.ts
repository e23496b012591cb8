import { decompress } from '../encodings.js';
import { plugFrom, type Plug } from '../plug.js';

/** Incoming: undoes the content encoding (gzip, deflate, br), up to `limits.incomingBody`. */
export function decode(): Plug {
  return plugFrom((next, { limits }) => (message) => {
    const { contentEncoding, headers } = message;
    if (contentEncoding && Buffer.isBuffer(message.body)) {
      message.body = decompress(message.body, contentEncoding, limits.incomingBody);
    }
    // Celery names its compression in a header.
    const { compression } = headers;
    if (
      typeof compression === 'string' &&
      compression.startsWith('application/') &&
      Buffer.isBuffer(message.body)
    ) {
      message.body = decompress(message.body, compression.slice('application/'.length), limits.incomingBody);
    }
    return next(message);
  });
}
