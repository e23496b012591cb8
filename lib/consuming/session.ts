import { randomUUID } from 'node:crypto';
import { setMaxListeners } from 'node:events';
import type { ConsumeOptions } from '../client/channel-options.js';
import type { Channel } from '../client/channel.js';
import type { Delivery } from '../client/delivery.js';
import { ClosedError } from '../client/errors.js';
import { ignore } from '../common/thrown.js';
import { deferred } from '../common/waiting.js';
import { AmqpError } from '../protocol/errors.js';
import type { Job } from './job.js';

/**
 * One consumer on a channel of its own. It is never restarted: once retired it starts nothing new, and it
 * closes its channel when what was running has been settled.
 */
export class Session {
  /** The deliveries that are not settled yet. */
  readonly jobs = new Set<Job>();
  /** Whether handlers may start. */
  live = true;
  private readonly retiring = new AbortController();
  private readonly voiding = new AbortController();
  private readonly cancel = deferred<Error | undefined>();
  private readonly end = deferred();
  private readonly tag = randomUUID();
  private deliveriesEnded = false;
  private channelClosed = false;

  constructor(
    readonly channel: Channel,
    readonly queue: string,
    readonly prefetch: number,
  ) {
    setMaxListeners(0, this.retired);
    channel.gatherAcks(prefetch / 2);
    const closed = (error: Error | undefined): void => {
      this.channelClosed = true;
      this.abandon(error ?? new ClosedError('The channel was closed.'));
      this.closeIfDone();
    };
    // Its end may have come in the same read as its open-ok.
    if (channel.isOpen) channel.on('close', closed);
    else void channel.closed.then(closed);
  }

  /** Aborts when it stops being `live`. */
  get retired(): AbortSignal {
    return this.retiring.signal;
  }

  /** Aborts when its deliveries can no longer be settled. */
  get voided(): AbortSignal {
    return this.voiding.signal;
  }

  /** Resolves when the broker sends no more, with the cause unless that was asked for. */
  get cancelled(): Promise<Error | undefined> {
    return this.cancel.promise;
  }

  /** Resolves when its channel has closed and its handlers have returned, which they may do much later. */
  get ended(): Promise<void> {
    return this.end.promise;
  }

  async consume(options: ConsumeOptions, onDelivery: (delivery: Delivery) => void): Promise<void> {
    const onCancel = (): void =>
      this.retire(
        new AmqpError(
          'CANCELLED',
          'The broker cancelled it, as it does when the queue is deleted or a message stays unsettled past consumer_timeout.',
        ),
      );
    await Promise.all([
      this.channel.qos(this.prefetch),
      this.channel.consume(this.queue, onDelivery, { ...options, consumerTag: this.tag, onCancel }),
    ]);
  }

  retire(cause?: Error): void {
    if (!this.live) return;
    this.live = false;
    this.retiring.abort();
    // RabbitMQ 4.3 wants this even for a consumer that it has cancelled itself.
    void this.channel
      .cancel(this.tag)
      .catch(ignore)
      .then(() => {
        this.deliveriesEnded = true;
        this.cancel.resolve(cause);
        this.closeIfDone();
      });
  }

  /** Gives up on everything that is unsettled. The broker delivers it again. */
  abandon(cause: Error): void {
    if (this.voided.aborted) return;
    this.retire(cause);
    void this.channel.close();
    this.voiding.abort(cause);
    for (const job of this.jobs) job.message.abort(cause);
  }

  /** Like `abandon`, and no one waits for its handlers any more. */
  writeOff(cause: Error): void {
    this.abandon(cause);
    this.jobs.clear();
    this.closeIfDone();
  }

  finish(job: Job): void {
    this.jobs.delete(job);
    this.closeIfDone();
  }

  private closeIfDone(): void {
    if (this.jobs.size > 0) return;
    if (this.channelClosed) this.end.resolve();
    else if (this.deliveriesEnded) void this.channel.close();
  }
}
