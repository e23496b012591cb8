import { quote } from '../common/text.js';
import { ignore, isPromiseLike, reasonOf } from '../common/thrown.js';
import { EncodeError } from '../protocol/errors.js';
import type { Body } from '../protocol/frame-writer.js';
import { asBuffer } from '../protocol/text.js';
import { decodeText, knownCharset, looksWide } from './charset.js';
import { DecodeError } from './decode-error.js';
import { JsonReader } from './json-reader.js';
import { isInexactNumber, stringifyJson } from './json.js';

/** Turns values into bodies of one content type and back. With `text`, `parse` gets a string with the charset undone. */
export type Serializer =
  | { text: true; format(value: unknown): string; parse(text: string): unknown }
  | { text?: false; format(value: unknown): Uint8Array | string; parse(bytes: Buffer): unknown };

export const JSON_TYPE = 'application/json';
export const BYTES_TYPE = 'application/octet-stream';

const HOLLOW_IN_JSON = /^\[object (Promise|Map|Set|ArrayBuffer|Blob)]$/;

function formatJson(value: unknown): string {
  const text = stringifyJson(value) as string | undefined;
  if (text === undefined) throw new Error(`a ${typeof value} has no JSON form`);
  const kind = text === '{}' && HOLLOW_IN_JSON.exec(Object.prototype.toString.call(value))?.[1];
  if (!kind) return text;
  throw new Error(`this ${kind} would be sent as {}; ${kind === 'Promise' ? 'await' : 'convert'} it first`);
}

const plainText: Serializer = {
  text: true,
  format(value) {
    if (typeof value === 'string') return value;
    throw new Error(`the body must be a string, not of type ${typeof value}`);
  },
  parse: (text) => text,
};

const bytes: Serializer = { format: (value) => plainText.format(value), parse: (body) => body };

const JSON_TYPES = /^((application|text)\/json|json|.*\+json)$/;
const BUILT_IN: readonly [RegExp, Serializer][] = [
  [/^(text(\/.*)?|application\/xml|.*\+xml)$/, plainText],
  [/^(application\/(octet-stream|data|pdf)|(image|audio|video)\/.*)$/, bytes],
];

interface MediaType {
  serializer: Serializer | undefined;
  charset: string | undefined;
}

const MOST_CACHED = 256;

/** The built-in and registered serializers, by content type. */
export class Serializers {
  private readonly registered: ReadonlyMap<string, Serializer>;
  private readonly json: Serializer;
  private readonly cache = new Map<string, MediaType>();

  constructor(
    registered: Readonly<Record<string, Serializer>> = {},
    private readonly jsonReader = new JsonReader(),
  ) {
    this.json = { text: true, format: formatJson, parse: (text) => jsonReader.parse(text) };
    this.registered = new Map(Object.entries(registered).map(([type, one]) => [essenceOf(type), one]));
  }

  has(contentType: string): boolean {
    return this.lookUp(contentType).serializer !== undefined;
  }

  /** Whether a body of this type is handed over as it is. */
  keepsBytes(contentType: string): boolean {
    return this.lookUp(contentType).serializer === bytes;
  }

  /** Whether a body of this type becomes text before any serializer sees it. */
  readsText(contentType: string | undefined): boolean {
    return contentType !== undefined && this.lookUp(contentType).serializer?.text === true;
  }

  /** Whether `value` can go out under this content type as it stands. */
  suits(value: unknown, contentType: string): boolean {
    const { serializer, charset } = this.lookUp(contentType);
    if (!serializer || !isUtf8(charset)) return false;
    if (ArrayBuffer.isView(value)) return serializer === bytes;
    return serializer === plainText ? typeof value === 'string' : serializer !== bytes;
  }

  /** Bytes count as serialized already, and `undefined` is an empty body. */
  format(value: unknown, contentType: string): Body {
    if (value === undefined) return '';
    if (ArrayBuffer.isView(value)) return asBuffer(value);
    const { serializer, charset } = this.lookUp(contentType);
    try {
      if (!serializer) throw new Error('it has no serializer; register one in serializers, or pass a Buffer');
      if (!isUtf8(charset)) throw new Error('text is written as UTF-8; pass a Buffer for any other charset');
      const body = serializer.format(value);
      if (typeof body === 'string' || ArrayBuffer.isView(body)) return body;
      throw new Error("its serializer's format must return a string or bytes, and not a promise");
    } catch (cause) {
      throw new EncodeError(`Cannot write the body as ${quote(contentType)}: ${reasonOf(cause)}`, { cause });
    }
  }

