import { recordLine } from '../../queues/record-line.js';
import type { DownloadEnd } from '../api.js';
import { change, read, type Listener } from './server.js';

/** A line of `export`, as far as the page reads it. */
export interface MessageRecord {
  body: string | { base64: string };
}

/** One message is a read. More do not fit in an address, and are asked for only before a deletion. */
export async function fetchRecords(queue: string, fingerprints: readonly string[]): Promise<MessageRecord[]> {
  const records: MessageRecord[] = [];
  const listener: Listener<MessageRecord | DownloadEnd> = {
    onLine: (line) => 'body' in line && records.push(line),
    isLast: (line) => 'downloaded' in line,
  };
  if (fingerprints.length === 1) await read('download', { queue, fingerprints: fingerprints[0]! }, listener);
  else await change('download', { queue, fingerprints }, listener);
  if (records.length === 0) throw new Error('Not found: replayed, deleted or expired since the snapshot.');
  return records;
}

/** Saves a file that the command `import` takes, and resolves with the number of messages in it. */
export async function download(queue: string, fingerprints: readonly string[]): Promise<number> {
  const records = await fetchRecords(queue, fingerprints);
  const lines = records.map((record) => `${recordLine(record)}\n`);
  const href = URL.createObjectURL(new Blob(lines, { type: 'application/x-ndjson' }));
  Object.assign(document.createElement('a'), { href, download: `${queue}.error.jsonl` }).click();
  setTimeout(() => URL.revokeObjectURL(href), 60_000);
  return records.length;
}

/** Over plain HTTP a page has no `navigator.clipboard`. */
export function copy(text: string): Promise<void> {
  if (isSecureContext) return navigator.clipboard.writeText(text);
  const put = (event: ClipboardEvent): void => {
    event.clipboardData?.setData('text/plain', text);
    event.preventDefault();
  };
  document.addEventListener('copy', put, { once: true });
  return document.execCommand('copy')
    ? Promise.resolve()
    : Promise.reject(new Error('The browser has refused.'));
}
