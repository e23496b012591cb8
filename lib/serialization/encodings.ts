import { constants } from 'node:buffer';
import { promisify } from 'node:util';
import * as zlib from 'node:zlib';
import { quote } from '../common/text.js';
import { reasonOf } from '../common/thrown.js';
import { EncodeError } from '../protocol/errors.js';
import type { Body } from '../protocol/frame-writer.js';
import { knownCharset } from './charset.js';
import { DecodeError } from './decode-error.js';

type Inflate<Result> = (bytes: Buffer, options: { maxOutputLength: number }) => Result;

interface Compression {
  compress(body: Body): Buffer;
  inflateNow: Inflate<Buffer>;
  /** In the thread pool. */
  inflate: Inflate<Promise<Buffer>>;
}

const gzip: Compression = {
  compress: (body) => zlib.gzipSync(body),
  inflateNow: zlib.unzipSync,
  inflate: promisify(zlib.unzip),
};
const deflate: Compression = {
  compress: (body) => zlib.deflateSync(body),
  inflateNow: (bytes, options) => (isWrapped(bytes) ? zlib.inflateSync : zlib.inflateRawSync)(bytes, options),
  inflate: (bytes, options) => promisify(isWrapped(bytes) ? zlib.inflate : zlib.inflateRaw)(bytes, options),
};
const brotli: Compression = {
  // The default quality, 11, takes about a second for each megabyte.
  compress: (body) => zlib.brotliCompressSync(body, { params: { [zlib.constants.BROTLI_PARAM_QUALITY]: 4 } }),
  inflateNow: zlib.brotliDecompressSync,
  inflate: promisify(zlib.brotliDecompress),
};

/** .NET writes deflate without the zlib wrapper. */
function isWrapped(bytes: Buffer): boolean {
  return (bytes[0]! & 0x0f) === 8 && bytes.readUInt16BE(0) % 31 === 0;
}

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

/** The compressions that `contentEncoding` names, in the order in which they are to be undone. */
export function compressionsIn(contentEncoding: string): string[] {
  const unknown = unknownEncodingIn(contentEncoding);
  if (unknown)
    throw new DecodeError(`The content encoding ${quote(unknown)} is not gzip, deflate, br or a charset.`);
  return tokensOf(contentEncoding)
    .filter((token) => COMPRESSIONS.has(token))
    .reverse();
}

/** Undefined if the result would have more than `limit` bytes. */
export function inflateNow(body: Buffer, compressions: readonly string[], limit: number): Buffer | undefined {
  let bytes = body;
  for (const name of compressions) {
    try {
      bytes = COMPRESSIONS.get(name)!.inflateNow(bytes, upTo(limit));
    } catch (cause) {
      return unlessInvalid(name, cause);
    }
  }
  return bytes;
}

/** Like `inflateNow`, off the event loop. */
export async function inflate(
  body: Buffer,
  compressions: readonly string[],
  limit: number,
): Promise<Buffer | undefined> {
  let bytes = body;
  for (const name of compressions) {
    try {
      bytes = await COMPRESSIONS.get(name)!.inflate(bytes, upTo(limit));
    } catch (cause) {
      return unlessInvalid(name, cause);
    }
  }
  return bytes;
}

function upTo(limit: number): { maxOutputLength: number } {
  return { maxOutputLength: Math.min(Math.max(1, limit), constants.MAX_LENGTH) };
}

function unlessInvalid(compression: string, cause: unknown): undefined {
  if ((cause as { code?: string }).code === 'ERR_BUFFER_TOO_LARGE') return undefined;
  throw new DecodeError(`The body is not valid ${compression}: ${reasonOf(cause)}`, { cause });
}