  /** `queue` is where the body has come from. */
  parse(
    body: Buffer,
    contentType: string | undefined,
    fallbackCharset: string | undefined,
    queue?: string,
  ): unknown {
    if (!contentType) return this.parseUntyped(body, fallbackCharset, queue);
    const { serializer, charset = fallbackCharset } = this.lookUp(contentType);
    if (body.length === 0 && serializer !== plainText) return this.parseEmpty(body, serializer);
    if (!serializer) {
      throw new DecodeError(
        `There is no serializer for ${quote(contentType)}. Register one in serializers, or set contentType on the route.`,
      );
    }
    if (!serializer.text) return this.read(body, serializer, contentType);
    const text = decodeText(body, charset);
    // JSON refuses control characters by itself.
    if (serializer !== this.json && charset === undefined && looksWide(text)) {
      throw new DecodeError(
        'The text is full of control bytes, so it may be UTF-16. Have the producer name its charset, as in "text/plain; charset=utf-16le".',
      );
    }
    return this.read(text, serializer, contentType, queue);
  }

  /** JSON if it is JSON, else text if it is text, else bytes. What starts like a JSON object must be one. */
  private parseUntyped(body: Buffer, charset: string | undefined, queue?: string): unknown {
    if (body.length === 0) return undefined;
    let text: string;
    try {
      text = decodeText(body, charset);
    } catch (error) {
      if (charset === undefined && !startsLikeJson(body.toString('latin1', 0, 256).replaceAll('\0', '')))
        return body;
      throw error;
    }
    try {
      const serializer = this.lookUp(JSON_TYPE).serializer!;
      const value = this.read(serializer.text ? text : Buffer.from(text), serializer, JSON_TYPE, queue);
      // Nobody has said that it is a number: it may be a serial number or a hash. A registered serializer may keep it whole.
      const guessed = typeof value === 'number' || (typeof value !== 'object' && serializer === this.json);
      return guessed && (typeof value === 'bigint' || isInexactNumber(text)) ? text : value;
    } catch (error) {
      if (startsLikeJson(text)) throw error;
      return body.includes(0) && !charset && body[0]! < 0xfe ? body : text;
    }
  }

  /** In some binary formats, such as Protocol Buffers, no bytes are a value too. In the rest they are `undefined`. */
  private parseEmpty(body: Buffer, serializer: Serializer | undefined): unknown {
    try {
      return serializer && !serializer.text ? this.read(body, serializer, '') : undefined;
    } catch {
      return undefined;
    }
  }

  private read(input: string | Buffer, serializer: Serializer, contentType: string, queue?: string): unknown {
    try {
      if (serializer === this.json) return this.jsonReader.parse(input as string, queue);
      const value = serializer.parse(input as string & Buffer);
      if (!isPromiseLike(value)) return value;
      value.then(undefined, ignore);
      throw new Error("its serializer's parse must return the value, and not a promise");
    } catch (cause) {
      throw new DecodeError(`The body is not valid ${quote(contentType)}: ${reasonOf(cause)}`, { cause });
    }
  }

  private lookUp(contentType: string): MediaType {
    let media = this.cache.get(contentType);
    if (media) return media;
    const type = essenceOf(contentType);
    media = {
      serializer:
        this.registered.get(type) ??
        this.registered.get(type.replace(/^.*\+/, 'application/')) ??
        (JSON_TYPES.test(type) ? this.json : BUILT_IN.find(([pattern]) => pattern.test(type))?.[1]),
      charset: /;\s*charset\s*=\s*["']?([^"';\s]+)/.exec(contentType.toLowerCase())?.[1],
    };
    if (this.cache.size >= MOST_CACHED) this.cache.clear();
    this.cache.set(contentType, media);
    return media;
  }
}

/** Without parameters, and without the `x-` that many types are also sent with. */
function essenceOf(contentType: string): string {
  return contentType.toLowerCase().split(';', 1)[0]!.trim().replace('/x-', '/');
}

function isUtf8(charset: string | undefined): boolean {
  return charset === undefined || knownCharset(charset) === 'utf-8';
}

export function startsLikeJson(text: string): boolean {
  return /^\W{0,4}?\s*(\[\s*)?\{\s*"/.test(text.slice(0, 256));
}
