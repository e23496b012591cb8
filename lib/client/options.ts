import type { Duplex } from 'node:stream';
import type { ConnectionOptions as TlsOptions } from 'node:tls';
import * as v from 'valibot';
import type { FieldTable } from '../protocol/field.js';
import { MIN_FRAME_MAX, type Frame } from '../protocol/frames.js';
import {
  callback,
  fieldTable,
  oneOrMany,
  optionsObject,
  positiveDuration,
  shortString,
  wholeNumber,
} from './check-options.js';

/** A SASL mechanism of your own. */
export interface AuthMechanism {
  name: string;
  /** Called without a challenge for the first response, then once for each challenge the broker sends. */
  respond(challenge?: Buffer): string | Uint8Array | Promise<string | Uint8Array>;
}

/** A built-in mechanism by name, or one of your own. */
export type Mechanism = 'PLAIN' | 'AMQPLAIN' | 'EXTERNAL' | 'ANONYMOUS' | AuthMechanism;

/** Supplies the stream to speak AMQP over, in place of a TCP or TLS socket. */
export type Transport = (target: { host: string; port: number }) => Duplex | Promise<Duplex>;

/** `in` is from the broker, `out` is to it. */
export type Direction = 'in' | 'out';

/** How to reach a broker and log in. */
export interface ConnectOptions {
  /** @default 'localhost' */
  host?: string;
  /** @default 5672, or 5671 with TLS */
  port?: number;
  /** @default 'guest' */
  username?: string;
  /** @default 'guest' */
  password?: string;
  /** @default '/' */
  vhost?: string;
  /** `true`, or options for `tls.connect` (`ca`, `cert`, `key`, `servername`). Certificates are verified. */
  tls?: boolean | TlsOptions;
  /**
   * The first that the broker offers is used.
   * @default ['PLAIN', 'AMQPLAIN']
   */
  mechanism?: Mechanism | readonly Mechanism[];
  /**
   * In milliseconds, rounded up to seconds; a smaller offer from the broker wins. 0 turns heartbeats off.
   * @default 60_000
   */
  heartbeat?: number;
  /** @default the broker's offer, at most 1 MiB */
  frameMax?: number;
  /** @default the broker's offer */
  channelMax?: number;
  /**
   * For each address of the host: one deadline over TCP, TLS and the AMQP handshake. DNS can add up to 5 s.
   * @default 10_000
   */
  connectTimeout?: number;
  /**
   * How long the broker may leave a call, such as a declaration, unanswered. Then its channel is given up.
   * @default 30_000
   */
  answerTimeout?: number;
  /** The connection's name in the broker's management tools. */
  name?: string;
  /** Added to the properties that the client announces. */
  clientProperties?: FieldTable;
  /** Supplies the stream, in place of a socket. */
  transport?: Transport;
  /** Limits on what the broker delivers. */
  limits?: {
    /**
     * A larger body is skipped; its delivery has an empty body and an `error`.
     * @default 128 MiB
     */
    incomingBody?: number;
    /** @default 64 */
    tableDepth?: number;
  };
  /** Sees every decoded frame, the handshake and its credentials included. */
  onFrame?: (direction: Direction, frame: Frame) => void;
  /** Sees the raw bytes, the handshake and its credentials included. */
  onBytes?: (direction: Direction, bytes: Buffer) => void;
  /** Gives up connecting. It has no effect once the connection is open. */
  signal?: AbortSignal;
}

export const DEFAULT_CONNECT_TIMEOUT = 10_000;
export const DEFAULT_ANSWER_TIMEOUT = 30_000;
export const DEFAULT_INCOMING_BODY = 128 * 1024 * 1024;
export const tableDepthSchema = wholeNumber(2, 1000);

export const connectEntries = {
  // The host appears in errors, so a URL with its password must not pass for one.
  host: v.custom(
    (host) => typeof host === 'string' && /^[^@/\s\p{Cc}]+$/u.test(host),
    'a host name or an IP address',
  ),
  port: wholeNumber(1, 65_535),
  username: v.string(),
  password: v.string(),
  vhost: shortString,
  tls: v.union([v.boolean(), v.looseObject({})]),
  mechanism: oneOrMany(
    v.union(
      [
        v.picklist(['PLAIN', 'AMQPLAIN', 'EXTERNAL', 'ANONYMOUS']),
        v.object({ name: shortString, respond: callback }),
      ],
      'PLAIN, AMQPLAIN, EXTERNAL, ANONYMOUS or { name, respond }',
    ),
  ),
  heartbeat: v.custom(
    (ms) => ms === 0 || (typeof ms === 'number' && ms >= 1000 && ms <= 65_535_000),
    'in milliseconds, 1000 or more (or 0 for none)',
  ),
  frameMax: wholeNumber(MIN_FRAME_MAX, 2 ** 31 - 1),
  channelMax: wholeNumber(1, 65_535),
  connectTimeout: positiveDuration,
  answerTimeout: positiveDuration,
  name: v.string(),
  clientProperties: fieldTable,
  transport: callback,
  onFrame: callback,
  onBytes: callback,
};

export const connectSchema = optionsObject({
  ...connectEntries,
  limits: optionsObject({ incomingBody: wholeNumber(0), tableDepth: tableDepthSchema }),
  signal: v.custom(
    (signal) => typeof (signal as AbortSignal | null)?.aborted === 'boolean',
    'an AbortSignal',
  ),
});

export function targetOf(options: ConnectOptions): { host: string; port: number } {
  return { host: options.host ?? 'localhost', port: options.port ?? (options.tls ? 5671 : 5672) };
}

/** Where a connection goes, without credentials. */
export function addressOf(options: ConnectOptions): string {
  const { host, port } = targetOf(options);
  const vhost = (options.vhost ?? '/') === '/' ? '' : `/${encodeURIComponent(options.vhost!)}`;
  return `${options.tls ? 'amqps' : 'amqp'}://${host.includes(':') ? `[${host}]` : host}:${port}${vhost}`;
}
