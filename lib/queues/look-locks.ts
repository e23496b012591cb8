import { createHash } from 'node:crypto';
import { refusalOf, withChannel } from '../client/with-channel.js';
import type { Connection } from '../client/connection.js';
import { hasReplyCode } from '../client/errors.js';
import { KeyedMutex } from '../common/keyed-mutex.js';
import type { Log } from '../common/log.js';
import { quote } from '../common/text.js';
import { ignore } from '../common/thrown.js';
import { sleep, within } from '../common/waiting.js';
import { ReplyCode } from '../protocol/frames.js';
import { QueueError } from './queue-error.js';

const FIRST_PAUSE = 20;
/** RabbitMQ logs each refusal, so a long wait asks seldom. */
const LONGEST_PAUSE = 1000;

/** Ends a look, so that the next may begin. It never rejects. */
export type Unlock = () => Promise<void>;

export interface LockWait {
  timeout: number;
  signal?: AbortSignal | undefined;
}

/**
 * A look hides what it has read, so two at once would each see a part of the queue. Within a broker they wait in line.
 * Between processes the lock is an exclusive queue, which RabbitMQ deletes if its owner dies.
 */
export class LookLocks {
  private readonly line = new KeyedMutex();

  constructor(private readonly log: Log) {}

  /** Whether this broker has, or waits for, the lock of the queue. */
  isTaken(queue: string): boolean {
    return this.line.isLocked(queue);
  }

  /** Whether any process has the lock of the queue. RabbitMQ logs each such question, so ask seldom. */
  async isTakenAnywhere(connection: Connection, queue: string): Promise<boolean> {
    const refusal = await refusalOf(connection, (channel) =>
      channel.declareQueue(lockName(queue), { passive: true }),
    );
    return !refusal || hasReplyCode(refusal, ReplyCode.resourceLocked);
  }

  async take(connection: Connection, queue: string, { timeout, signal }: LockWait): Promise<Unlock> {
    const deadline = performance.now() + timeout;
    const { ready, release } = this.line.take(queue);
    signal?.addEventListener('abort', release);
    try {
      if (ready) await within(timeout, ready, () => busy(queue, timeout));
      signal?.removeEventListener('abort', release);
      for (let pause = FIRST_PAUSE; ; pause = Math.min(pause * 2, LONGEST_PAUSE)) {
        signal?.throwIfAborted();
        const unlock = await this.lock(connection, queue);
        if (unlock) return () => unlock().finally(release);
        if (performance.now() >= deadline) busy(queue, timeout);
        await sleep(pause * (0.5 + Math.random() / 2), signal);
      }
    } catch (error) {
      signal?.removeEventListener('abort', release);
      release();
      throw error;
    }
  }

  /** Undefined while another connection has the lock. */
  private async lock(connection: Connection, queue: string): Promise<Unlock | undefined> {
    const name = lockName(queue);
    const options = { exclusive: true, arguments: { 'x-queue-type': 'classic' } };
    try {
      await withChannel(connection, (channel) => channel.declareQueue(name, options));
      return () => withChannel(connection, (channel) => channel.deleteQueue(name)).then(ignore, ignore);
    } catch (error) {
      // The lock of a connection that has just ended can be found, and gone a moment later.
      if (hasReplyCode(error, ReplyCode.resourceLocked) || hasReplyCode(error, ReplyCode.notFound))
        return undefined;
      if (!hasReplyCode(error, ReplyCode.accessRefused)) throw error;
    }
    this.log.warnOnce(
      `look ${queue}`,
      `This login may not configure ${quote(name)}, so a look at ${quote(queue)} cannot wait for those of other ` +
        'processes, and misses the messages that they hold. Grant that permission.',
    );
    return () => Promise.resolve();
  }
}

function lockName(queue: string): string {
  const name = `${queue}.look`;
  const allowed = Buffer.byteLength(name) <= 255 && !name.startsWith('amq.');
  return allowed ? name : `${createHash('sha256').update(queue).digest('hex')}.look`;
}

function busy(queue: string, timeout: number): never {
  throw new QueueError(
    'QUEUE_BUSY',
    `Another look, replay or move has held ${quote(queue)} for the ${timeout} ms that this one may wait. ` +
      'Try again when it has ended. A loop over a queue cannot look at that queue again from inside.',
  );
}
