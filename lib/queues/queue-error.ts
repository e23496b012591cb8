import { AmqpError } from '../protocol/errors.js';

/** Why an operation on a queue was refused or cut short. */
export type QueueErrorCode =
  | 'QUEUE_NOT_FOUND'
  | 'QUEUE_IS_STREAM'
  | 'LOOK_SPENDS_DELIVERIES'
  | 'QUEUE_INTERRUPTED'
  | 'QUEUE_UNAVAILABLE'
  | 'QUEUE_BUSY';

/** An operation of a queue handle did not finish. Whatever it has not removed is still in the queue. */
export class QueueError extends AmqpError {
  declare readonly code: QueueErrorCode;
  /** How many messages had been deleted, moved or replayed by then. */
  readonly count: number;

  constructor(code: QueueErrorCode, message: string, options: ErrorOptions & { count?: number } = {}) {
    super(code, message, options);
    this.count = options.count ?? 0;
  }
}
