import { createHash } from 'node:crypto';
import { quote } from '../../common/text.js';
import { reasonOf } from '../../common/thrown.js';
import type { PublishOptions } from '../../config/route-options.js';
import type { Message } from '../../pipeline/message.js';
import type { Limits } from '../../pipeline/route-context.js';
import { publishFailure, type EncodedMessage } from '../../pool/pending-publish.js';
import { ConfigError } from '../../protocol/errors.js';
import { FrameWriter } from '../../protocol/frame-writer.js';
import { checkDelay } from '../../publishing/delays.js';
import { KEY_KINDS, keyText } from '../message-key.js';
import { writeHead } from './stored-message.js';

export interface NewRow {
  head: Buffer;
  body: Buffer;
  keyHash: number | undefined;
}

/** Throws for a message that no channel could write, while the transaction can still roll back. */
export function newRow(
  encoded: EncodedMessage,
  message: Message,
  { outboxKey, delay = 0 }: PublishOptions,
  { tableDepth, unconfirmedBytes }: Required<Limits>,
): NewRow {
  const key = keyOf(outboxKey, message);
  if (delay > 0) checkDelay(encoded);
  if (encoded.size > unconfirmedBytes)
    throw publishFailure(encoded, 'PUBLISH_INVALID', 'the body is larger than limits.unconfirmedBytes');
  try {
    new FrameWriter(tableDepth).content(1, 'basic.publish', encoded, encoded.properties, '');
    const head = writeHead({ route: message.route, key, delay, encoded }, tableDepth);
    return { head, body: Buffer.from(encoded.body), keyHash: key === undefined ? undefined : hashOf(key) };
  } catch (error) {
    throw publishFailure(encoded, 'PUBLISH_INVALID', reasonOf(error), false, error);
  }
}

function keyOf(option: PublishOptions['outboxKey'], message: Message): string | undefined {
  const key = typeof option === 'function' ? option(message) : option;
  if (key === undefined || key === null) return undefined;
  const text = keyText(key);
  if (text !== undefined) return text;
  throw new ConfigError(
    `The outboxKey of route ${quote(message.route)} must be ${KEY_KINDS}, and not empty.`,
  );
}

/** 48 bits. Two keys that share them are merely kept in order with each other. */
function hashOf(key: string): number {
  return createHash('sha256').update(key).digest().readUIntBE(0, 6);
}
