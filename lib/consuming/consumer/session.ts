import { randomUUID } from 'node:crypto';
import { setMaxListeners } from 'node:events';
import { setImmediate } from 'node:timers';
import type { ConsumeOptions } from '../../client/channel-options.js';
import type { Channel } from '../../client/channel.js';
import type { Delivery as Received } from '../../client/delivery.js';
import { ClosedError } from '../../client/errors.js';
import { Emitter } from '../../common/emitter.js';
import { ignore } from '../../common/thrown.js';
import { deferred } from '../../common/waiting.js';
import { AmqpError } from '../../protocol/errors.js';
import type { QueueType } from '../../topology/topology.js';
import type { Delivery } from '../delivery/delivery.js';
import type { Departure } from './return-policy.js';

/** A channel lets 32 commands be under way to a quorum queue, and forgets further ones when it closes. */
const SURELY_SENT = 16;

export interface SessionHooks {
  onDelivery(received: Received): void;
  /** It starts nothing any more. */
  onRetired(): void;
  /** The broker has taken back all that is unsettled, which is about to be void. */
  onTakenBack(cause: Error): void;
  queueType(): Promise<QueueType>;
}

/**
 * One consumer on a channel of its own. It is never restarted: once retired it starts nothing new, and it
 * closes its channel when what was running has been settled.
 */
export class Session extends Emitter<{ idle: [] }> {
  readonly unsettled = new Set<Delivery>();
  /** How many of them are in their handler, or in the plugs after it. `idle` is emitted when the last has left. */
  running = 0;
  /** Whether handlers may start. */
  live = true;
  /** How it ends, once it has retired on purpose. */
  departure: Departure | undefined;
  private hooks: SessionHooks | undefined;
  private readonly retiring = new AbortController();
  private readonly hurrying = new AbortController();
  private readonly voiding = new AbortController();
  private readonly cancel = deferred<Error | undefined>();
  private readonly end = deferred();
  private change = deferred();
  private readonly tag = randomUUID();
  /** The tags of deliveries that are to go back to the queue. */
  private readonly returning: number[] = [];
  /** The tags of deliveries that are done, while their acks are kept back. */
  private withheld: number[] | undefined;
  /** How many answers the queue may not have got yet. */
  private answers = 0;
  private channelClosed = false;

  constructor(
    readonly channel: Channel,
    readonly queue: string,
    readonly prefetch: number,
  ) {
    super();
    setMaxListeners(0, this.retired, this.hurried, this.voided);
    channel.gatherAcks(prefetch / 2);
    const closed = (error: Error | undefined): void => {
      this.channelClosed = true;
      this.abandon(error ?? new ClosedError('The channel was closed.'));
      this.changed();
    };
    // Its end may have come in the same read as its open-ok.
    if (channel.isOpen) channel.on('close', closed);
    else void channel.closed.then(closed);
  }

  /** Aborts when it stops being `live`. */
  get retired(): AbortSignal {
    return this.retiring.signal;
  }

  /** Aborts when running handlers should skip the waits that they can do without. */
  get hurried(): AbortSignal {
    return this.hurrying.signal;
  }

  /** Aborts when its deliveries can no longer be settled. */
  get voided(): AbortSignal {
    return this.voiding.signal;
  }

  /** Resolves when another consumer can follow it, with the cause unless its end was asked for. */
  get cancelled(): Promise<Error | undefined> {
    return this.cancel.promise;
  }

  /** Resolves when its channel has closed and its handlers have returned, which they may do much later. */
  get ended(): Promise<void> {
    return this.end.promise;
  }

  /** What it has received and not begun. */
  get waiting(): Received[] {
    return [...this.unsettled].filter(({ state }) => state === 'waiting').map(({ received }) => received);
  }

  async consume(options: ConsumeOptions, hooks: SessionHooks): Promise<void> {
    const why =
      'The broker cancelled it, as it does when the queue is deleted or a message stays unsettled past consumer_timeout.';
    const onCancel = (): void => {
      // RabbitMQ 4.3 wants this even for a consumer that it has cancelled itself.
      this.channel.cancel(this.tag).catch(ignore);
      this.abandon(new AmqpError('CANCELLED', why));
    };
    this.hooks = hooks;
    await Promise.all([
      this.channel.qos(this.prefetch),
      this.channel.consume(this.queue, this.deliver, { ...options, consumerTag: this.tag, onCancel }),
    ]);
  }

