import { AmqpError, PermanentError } from '../../protocol/errors.js';
import { KEY_KINDS } from '../message-key.js';

export function noKey(hasKeyFunction: boolean): PermanentError {
  const why = hasKeyFunction
    ? `The key function of its route's inbox must return ${KEY_KINDS}, and not an empty one.`
    : 'It has no messageId, so the inbox cannot tell it from a duplicate. Have its publisher set one, or give the route inbox: { key }.';
  return new PermanentError(why, { code: 'NO_MESSAGE_ID' });
}

/** Not retried, since what the handler wrote afterwards has been committed, and would be written twice. */
export function rolledBackUnderHandler(): PermanentError {
  return new PermanentError(
    'Its transaction was rolled back while the handler ran, as MySQL does at a deadlock, and the handler went on. ' +
      'What it wrote after that has been committed on its own. Let such an error leave the handler.',
    { code: 'TRANSACTION_LOST' },
  );
}

export function committedEarly(cause?: unknown): PermanentError {
  return new PermanentError(
    "Its handler has committed the inbox's transaction early, so a part of its work may be in the database, and a retry " +
      'would repeat that part. Look for a COMMIT on the transaction, and on MySQL also for a BEGIN or a statement such as ' +
      'TRUNCATE. A replay runs the whole handler again.',
    { code: 'TRANSACTION_LOST', ...(cause !== undefined && { cause }) },
  );
}

export function nestedLeftOpen(): AmqpError {
  return new AmqpError(
    'DATABASE_FAILED',
    'Its handler has left a nested transaction open, so all of its work was rolled back. Commit or roll back each transaction that it starts.',
  );
}

export function notATransaction(): AmqpError {
  return new AmqpError(
    'NO_TRANSACTION',
    "The database's transaction setting must call its function with an open transaction.",
  );
}

export function twinIsRunning(cause: unknown): AmqpError {
  return new AmqpError(
    'DATABASE_FAILED',
    'It waits for another transaction that is handling a message with the same id. That costs it no attempt.',
    { cause },
  );
}
