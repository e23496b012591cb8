import { constants } from 'node:buffer';
import * as zlib from 'node:zlib';
import { quote } from '../common/text.js';
import { reasonOf } from '../common/thrown.js';
import { EncodeError, LimitError } from '../protocol/errors.js';
import type { Body } from '../protocol/frame-writer.js';
import { knownCharset } from './charset.js';
import { DecodeError } from './errors.js';

interface Compression {
  compress(body: Body): Buffer;
  decompress(bytes: Buffer, options: { maxOutputLength: number }): Buffer;
}

// The synchronous forms keep messages in order, and cost less than parsing the result does.
const gzip: Compression = { compress: (body) => zlib.gzipSync(body), decompress: zlib.unzipSync };
const deflate: Compression = {
  compress: (body) => zlib.deflateSync(body),
  // .NET writes deflate without the zlib wrapper.
  decompress: (bytes, options) =>
    (bytes[0]! & 0x0f) === 8 && bytes.readUInt16BE(0) % 31 === 0
      ? zlib.inflateSync(bytes, options)
      : zlib.inflateRawSync(bytes, options),
};
const brotli: Compression = {
  // The default quality, 11, takes about a second for each megabyte.
  compress: (body) => zlib.brotliCompressSync(body, { params: { [zlib.constants.BROTLI_PARAM_QUALITY]: 4 } }),
  decompress: zlib.brotliDecompressSync,
};

const COMPRESSIONS: ReadonlyMap<string, Compression> = new Map([
  ['gzip', gzip],
  ['x-gzip', gzip],
  ['deflate', deflate],
  ['zlib', deflate],
  ['br', brotli],
  ['brotli', brotli],
  ['x-brotli', brotli],
]);
const NO_OPS: readonly string[] = ['', 'identity', 'none', 'binary', '7bit', '8bit', 'ascii-8bit'];

/** Spring AMQP and Celery put a charset in content-encoding too: `UTF-8`, `gzip:UTF-8`, `gzip, UTF-8`. */
function tokensOf(contentEncoding: string): string[] {
  const tokens = contentEncoding.toLowerCase().split(/[,:;]/);
  return tokens.map((token) => token.trim()).filter((token) => !NO_OPS.includes(token));
}

export function charsetIn(contentEncoding: string | undefined): string | undefined {
  if (!contentEncoding) return undefined;
  return tokensOf(contentEncoding).find((token) => !COMPRESSIONS.has(token) && knownCharset(token));
}

/** The first token that is neither a compression nor a charset. */
export function unknownEncodingIn(contentEncoding: string): string | undefined {
  return tokensOf(contentEncoding).find((token) => !COMPRESSIONS.has(token) && !knownCharset(token));
}

export function compress(body: Body, contentEncoding: string): Body {
  const unknown = unknownEncodingIn(contentEncoding);
  if (unknown)
    throw new EncodeError(`The contentEncoding ${quote(unknown)} is unknown. Use gzip, deflate or br.`);
  const charset = charsetIn(contentEncoding);
  if (typeof body === 'string' && charset && knownCharset(charset) !== 'utf-8') {
    throw new EncodeError(
      `Text is written as UTF-8. For the contentEncoding ${quote(charset)}, pass a Buffer.`,
    );
  }
  return tokensOf(contentEncoding).reduce(
    (bytes, token) => COMPRESSIONS.get(token)?.compress(bytes) ?? bytes,
    body,
  );
}

export function decompress(body: Buffer, contentEncoding: string, limit: number): Buffer {
  if (body.length === 0) return body;
  const unknown = unknownEncodingIn(contentEncoding);
  if (unknown)
    throw new DecodeError(`The content encoding ${quote(unknown)} is not gzip, deflate, br or a charset.`);
  const maxOutputLength = Math.min(Math.max(1, limit), constants.MAX_LENGTH);
  return tokensOf(contentEncoding).reduceRight((bytes, token) => {
    try {
      return COMPRESSIONS.get(token)?.decompress(bytes, { maxOutputLength }) ?? bytes;
    } catch (cause) {
      if ((cause as { code?: string }).code === 'ERR_BUFFER_TOO_LARGE') {
        throw tooLarge(`The body decompresses to more than the ${limit} bytes of limits.incomingBody.`);
      }
      throw new DecodeError(`The body is not valid ${token}: ${reasonOf(cause)}`, { cause });
    }
  }, body);
}

function tooLarge(message: string): DecodeError {
  return new DecodeError(message, { cause: new LimitError(message) });
}
