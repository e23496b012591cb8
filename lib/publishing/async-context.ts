import { AsyncLocalStorage } from 'node:async_hooks';
import type { Transaction } from './transaction.js';

/** The database transaction of a handler whose route has `inbox`. */
export interface InboxTransaction {
  /** That of the handler's broker. */
  readonly outbox: object;
  readonly tx: object;
  ended: boolean;
}

/** What a publish takes over from the code around it. */
export interface Surroundings {
  correlationId?: string | undefined;
  /** The transactions that the code runs in, of any broker, innermost first. */
  transactions?: readonly Transaction[];
  inbox?: InboxTransaction;
}

/** Tracking async context slows every promise in the process, so it begins only when there is something to track. */
export class AsyncContext {
  private storage: AsyncLocalStorage<Surroundings | undefined> | undefined;

  get current(): Surroundings | undefined {
    return this.storage?.getStore();
  }

  run<Argument, Result>(
    surroundings: Surroundings | undefined,
    work: (argument: Argument) => Result,
    argument: Argument,
  ): Result {
    if (!surroundings && !this.storage) return work(argument);
    return (this.storage ??= new AsyncLocalStorage()).run(surroundings, work, argument);
  }

  close(): void {
    this.storage?.disable();
    this.storage = undefined;
  }
}
