import { createHash } from 'node:crypto';
import { hasReplyCode } from '../../client/errors.js';
import { refusalOf } from '../../client/with-channel.js';
import { ignore } from '../../common/thrown.js';
import { ReplyCode } from '../../protocol/frames.js';
import { fingerprintOf } from '../consumer/fingerprint.js';
import type { TrackedDelivery } from '../delivery/delivery.js';

/**
 * Where nothing is renewed, the neighbours of a poison message have its count too. So a message near the limit leaves a
 * mark on the broker, an exchange, for as long as it runs alone. A mark that is still there has outlived a crash.
 * Resolves with whether the delivery is guilty, or with undefined if this login may not leave marks.
 */
export async function standTrial(delivery: TrackedDelivery): Promise<boolean | undefined> {
  const { received, session } = delivery;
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
  delivery.onOutcome((outcome) => {
    if (outcome !== 'void')
      return refusalOf(connection, (channel) => channel.deleteExchange(mark)).then(ignore, ignore);
  });
  return !missing;
}
