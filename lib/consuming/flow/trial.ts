import { createHash } from 'node:crypto';
import type { Content } from '../../client/delivery.js';
import { hasReplyCode } from '../../client/errors.js';
import { refusalOf } from '../../client/with-channel.js';
import { ignore } from '../../common/thrown.js';
import { ReplyCode } from '../../protocol/frames.js';
import { fingerprintOf } from '../consumer/fingerprint.js';
import type { ConsumerSession } from '../consumer/session.js';

export interface Trial {
  /** The mark was there already, so it has outlived a crash. */
  guilty: boolean;
  /** Removes the mark. It never rejects. */
  end(): Promise<void>;
}

/**
 * On a route that renews no message, the messages prefetched with a poison message get the same delivery count. To tell
 * them apart, a message near the limit leaves a mark on the broker, an exchange, for as long as it runs alone.
 * Resolves with undefined if this login may not leave marks.
 */
export async function beginTrial(received: Content, session: ConsumerSession): Promise<Trial | undefined> {
  const { connection } = session.channel;
  const hash = createHash('sha256').update(fingerprintOf(received)).digest('hex').slice(0, 16);
  const mark = `${session.queue.slice(0, 56)}.suspect.${hash}`;
  const missing = await refusalOf(connection, (channel) =>
    channel.declareExchange(mark, '', { passive: true }),
  );
  if (missing && !hasReplyCode(missing, ReplyCode.notFound)) return undefined;
  if (
    missing &&
    (await refusalOf(connection, (channel) => channel.declareExchange(mark, 'fanout', { internal: true })))
  )
    return undefined;
  let ended: Promise<void> | undefined;
  const removeMark = (): Promise<void> =>
    refusalOf(connection, (channel) => channel.deleteExchange(mark)).then(ignore, ignore);
  return { guilty: !missing, end: () => (ended ??= removeMark()) };
}
