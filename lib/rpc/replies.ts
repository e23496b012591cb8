import { types } from 'node:util';
import { isRecord } from '../common/records.js';
import { describeThrown, ignore } from '../common/thrown.js';
import { nestEnvelope, type Envelope } from '../pipeline/envelopes.js';
import type { Message } from '../pipeline/message.js';
import type { OutgoingPipeline } from '../publishing/publisher.js';
import { httpStatusIn, RemoteError } from './errors.js';

export const ERROR_HEADER = 'rpc-error';

/** What an `RpcException` of @nestjs/microservices was made with, which is meant for the caller. */
export function rpcErrorOf(thrown: unknown): unknown {
  const exception = thrown as { getError?: () => unknown } | null | undefined;
  return typeof exception?.getError === 'function' ? exception.getError() : undefined;
}

/** Never a stack: the caller may be a stranger. */
export function errorBody(thrown: unknown): Record<string, unknown> {
  const given = rpcErrorOf(thrown);
  const error = isRecord(given) ? given : thrown;
  const plain =
    typeof error === 'object' && error !== null && !types.isNativeError(error) && !(error instanceof Error);
  const { name, message, code } = describeThrown(plain ? toError(error) : error);
  const body = { status: 'error', name, message, code: code ?? httpStatusOf(thrown) };
  // The status of any other error, such as that of an HTTP client, is not meant for the caller.
  const meant = isRecord(given)
    ? given
    : { statusCode: thrown instanceof RemoteError ? thrown.statusCode : httpStatusOf(thrown) };
  const statusCode = httpStatusIn(meant);
  return statusCode === undefined || statusCode === httpStatusIn(body) ? body : { ...body, statusCode };
}

function httpStatusOf(thrown: unknown): unknown {
  const exception = thrown as { getStatus?: () => unknown } | null | undefined;
  return typeof exception?.getStatus === 'function' ? exception.getStatus() : undefined;
}

/** Nest's clients expect the object of an `RpcException` as it is. */
export function nestErrorBody(thrown: unknown): Record<string, unknown> {
  const given = rpcErrorOf(thrown);
  return {
    err: isRecord(given) && !types.isNativeError(given) ? given : errorBody(thrown),
    isDisposed: true,
  };
}

/** Filters often throw `{ message, code }`. Printing such an object whole could show a stack inside it. */
function toError({ name, message, code }: { name?: unknown; message?: unknown; code?: unknown }): Error {
  const error = new Error(typeof message === 'string' ? message : 'The handler of the request failed.');
  return Object.assign(error, { code }, typeof name === 'string' && { name });
}

/** Sets the id that joins a request and its reply. A plug that gives every message its own must not undo that. */
export function correlate(message: Message, id: string | undefined, { hasOwnPlugs }: OutgoingPipeline): void {
  message.correlationId = id;
  if (hasOwnPlugs) {
    Object.defineProperty(message, 'correlationId', { get: () => id, set: ignore });
  }
}

/** The value in a reply, and whether it is the last for its request. Throws if the reply reports an error. */
export function readReply(reply: Message, envelope: Envelope | undefined): { value: unknown; last: boolean } {
  const { body } = reply;
  if (
    envelope === nestEnvelope &&
    isRecord(body) &&
    ('response' in body || 'err' in body || 'isDisposed' in body)
  ) {
    if (body.err !== undefined && body.err !== null) throw new RemoteError(body.err);
    return { value: body.response, last: Boolean(body.isDisposed) };
  }
  if (reply.headers[ERROR_HEADER] === true) throw new RemoteError(body);
  return { value: envelope && envelope !== nestEnvelope ? envelope.unwrap(body, reply) : body, last: true };
}
