import type { MethodFields, MethodName } from './methods.js';
import type { Properties } from './properties.js';

export const PROTOCOL_HEADER = 'AMQP\x00\x00\x09\x01';
export const FRAME_METHOD = 1;
export const FRAME_HEADER = 2;
export const FRAME_BODY = 3;
export const FRAME_HEARTBEAT = 8;
export const FRAME_END = 0xce;
/** Type, channel and size. */
export const FRAME_PREFIX = 7;
/** The prefix and the end byte. */
export const FRAME_OVERHEAD = 8;
export const MIN_FRAME_MAX = 4096;
export const DEFAULT_FRAME_MAX = 131_072;
export const BASIC_CLASS = 60;

export const ReplyCode = {
  success: 200,
  noRoute: 312,
  connectionForced: 320,
  invalidPath: 402,
  accessRefused: 403,
  notFound: 404,
  resourceLocked: 405,
  preconditionFailed: 406,
  frameError: 501,
  syntaxError: 502,
  commandInvalid: 503,
  channelError: 504,
  unexpectedFrame: 505,
  resourceError: 506,
  notAllowed: 530,
  notImplemented: 540,
  internalError: 541,
} as const;

/** A decoded method; checking `name` narrows `fields`. */
export type MethodFrame<Name extends MethodName = MethodName> = {
  [N in Name]: { type: 'method'; channel: number; name: N; fields: MethodFields<N> };
}[Name];

/** The size and properties of the message whose body follows. */
export interface HeaderFrame {
  type: 'header';
  channel: number;
  bodySize: number;
  properties: Properties;
  /** Part of the headers was nested past the depth limit and is left as `encoded` fields. */
  tooDeep: boolean;
}

/** A decoded AMQP frame. */
export type Frame =
  | MethodFrame
  | HeaderFrame
  | {
      type: 'body';
      channel: number;
      payload: Buffer;
      /** @internal The next frame may overwrite the payload. */
      lent?: true;
    }
  | { type: 'heartbeat'; channel: number };
