import { reasonOf } from '../common/thrown.js';
import { forgetHops } from '../pipeline/copies.js';
import type { Message } from '../pipeline/message.js';
import { serialized } from '../pipeline/plugs/encode.js';
import { propertiesOf } from '../pipeline/properties-of.js';
import { publishFailure, type EncodedMessage } from '../pool/pending-publish.js';
import { LimitError } from '../protocol/errors.js';
import { cloneTable, roughSize, type FieldTable } from '../protocol/field.js';
import { bodySize, type Body } from '../protocol/frame-writer.js';
import { isDirectReplyAddress } from '../rabbitmq/direct-reply.js';
import type { PublishContext } from './publish-context.js';

const LONG_TEXT = 128 * 1024;

/** The message as it leaves its pipeline, in a form that nothing can change any more. Throws `PublishError`. */
export function encodeMessage(message: Message, publishing: PublishContext): EncodedMessage {
  const { exchange, routingKey } = message;
  const awaitsConfirm = !publishing.carrier && publishing.options.confirm !== false;
  const given = serialized(message.body);
  // A serializer may use its buffer again.
  const own = typeof given === 'string' || message.body === publishing.snapshot ? given : Buffer.from(given);
  const body = awaitsConfirm ? compact(own) : own;
  const size = bodySize(body);
  message.body = publishing.body;
  message.setRaw(body);
  const limit = message.context.limits.outgoingBody;
  if (size > limit) {
    const why = `the body has ${size} bytes, more than the ${limit} of limits.outgoingBody`;
    throw publishFailure(message, 'PUBLISH_INVALID', why, false, new LimitError(why));
  }
  const mandatory = publishing.options.mandatory !== false && !isDirectReplyAddress(routingKey);
  // A copy, because the message can change while an unconfirmed publish waits to be sent again.
  const properties = propertiesOf(message, isEmpty(message.headers) ? undefined : headersOf(message));
  const headerSize = properties.headers && roughSize(properties.headers);
  return { exchange, routingKey, properties, body, size, headerSize, mandatory };
}

export function snapshotOfBytes(view: ArrayBufferView): ArrayBufferView {
  if (Buffer.isBuffer(view)) return Buffer.from(view);
  const bytes = view.buffer.slice(view.byteOffset, view.byteOffset + view.byteLength);
  return new (view.constructor as new (bytes: ArrayBufferLike) => ArrayBufferView)(bytes);
}

export function snapshotOfHeaders(
  headers: FieldTable,
  target: { exchange: string; routingKey: string },
): FieldTable {
  try {
    return cloneTable(headers);
  } catch (error) {
    throw publishFailure(target, 'PUBLISH_INVALID', reasonOf(error), false, error);
  }
}

/** V8 frees a long string that has waited for its confirm only in a full collection, and bytes much sooner. */
function compact(body: Body): Body {
  return typeof body === 'string' && body.length > LONG_TEXT ? Buffer.from(body) : body;
}

function headersOf(message: Message): FieldTable {
  const headers = snapshotOfHeaders(message.headers, message);
  forgetHops(headers);
  return headers;
}

function isEmpty(table: object): boolean {
  for (const key in table) if (Object.hasOwn(table, key)) return false;
  return true;
}
