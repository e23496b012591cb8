import type { KeyedMutex } from '../../common/keyed-mutex.js';
import { LimitError } from '../../protocol/errors.js';
import { compressionsIn, inflate, inflateNow } from '../../serialization/encodings.js';
import { DecodeError } from '../../serialization/decode-error.js';
import { isAmqp10, readAmqp10 } from '../../serialization/framing.js';
import type { Message } from '../message.js';
import { plugFrom, type Plug, type Step } from '../plug.js';

/** Up to this size, inflating on the event loop costs less than the way through the thread pool. */
const SMALL_BODY = 256 * 1024;
/** Up to this size, a body may have shrunk by any ratio. */
const ANY_RATIO_UP_TO = 16 * 1024 * 1024;
const NONE: readonly string[] = [];

/** Incoming: undoes the content encoding (gzip, deflate, br), within `limits.incomingBody` and `limits.inflationRatio`. */
export function decode(): Plug {
  return plugFrom((next, { decoding }) => (message) => {
    const compressions = compressionsOf(message);
    // The compression is inside the framing.
    if (compressions.length > 0 && isAmqp10(message.body as Buffer, message))
      message.body = readAmqp10(message.body as Buffer).content;
    if (decoding?.isLocked(message.queue)) return inflateInTurn(message, compressions, decoding, next);
    if (compressions.length === 0) return next(message);
    const body = message.body as Buffer;
    if (!decoding) {
      setBody(message, inflateNow(body, compressions, limitFor(message)));
      return next(message);
    }
    const small =
      body.length <= SMALL_BODY && inflateNow(body, compressions, Math.min(SMALL_BODY, limitFor(message)));
    if (!small) return inflateInTurn(message, compressions, decoding, next);
    setBody(message, small);
    return next(message);
  });
}

async function inflateInTurn(
  message: Message,
  compressions: readonly string[],
  decoding: KeyedMutex,
  next: Step,
): Promise<void> {
  const turn = decoding.take(message.queue);
  try {
    await turn.ready;
    if (compressions.length > 0)
      setBody(message, await inflate(message.body as Buffer, compressions, limitFor(message)));
  } finally {
    turn.release();
  }
  return next(message);
}

function compressionsOf({ body, contentEncoding, headers: { compression } }: Message): readonly string[] {
  // Celery names its compression in a header.
  const celery = typeof compression === 'string' && compression.startsWith('application/');
  if (!(contentEncoding || celery) || !Buffer.isBuffer(body) || body.length === 0) return NONE;
  return [
    ...compressionsIn(contentEncoding ?? ''),
    ...(celery ? compressionsIn(compression.slice('application/'.length)) : []),
  ];
}

function limitFor({ body, context: { limits } }: Message): number {
  const byRatio = Math.max(ANY_RATIO_UP_TO, (body as Buffer).length * limits.inflationRatio);
  return Math.min(byRatio, limits.incomingBody);
}

function setBody(message: Message, inflated: Buffer | undefined): void {
  if (!inflated) throw tooLarge(message);
  message.body = inflated;
  message.setDecodedSize(inflated.length);
}

function tooLarge(message: Message): DecodeError {
  const { incomingBody, inflationRatio } = message.context.limits;
  const why =
    limitFor(message) === incomingBody
      ? `The body decompresses to more than the ${incomingBody} bytes of limits.incomingBody.`
      : `The body decompresses to more than 16 MiB, and to more than ${inflationRatio} times its size (limits.inflationRatio).`;
  return new DecodeError(why, { cause: new LimitError(why) });
}
