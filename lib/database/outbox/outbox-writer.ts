import { createHash } from 'node:crypto';
import { KeyedMutex } from '../../common/keyed-mutex.js';
import { quote } from '../../common/text.js';
import { reasonOf } from '../../common/thrown.js';
import type { PublishOptions } from '../../config/route-options.js';
import type { Message } from '../../pipeline/message.js';
import type { Limits } from '../../pipeline/route-context.js';
import { publishFailure, type EncodedMessage } from '../../pool/pending-publish.js';
import { AmqpError, ConfigError } from '../../protocol/errors.js';
import { FrameWriter } from '../../protocol/frame-writer.js';
import type { AsyncContext } from '../../publishing/async-context.js';
import { checkDelay } from '../../publishing/delays.js';
import type { Carrier, OutboxEntrance } from '../../publishing/publish-context.js';
import { KEY_KINDS, keyText } from '../message-key.js';
import type { Schema } from '../schema.js';
import type { SqlClient } from '../sql-client.js';
import { insertRow, type NewRow } from './insert-row.js';
import { writeHead } from './stored-message.js';

export interface WriterParts {
  sql: SqlClient;
  schema: Schema;
  limits: Required<Limits>;
  asyncContext: AsyncContext;
  current: (() => object | undefined) | undefined;
  /** A row has been written, and may be committed any time now. */
  onWritten: () => void;
}

/** Puts finished messages into the outbox, in their caller's transaction. */
export class OutboxWriter implements OutboxEntrance {
  /** The writes of one transaction go one at a time, which keeps them in the order of their calls. */
  private readonly turns = new KeyedMutex<object>();

  constructor(private readonly parts: WriterParts) {}

  carrierFor({ outbox, outboxKey, delay = 0 }: PublishOptions): Carrier {
    const { inbox } = this.parts.asyncContext.current ?? {};
    const own = outbox === true && inbox?.outbox === this ? inbox : undefined;
    const tx = own?.tx ?? (typeof outbox === 'object' ? outbox : this.current());
    return (encoded, { signal }, message) => {
      const row = this.rowOf(encoded, message, keyOf(outboxKey, message), delay);
      return this.turns.run(tx, async () => {
        await this.parts.schema.ready();
        if (signal?.aborted)
          throw publishFailure(encoded, 'PUBLISH_ABORTED', 'its signal aborted', false, signal.reason);
        // The connection of an inbox transaction that has ended may be in someone else's by now.
        const stored = !own?.ended && (await insertRow(this.parts.sql, tx, row));
        if (!stored) throw notOpen(message.route);
        this.parts.onWritten();
      });
    };
  }

  /** Resolves when the writes that have begun in `tx` have ended. */
  async written(tx: object): Promise<void> {
    await this.turns.run(tx, () => undefined);
  }

  private current(): object {
    const tx = this.parts.current?.();
    if (tx) return tx;
    throw new AmqpError(
      'NO_TRANSACTION',
      'outbox: true needs a current transaction, and there is none, so the message was not stored. ' +
        'Pass one as in { outbox: tx }, publish from a handler with inbox: true, or give the database a current() function.',
    );
  }

  private rowOf(encoded: EncodedMessage, { route }: Message, key: string | undefined, delay: number): NewRow {
    const { tableDepth, unconfirmedBytes } = this.parts.limits;
    if (delay > 0) checkDelay(encoded);
    if (encoded.size > unconfirmedBytes)
      throw publishFailure(encoded, 'PUBLISH_INVALID', 'the body is larger than limits.unconfirmedBytes');
    try {
      // What no channel could write must fail now, while the transaction can still roll back.
      new FrameWriter(tableDepth).content(1, 'basic.publish', encoded, encoded.properties, '');
      const head = writeHead({ route, key, delay, encoded }, tableDepth);
      return { head, body: Buffer.from(encoded.body), keyHash: key === undefined ? undefined : hashOf(key) };
    } catch (error) {
      throw publishFailure(encoded, 'PUBLISH_INVALID', reasonOf(error), false, error);
    }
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

function notOpen(route: string): AmqpError {
  return new AmqpError(
    'NO_TRANSACTION',
    `The outbox option of a message on route ${quote(route)} is not an open transaction, so it was not stored. ` +
      'Pass the transaction itself and not the pool, and await the publish before the transaction ends.',
  );
}
