import type { Connection } from '../../client/connection.js';
import { isQueueQuota } from '../../rabbitmq/replies.js';

/** A quota is seldom raised, and RabbitMQ logs each refusal. */
const QUOTA_TRUSTED_FOR = 1000;

/** A retry or error queue, and what this process knows of it. */
export class SideQueue {
  hasTakenCopy = false;
  /** The exchange that leads into it, once a declaration has found that out. */
  exchange = '';
  private declaring: Promise<void> | undefined;
  private retryFrom = 0;

  constructor(
    readonly name: string,
    /** Resolves with the exchange that leads into the queue. */
    private readonly declareNow: (connection: Connection) => Promise<string>,
  ) {}

  /** Calls that overlap share one declaration. */
  declare(connection: Connection): Promise<void> {
    if (!this.declaring || performance.now() >= this.retryFrom) this.declaring = this.run(connection);
    return this.declaring;
  }

  private async run(connection: Connection): Promise<void> {
    this.retryFrom = Infinity;
    this.exchange = '';
    try {
      this.exchange = await this.declareNow(connection);
      this.retryFrom = 0;
    } catch (error) {
      this.retryFrom = isQueueQuota(error) ? performance.now() + QUOTA_TRUSTED_FOR : 0;
      throw error;
    }
  }
}
