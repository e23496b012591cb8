import { withChannel } from '../../client/channel.js';
import type { Connection } from '../../client/connection.js';
import {
  errorQueueArguments,
  errorQueueName,
  retryQueueArguments,
  retryQueueName,
} from '../../pipeline/stored-format.js';
import type { FieldTable } from '../../protocol/field.js';
import type { ConsumedQueue } from '../consumer/consumed-queue.js';

/** A retry or error queue. */
export interface SideQueue {
  name: string;
  /** Calls that overlap share one declaration. */
  declare(connection: Connection): Promise<void>;
}

/** Names and declares the retry and error queues of one queue. */
export class SideQueues {
  readonly error: SideQueue;
  private readonly declaring = new Map<string, Promise<void>>();

  constructor(private readonly queue: ConsumedQueue) {
    this.error = this.sideQueue(errorQueueName(queue.plan.queue), false, errorQueueArguments);
  }

  retry(delay: number): SideQueue {
    const { name, retryBase, plan, declared, listedArguments } = this.queue;
    // Only a quorum queue keeps a message that is refused when its wait ends.
    const mayRefuse = listedArguments['x-overflow'] === 'reject-publish' && !declared?.exclusive;
    return this.sideQueue(retryQueueName(retryBase, delay), plan.temporary, (quorum) =>
      retryQueueArguments(name, delay, quorum || mayRefuse),
    );
  }

  private sideQueue(
    name: string,
    exclusive: boolean,
    argumentsFor: (quorum: boolean) => FieldTable,
  ): SideQueue {
    const declareNow = async (connection: Connection): Promise<void> => {
      const args = argumentsFor((await this.queue.type(connection)) !== 'classic');
      await withChannel(connection, (channel) => channel.declareQueue(name, { exclusive, arguments: args }));
    };
    const declare = (connection: Connection): Promise<void> => {
      const declared =
        this.declaring.get(name) ?? declareNow(connection).finally(() => this.declaring.delete(name));
      this.declaring.set(name, declared);
      return declared;
    };
    return { name, declare };
  }
}
