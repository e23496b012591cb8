import { printable } from '../common/text.js';
import { AmqpError } from '../protocol/errors.js';

/** No connection came about: the address did not answer, TLS failed or the handshake timed out. */
export class ConnectError extends AmqpError {
  constructor(address: string, why: string, options?: ErrorOptions) {
    super('CONNECT_FAILED', `Cannot connect to ${address}: ${printable(why)}`, options);
  }
}

/** The broker did not accept the credentials. */
export class LoginRefusedError extends AmqpError {
  constructor(address: string, why: string) {
    super('LOGIN_REFUSED', `${address} refused the login; check the user and password. ${printable(why)}`);
  }
}

/** The login worked, but the virtual host is missing or closed to this user. */
export class VhostError extends AmqpError {
  constructor(address: string, why: string) {
    super(
      'VHOST_REFUSED',
      `${address} refused the virtual host; check that it exists and that the user has permissions on it. ${printable(why)}`,
    );
  }
}

/** An open connection ended without being asked to. The code is `HEARTBEAT_MISSED` if the broker fell silent. */
export class ConnectionLostError extends AmqpError {
  /** Set when the broker closed the connection and said why. */
  readonly replyCode: number | undefined;

  constructor(
    address: string,
    why: string,
    details: ErrorOptions & { replyCode?: number; silent?: boolean } = {},
  ) {
    super(
      details.silent ? 'HEARTBEAT_MISSED' : 'CONNECTION_LOST',
      `Lost the connection to ${address}: ${printable(why)}`,
      details,
    );
    this.replyCode = details.replyCode;
  }
}

/** The broker refused something and closed the channel. The connection lives on. */
export class ChannelError extends AmqpError {
  constructor(
    /** 403, 404, 405 or 406. */
    readonly replyCode: number,
    /** The broker's own words. */
    readonly replyText: string,
  ) {
    super('CHANNEL_ERROR', `The broker closed the channel with ${replyCode}: ${printable(replyText)}`);
  }
}

/** The channel, connection or broker was closed on purpose, before or during the call. */
export class ClosedError extends AmqpError {
  constructor(message: string) {
    super('CLOSED', message);
  }
}

/** A wait ran out of time. */
export class TimeoutError extends AmqpError {
  constructor(
    code:
      | 'CONFIRM_TIMEOUT'
      | 'STARTUP_TIMEOUT'
      | 'HANDLER_TIMEOUT'
      | 'REQUEST_TIMEOUT'
      | 'CONNECTION_TIMEOUT'
      | 'ANSWER_TIMEOUT',
    message: string,
    options?: ErrorOptions,
  ) {
    super(code, message, options);
  }
}

/**
 * What became of a message whose publish failed.
 * - `not-sent`: it never left this process.
 * - `refused`: the broker saw it and said no.
 * - `unknown`: it may have arrived, so sending it again may duplicate it.
 */
export type PublishOutcome = 'not-sent' | 'refused' | 'unknown';

/** Why a publish failed. */
export type PublishErrorCode =
  | 'UNROUTABLE'
  | 'PUBLISH_NACKED'
  | 'PUBLISH_REFUSED'
  | 'PUBLISH_INVALID'
  | 'PUBLISH_TIMEOUT'
  | 'PUBLISH_ABORTED'
  | 'PUBLISH_INTERRUPTED'
  | 'PUBLISH_BUFFER_FULL'
  | 'BROKER_UNAVAILABLE'
  | 'CLOSED';

/** A message was not confirmed. `outcome` says whether it can still have arrived. */
export class PublishError extends AmqpError {
  declare readonly code: PublishErrorCode;
  /** @internal The id of a message that may have arrived. */
  declare messageId: string | undefined;

  constructor(
    code: PublishErrorCode,
    /** Whether the message can still have arrived. */
    readonly outcome: PublishOutcome,
    message: string,
    options?: ErrorOptions,
  ) {
    super(code, message, options);
  }
}

/** Whether a channel was given up because the broker left a call unanswered. */
export function wentUnanswered(error: unknown): boolean {
  return error instanceof TimeoutError && error.code === 'ANSWER_TIMEOUT';
}

/** Whether the broker closed a channel with this reply code. */
export function hasReplyCode(error: unknown, replyCode: number): error is ChannelError {
  return error instanceof ChannelError && error.replyCode === replyCode;
}
