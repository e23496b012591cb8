import type { Connection } from '../client/connection.js';
import type { Delivery } from '../client/delivery.js';
import { quote } from '../common/text.js';
import { sentence } from '../common/thrown.js';
import { declareDueExchange } from '../publishing/due-exchange.js';
import { replayCopy, type QueueCopy } from './copies.js';
import { queueExists } from './counting.js';
import { QueueError } from './queue-error.js';
import { readerFor } from './reader.js';
import type { Verdict } from './removal.js';
import type { ResolvedQueue } from './resolved-queue.js';

/** A new body for a replayed message, and who has written it. */
export interface Edit {
  body: Buffer;
  by: string;
}

type Obstacle = 'gone' | 'stream';

/** Finds the way home for each message of one replay, and remembers those that have none. */
export class Replay {
  private readonly obstacles = new Map<string, Obstacle | undefined>();
  private readonly dueExchanges = new Map<string, string | undefined>();
  private stranded = 0;

  constructor(
    private readonly resolved: ResolvedQueue,
    private readonly edit: Edit | undefined,
  ) {}

  async judge(delivery: Delivery, connection: Connection): Promise<Verdict> {
    const copy = await this.copyOf(delivery, connection);
    const { queue } = copy;
    if (!this.obstacles.has(queue)) this.obstacles.set(queue, await this.obstacleAt(connection, queue));
    if (this.obstacles.get(queue)) {
      this.stranded++;
      return 'keep';
    }
    const routingKey = copy.properties.headers['original-routing-key'] as string;
    if (routingKey === queue || Buffer.byteLength(routingKey) > 255) return copy;
    if (!this.dueExchanges.has(queue))
      this.dueExchanges.set(queue, await declareDueExchange(connection, queue));
    const exchange = this.dueExchanges.get(queue);
    return exchange ? Object.assign(copy, { exchange, routingKey }) : copy;
  }

  /** Throws if some messages had to stay. */
  assertComplete(count: number): void {
    const [queue, obstacle] = [...this.obstacles].find(([, found]) => found) ?? [];
    if (queue === undefined) return;
    const why =
      obstacle === 'stream'
        ? 'is a stream, where every reader would get the message again'
        : 'no longer exists (a temporary queue ends with its connection)';
    throw new QueueError(
      obstacle === 'stream' ? 'QUEUE_IS_STREAM' : 'QUEUE_NOT_FOUND',
      `Replayed ${count}, and left ${this.stranded} in ${quote(this.resolved.queue)}: the queue ${quote(queue)} ${why}. ` +
        'Move them to another queue, or delete them.',
      { count },
    );
  }

  private async copyOf(delivery: Delivery, { login }: Connection): Promise<QueueCopy> {
    const { resolved, edit } = this;
    const copy = replayCopy(delivery, resolved);
    if (!edit) return Object.assign(copy, { login });
    const { body, by } = edit;
    const { error } = await readerFor(resolved)({ ...delivery, body });
    if (error !== undefined)
      throw new Error(`The new body cannot be read. ${sentence(error)}`, { cause: error });
    Object.assign(copy.properties.headers, { 'edited-by': by, 'edited-at': new Date().toISOString() });
    // The first sender has not written this body, so the copy does not vouch for that sender.
    return { ...copy, body };
  }

  private async obstacleAt(connection: Connection, queue: string): Promise<Obstacle | undefined> {
    if (!(await queueExists(connection, queue))) return 'gone';
    return (await this.resolved.typeOf(connection, queue)) === 'stream' ? 'stream' : undefined;
  }
}
