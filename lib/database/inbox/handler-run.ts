import { ignore } from '../../common/thrown.js';
import { deferred, within } from '../../common/waiting.js';
import type { Message } from '../../pipeline/message.js';
import type { Step } from '../../pipeline/plug.js';
import type { AsyncContext, InboxTransaction } from '../../publishing/async-context.js';
import type { OutboxWriter } from '../outbox/outbox-writer.js';
import type { SqlClient } from '../sql-client.js';
import type { TransactionGuard } from './transaction-guard.js';

/** How long a handler whose signal has aborted may take to return, before its connection is ended. */
export const GRACE = 1000;

export interface RunParts {
  sql: SqlClient;
  writer: OutboxWriter;
  asyncContext: AsyncContext;
}

export interface Run {
  /** One message, or the stand-in for a batch. */
  message: Message;
  handler: Step;
  /** Is given each run of the handler, to time it. The promise never rejects. */
  watch: (running: Promise<void>) => void;
}

/** Runs a handler in a transaction, and waits for its publishes. Once this has settled, the handler can write no more. */
export async function runHandler(
  { sql, writer, asyncContext }: RunParts,
  { message, handler, watch }: Run,
  tx: object,
  guard: TransactionGuard,
): Promise<void> {
  const inbox: InboxTransaction = { outbox: writer, tx, ended: false };
  const running = (async () => {
    try {
      await asyncContext.run({ ...asyncContext.current, inbox }, handler, message);
    } finally {
      await writer.written(tx);
    }
  })();
  const returned = running.then(ignore, ignore);
  watch(returned);
  await untilAborted(returned, message.signal);
  inbox.ended = true;
  if (!message.signal.aborted) return running;

  // A handler may return and leave a blocked statement behind, which the rollback would wait for.
  const isQuiet = returned.then(() => sql.succeeds(tx, 'SELECT 1')).then(() => true);
  if (!(await within(GRACE, isQuiet, () => false))) await shutOut(sql, tx, guard, returned);
  message.throwIfAborted();
}

/**
 * A handler cannot be stopped. After a plain rollback, its further statements would each commit on their own, or
 * land in the next transaction of that connection. So the connection is ended under a handler that runs on.
 */
async function shutOut(
  sql: SqlClient,
  tx: object,
  guard: TransactionGuard,
  returned: Promise<void>,
): Promise<void> {
  let isBlocked = true;
  let ending: Promise<unknown> | undefined;
  const endIfBlocked = async (other: object): Promise<void> => {
    if (isBlocked) await (ending = guard.endSessionFrom(other));
  };
  // A transaction in which a statement has failed would refuse the next one.
  const rolledBack = sql.succeeds(tx, 'ROLLBACK AND CHAIN');
  // The pool may have no free connection. The server's own limit then ends the blocked statement.
  await within<unknown>(GRACE / 10, rolledBack, () => void sql.transaction(endIfBlocked).catch(ignore));
  await rolledBack;
  isBlocked = false;
  await ending?.catch(ignore);
  await sql.succeeds(tx, guard.endOwnSession);
  // If the server would not end the session, it has to be kept from others for as long as the handler runs.
  if (await sql.succeeds(tx, 'SELECT 1')) await returned;
}

async function untilAborted(work: Promise<void>, signal: AbortSignal): Promise<void> {
  if (signal.aborted) return;
  const aborted = deferred();
  const onAbort = (): void => aborted.resolve();
  signal.addEventListener('abort', onAbort);
  await Promise.race([work, aborted.promise]);
  signal.removeEventListener('abort', onAbort);
}