  // On RabbitMQ 4.3 a reject counts towards a delivery limit, as a failure should, and a nack does not.
  answer(
    { received: { deliveryTag }, facts }: Delivery,
    answer: 'ack' | 'requeue' | 'dead-letter' | 'give-back',
  ): void {
    if (answer === 'give-back') {
      // A stream takes no nack, and needs none.
      if (!facts.fromStream) this.returning.push(deliveryTag);
      return;
    }
    if (answer === 'ack' && this.withheld) return void this.withheld.push(deliveryTag);
    this.answers++;
    if (answer === 'ack') this.channel.ack(deliveryTag);
    else this.channel.reject(deliveryTag, { requeue: answer === 'requeue' });
  }

  stoppedRunning(): void {
    this.running--;
    if (this.running === 0) this.emit('idle');
  }

  remove(delivery: Delivery): void {
    this.unsettled.delete(delivery);
    if (!this.live) this.changed();
  }

  /** Until it retires. Without acks the broker sends no more than the prefetch, and no cancel is needed for that. */
  withholdAcks(): void {
    this.withheld ??= [];
  }

  hurry(): void {
    this.hurrying.abort();
  }

  retire(departure: Departure): void {
    if (!this.live) return;
    // With nothing to give back, a cancel hands over in order, and keeps the acks from bringing more.
    const workedOff = this.withheld !== undefined && this.waiting.length === 0;
    this.departure = workedOff ? 'cancel' : departure;
    this.stopStarting();
    this.leave().catch((error: unknown) => this.abandon(error as Error));
  }

  /** Gives up on everything that is unsettled. The broker delivers it again. */
  abandon(cause: Error): void {
    if (this.voided.aborted) return;
    this.sendWithheldAcks();
    this.hooks?.onTakenBack(cause);
    for (const delivery of this.unsettled) delivery.void(cause);
    this.voiding.abort(cause);
    this.hurry();
    this.stopStarting();
    const closed = this.channel.close();
    void closed.then(() => this.cancel.resolve(this.departure ? undefined : cause));
  }

  /** Like `abandon`, and no one waits for its handlers any more. */
  writeOff(cause: Error): void {
    this.abandon(cause);
    this.unsettled.clear();
    this.changed();
  }

  private readonly deliver = (received: Received): void => this.hooks!.onDelivery(received);

  private stopStarting(): void {
    if (!this.live) return;
    this.live = false;
    this.retiring.abort();
    this.hooks?.onRetired();
  }

  private changed(): void {
    if (this.channelClosed && this.unsettled.size === 0) this.end.resolve();
    this.change.resolve();
  }

  private async leave(): Promise<void> {
    const { channel } = this;
    const cancels = this.departure === 'cancel';
    if (cancels) await this.cancelConsumer(this.tag);
    this.sendWithheldAcks();
    while (channel.isOpen) {
      // Deliveries leave their pipelines one by one, and should go back together.
      await new Promise((resolve) => setImmediate(resolve));
      this.change = deferred();
      if (this.unsettled.size === 0 && this.answers > SURELY_SENT) {
        await this.awaitQueue();
        continue;
      }
      if (cancels) {
        this.nackReturning();
        this.cancel.resolve(undefined);
      }
      if (this.unsettled.size > 0) await this.change.promise;
      else if (this.answers <= SURELY_SENT) break;
    }
    await channel.close();
  }

  private sendWithheldAcks(): void {
    const tags = this.withheld ?? [];
    this.withheld = undefined;
    // They leave together, as one command.
    for (const tag of tags) this.channel.ack(tag);
  }

  private nackReturning(): void {
    const tags = this.returning.splice(0).sort((a, b) => a - b);
    if (tags.length === 0) return;
    if (this.unsettled.size === 0) return void this.channel.nack(tags.at(-1)!, { multiple: true });
    for (const tag of tags) this.channel.nack(tag);
    this.answers += tags.length;
  }

  /** A quorum queue answers a consume or a cancel only when it has got all that the channel has sent before. */
  private async awaitQueue(): Promise<void> {
    if ((await this.hooks!.queueType()) !== 'quorum') {
      this.answers = 0;
      return;
    }
    await this.channel.qos(1);
    await this.cancelConsumer(await this.channel.consume(this.queue, this.deliver));
  }

  private async cancelConsumer(tag: string): Promise<void> {
    const wasBusy = this.answers > SURELY_SENT;
    this.answers = 0;
    await this.channel.cancel(tag);
    // A round trip, in which the channel sends what it has kept back.
    if (wasBusy) await this.channel.qos(1);
  }
}
