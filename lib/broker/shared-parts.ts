import { EventLoopWatch } from '../common/event-loop-watch.js';
import { KeyedMutex } from '../common/keyed-mutex.js';
import { AsyncContext } from '../publishing/async-context.js';
import { LazyMemory } from './connections.js';

/** What all brokers of one app have in common. */
export class SharedParts {
  readonly asyncContext = new AsyncContext();
  readonly memory = new LazyMemory();
  readonly eventLoop = new EventLoopWatch();
  /** Messages that may crash the process take turns. */
  readonly suspects = new KeyedMutex();

  /** To be called when every broker has closed. */
  async close(): Promise<void> {
    this.eventLoop.stop();
    await this.memory.close();
    this.asyncContext.close();
  }
}
