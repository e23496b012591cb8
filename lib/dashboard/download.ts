import { readerFor } from '../queues/reader.js';
import { recordOf, type MessageRecord } from '../queues/record.js';
import type { ResolvedQueue } from '../queues/resolved-queue.js';
import { Scan } from '../queues/scan.js';
import type { DownloadEnd } from './api.js';
import { Wanted } from './fingerprint.js';
import { Refusal } from './http.js';
import type { SnapshotOptions } from './snapshot.js';

type DownloadOptions = Pick<SnapshotOptions, 'redaction' | 'spendDeliveries' | 'signal'>;

/** Sends messages as the command `export` writes them, and leaves them in their queue. */
export async function sendDownload(
  errors: ResolvedQueue,
  fingerprints: readonly string[],
  { redaction, spendDeliveries, signal }: DownloadOptions,
  send: (record: MessageRecord) => Promise<void>,
): Promise<DownloadEnd> {
  const wanted = new Wanted(fingerprints);
  const read = readerFor(errors);
  const scan = await Scan.open(errors, { mayCount: spendDeliveries, signal });
  try {
    while (wanted.left > 0) {
      signal.throwIfAborted();
      const delivery = await scan.next();
      if (!delivery) break;
      const visible = redaction.apply(await read(delivery));
      if (!wanted.take(visible)) continue;
      if (visible.isRedacted)
        throw new Refusal(
          409,
          'A message with hidden values cannot be downloaded here. The command export saves it whole.',
        );
      if (delivery.bodySkipped) throw delivery.error!;
      await send(recordOf(delivery));
    }
    return { downloaded: fingerprints.length - wanted.left };
  } finally {
    await scan.close();
  }
}
