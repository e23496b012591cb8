import type { Log } from '../../common/log.js';
import { sentence } from '../../common/thrown.js';
import { sleep } from '../../common/waiting.js';
import type { Schema } from '../schema.js';
import { answered } from '../sql-client.js';
import type { InboxTable } from './inbox-table.js';

/** Leaves the database to others between two batches. */
const BETWEEN_BATCHES = 10;

export interface PruneParts {
  table: InboxTable;
  schema: Schema;
  log: Log;
  interval: number;
}

/** Deletes expired ids until it is stopped. */
export async function keepPruning(
  { table, schema, log, interval }: PruneParts,
  stopped: AbortSignal,
): Promise<void> {
  while (!stopped.aborted) {
    let more = false;
    try {
      await schema.ready();
      more = await answered(table.prune());
    } catch (error) {
      log.trouble('prune', `Old ids cannot be deleted from the inbox. ${sentence(error)}`, 'warn');
    }
    await sleep(more ? BETWEEN_BATCHES : interval, stopped);
  }
}
