import { EventLoopWatch } from '../common/event-loop-watch.js';
import { KeyedMutex } from '../common/keyed-mutex.js';
import type { SqlDatabase } from '../database/sql-database.js';
import { ConfigError } from '../protocol/errors.js';
import { AsyncContext } from '../publishing/async-context.js';
import { LazyMemory } from './lazy-memory.js';

/** What all brokers of one app have in common. */
export class SharedParts {
  readonly asyncContext = new AsyncContext();
  readonly memory = new LazyMemory();
  readonly eventLoop = new EventLoopWatch();
  /** Messages that may crash the process take turns. */
  readonly suspects = new KeyedMutex();

  private readonly databases: SqlDatabase[] = [];

  /** A relay sends every row of its table, so two brokers with one table would get each other's messages. */
  claimOutbox(database: SqlDatabase): void {
    if (this.databases.some((other) => other.sharesOutboxWith(database)))
      throw new ConfigError(
        'Two brokers have the same outbox. Give the database of one another outboxTable.',
      );
    this.databases.push(database);
  }

  /** To be called when every broker has closed. */
  async close(): Promise<void> {
    this.eventLoop.stop();
    await this.memory.close();
    this.asyncContext.close();
  }
}
