import { describeThrown } from '../../client/thrown.js';
import { isRecord, nestEnvelope, type Envelope } from '../../pipeline/envelopes.js';
import type { Message } from '../../pipeline/message.js';
import { RemoteError } from './errors.js';

export const ERROR_HEADER = 'rpc-error';

/** Never a stack: the caller may be a stranger. */
export function errorBody(error: unknown): Record<string, unknown> {
  const { name, message, code } = describeThrown(error);
  return { status: 'error', name, message, code };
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
