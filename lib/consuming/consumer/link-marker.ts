import { randomUUID } from 'node:crypto';
import type { Connection } from '../../client/connection.js';
import { hasReplyCode } from '../../client/errors.js';
import { refusalOf } from '../../client/with-channel.js';
import { sleep } from '../../common/waiting.js';
import { AmqpError } from '../../protocol/errors.js';
import { ReplyCode } from '../../protocol/frames.js';

/** The broker deletes a connection's queues and takes back its messages side by side. */
const TAKING_BACK = 100;

/**
 * A broker can notice a lost link long after this process has, and until then the old consumer keeps its messages.
 * An exclusive queue ends with its connection, so it shows when a new consumer can start without overtaking them.
 */
export class LinkMarker {
  private last: { name: string; connection: Connection } | undefined;
  private hasWaited = false;

  constructor(private readonly queue: string) {}

  /** Marks `connection` as the one that consumes. Throws while the broker still has the connection before it. */
  async moveTo(connection: Connection): Promise<void> {
    if (this.last?.connection === connection) return;
    if (this.last) await this.assertGone(connection, this.last.name);
    const name = `${this.queue.slice(0, 50)}.link.${randomUUID()}`;
    const options = { exclusive: true, arguments: { 'x-queue-type': 'classic' } };
    const refusal = await refusalOf(connection, (channel) => channel.declareQueue(name, options));
    this.last = refusal ? undefined : { name, connection };
  }

  async remove(): Promise<void> {
    const { last } = this;
    if (last?.connection.isOpen)
      await refusalOf(last.connection, (channel) => channel.deleteQueue(last.name));
  }

  private async assertGone(connection: Connection, name: string): Promise<void> {
    const refusal = await refusalOf(connection, (channel) => channel.declareQueue(name, { passive: true }));
    if (hasReplyCode(refusal, ReplyCode.resourceLocked)) {
      this.hasWaited = true;
      const why =
        'The broker has not yet noticed that the last link is lost. Its consumer holds messages that must run first.';
      throw new AmqpError('SUBSCRIBE_FAILED', why);
    }
    if (this.hasWaited) await sleep(TAKING_BACK);
    this.hasWaited = false;
  }
}
