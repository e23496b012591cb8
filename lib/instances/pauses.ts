import type { Connection } from '../client/connection.js';
import { hasReplyCode } from '../client/errors.js';
import { refusalOf, withChannel } from '../client/with-channel.js';
import { KeyedMutex } from '../common/keyed-mutex.js';
import type { Log } from '../common/log.js';
import { quote } from '../common/text.js';
import { ReplyCode } from '../protocol/frames.js';

/** A queue is paused for all while this exchange exists. Unlike a queue, it is on every node, and no policy expires it. */
export const pauseMarkerName = (queue: string): string => `${queue}.paused`;

interface Watch {
  paused: boolean;
  onChange: (paused: boolean) => void;
}

/** The pauses for all instances. The broker keeps them, so they outlast every instance and the broker's own restart. */
export class Pauses {
  private readonly watches = new Map<string, Watch>();
  /** Two looks at one marker must not end in the wrong order. */
  private readonly looks = new KeyedMutex();

  constructor(private readonly log: Log) {}

  get hasAny(): boolean {
    return [...this.watches.values()].some(({ paused }) => paused);
  }

  /** Returns the function that ends the watch. */
  watch(queue: string, onChange: Watch['onChange']): () => void {
    const watch = { paused: false, onChange };
    this.watches.set(queue, watch);
    return () => void (this.watches.get(queue) === watch && this.watches.delete(queue));
  }

  async set(connection: Connection, queue: string, paused: boolean): Promise<void> {
    const marker = pauseMarkerName(queue);
    await withChannel(connection, (channel) =>
      paused ? channel.declareExchange(marker, 'fanout', { internal: true }) : channel.deleteExchange(marker),
    );
    await this.look(connection, queue);
  }

  /** Asks the broker about one watched queue, and tells the watcher of a change. */
  look(connection: Connection, queue: string): Promise<void> {
    return this.looks.run(queue, async () => {
      const watch = this.watches.get(queue);
      if (!watch) return;
      const marker = pauseMarkerName(queue);
      const refusal = await refusalOf(connection, (channel) =>
        channel.declareExchange(marker, '', { passive: true }),
      );
      if (hasReplyCode(refusal, ReplyCode.accessRefused))
        this.log.warnOnce(
          `pause ${queue}`,
          `This login may not configure ${quote(marker)}, so it cannot follow a pause for all instances.`,
        );
      // Only a missing marker ends a pause.
      if (refusal && !hasReplyCode(refusal, ReplyCode.notFound)) return;
      if (watch.paused === !refusal) return;
      watch.paused = !refusal;
      watch.onChange(watch.paused);
    });
  }

  async lookAtAll(connection: Connection): Promise<void> {
    await Promise.all(Array.from(this.watches.keys(), (queue) => this.look(connection, queue)));
  }
}
