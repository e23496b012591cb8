import type { PublishOptions } from '../config/route-options.js';
import type { Message } from '../pipeline/message.js';
import { Transaction, type TransactionParts } from './transaction.js';

/** The transactions of one broker. A publish from code that runs in one of them belongs to it. */
export class Transactions {
  constructor(private readonly parts: TransactionParts) {}

  /** Publishes in the transaction of the running code, or at once if there is none. */
  publish(route: string, body: unknown, options?: PublishOptions): Promise<Message> {
    return (this.current ?? this.parts.publisher).publish(route, body, options);
  }

  /** A nested transaction joins the outer one. */
  run<T>(work: (transaction: Pick<Transaction, 'publish'>) => T | Promise<T>): Promise<T> {
    const outer = this.current;
    const transaction = outer ?? new Transaction(this.parts);
    const handle = { publish: transaction.publish.bind(transaction) };
    return outer ? transaction.join(() => work(handle)) : transaction.run(() => work(handle));
  }

  private get current(): Transaction | undefined {
    return this.parts.asyncContext.current?.transactions?.find((transaction) =>
      transaction.governs(this.parts),
    );
  }
}
