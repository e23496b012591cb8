import { isRecord } from '../common/records.js';
import { AmqpError } from '../protocol/errors.js';

/** The handler that a request went to has failed. `message` is that of its error. */
export class RemoteError extends AmqpError {
  /** The name of the error that was thrown there. */
  readonly remoteName: string | undefined;
  /** Its `code`, if it had one. */
  readonly remoteCode: string | number | undefined;
  /** The HTTP status that the other side gave the error. Nest's HTTP layer answers with it. */
  declare readonly statusCode?: number;

  constructor(
    /** The error as the other side sent it. */
    readonly body: unknown,
  ) {
    const { name, message, code } = isRecord(body)
      ? body
      : { message: body, name: undefined, code: undefined };
    super('REMOTE_ERROR', typeof message === 'string' ? message : 'The handler of the request failed.');
    this.remoteName = typeof name === 'string' ? name : undefined;
    this.remoteCode = typeof code === 'string' || typeof code === 'number' ? code : undefined;
    const statusCode = isRecord(body) ? httpStatusIn(body) : undefined;
    // Nest 12 takes an Error's status only if it has all three fields of the package http-errors.
    if (statusCode) Object.assign(this, { statusCode, status: statusCode, expose: true });
  }
}

/** The HTTP status of a failure, if this error has one. A responder sends that of an `HttpException` as its `code`. */
export function httpStatusIn({
  statusCode,
  status,
  name,
  code,
}: Record<string, unknown>): number | undefined {
  const ofException = typeof name === 'string' && name.endsWith('Exception') ? code : undefined;
  return [statusCode, status, ofException].find(
    (one): one is number => Number.isInteger(one) && (one as number) >= 400 && (one as number) < 600,
  );
}

/**
 * A request will get no reply.
 * - `NO_RESPONDER`: it reached no queue.
 * - `REQUEST_INTERRUPTED`: the channel that the reply needs was lost. The request may have been handled.
 * - `REQUEST_ABORTED`: its signal aborted. It may have been handled.
 */
export class RequestError extends AmqpError {
  declare readonly code: 'NO_RESPONDER' | 'REQUEST_INTERRUPTED' | 'REQUEST_ABORTED';
}
