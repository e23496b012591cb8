import { randomBytes } from 'node:crypto';
import { setMaxListeners } from 'node:events';
import { setImmediate } from 'node:timers';
import type { ConsumeOptions } from '../../client/channel-options.js';
import type { Channel } from '../../client/channel.js';
import type { Delivery as Received } from '../../client/delivery.js';
import { ClosedError } from '../../client/errors.js';
import { Emitter } from '../../common/emitter.js';
import { LinkedList } from '../../common/linked-list.js';
import { ignore } from '../../common/thrown.js';
import { deferred } from '../../common/waiting.js';
import { AmqpError } from '../../protocol/errors.js';
import { ANSWERS_SURELY_SENT } from '../../rabbitmq/quorum-queue.js';
import { releaseOf } from '../../rabbitmq/release.js';
import type { TrackedDelivery } from '../delivery/delivery.js';
import { Answers } from './answers.js';
import type { Departure } from './return-policy.js';

export interface SessionHooks {
  /** With a `refusal`, the message is parked without running. With a `keyRefusal`, it is parked at `orderBy`. */
  onDelivery(received: Received, refusal?: Error, keyRefusal?: Error): void;
  /** It starts nothing any more. */
  onRetired(): void;
  /** The broker has taken back all that is unsettled, which is about to be void. */
  onTakenBack(cause: Error): void;
  /** Calls `send` when the queue is ready for a cancel. */
  cancel(send: () => Promise<void>): Promise<void>;
  /** Only a quorum queue can miss the last answers of a channel that closes. */
  readonly quorum: boolean;
  /** Its messages go back in one piece, when nothing else is unsettled, since separate nacks can reorder them. */
  readonly ordered: boolean;
}

/**
 * | State     | Handlers may start | Deliveries can be settled | Ends by                                     |
 * | --------- | ------------------ | ------------------------- | ------------------------------------------- |
 * | `live`    | yes                | yes                       | `retire` → `leaving`, `abandon` → `void`    |
 * | `leaving` | no                 | yes                       | all being settled, or `abandon` → `void`    |
 * | `void`    | no                 | no: the channel is closed | the close and the last handler → `ended`    |
 * | `ended`   | no                 | none is left              |                                             |
 */
export type SessionState = 'live' | 'leaving' | 'void' | 'ended';

/** One consumer on a channel of its own. A session is never restarted. */
export class ConsumerSession extends Emitter<{ idle: [] }> {
  readonly unsettled = new LinkedList<TrackedDelivery>();
  readonly answers: Answers;
  /** How many of them are in their handler, or in the plugs after it. `idle` is emitted when the last has left. */
  running = 0;
  state: SessionState = 'live';
  /** How it ends, once it has retired on purpose. */
  departure: Departure | undefined;
  /** Until a message comes that is not, the queue may have more that an earlier consumer gave back. */
  newestIsRedelivered = false;
  private hooks: SessionHooks | undefined;
  private readonly retiring = new AbortController();
  private readonly hurrying = new AbortController();
  private readonly voiding = new AbortController();
  private readonly cancel = deferred<Error | undefined>();
  private readonly end = deferred();
  private change = deferred();
  /** Short, since it comes with every delivery. */
  private readonly tag = randomBytes(4).toString('hex');
  private channelClosed = false;

  constructor(
    readonly channel: Channel,
    /** The queue that its messages belong to. */
    readonly queue: string,
    readonly prefetch: number,
    /** The queue that it reads: that one, or one of its partitions. */
    readonly consumed = queue,
  ) {
    super();
    this.answers = new Answers(channel);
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

  get live(): boolean {
    return this.state === 'live';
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
    const waiting = this.unsettled.toArray().filter(({ state }) => state === 'waiting');
    return waiting.map(({ received }) => received);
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
      this.channel.consume(this.consumed, this.deliver, { ...options, consumerTag: this.tag, onCancel }),
    ]);
  }

  stoppedRunning(): void {
    this.running--;
    if (this.running === 0) this.emit('idle');
  }

  remove(delivery: TrackedDelivery): void {
    this.unsettled.delete(delivery);
    if (!this.live) this.changed();
  }

  /** Resolves when the broker has every answer so far, so that a crash cannot bring those messages back. It never rejects. */
  async roundTrip(): Promise<void> {
    if (this.live) await this.channel.qos(this.prefetch).catch(ignore);
  }

  hurry(): void {
    this.hurrying.abort();
  }

  retire(departure: Departure): void {
    if (!this.live) return;
    // With nothing to give back, a cancel hands over in order, and keeps the acks from bringing more.
    const workedOff = this.answers.withholding && this.waiting.length === 0;
    this.departure = workedOff ? 'cancel' : departure;
    // The cancel is under way first, so that renewals of what is given back wait for it.
    this.leave().catch((error: unknown) => this.abandon(error as Error));
    this.enter('leaving');
  }

  /** Gives up on everything that is unsettled. The broker delivers it again. */
  abandon(cause: Error): void {
    if (this.voided.aborted) return;
    this.answers.releaseAcks();
    this.hooks?.onTakenBack(cause);
    for (const delivery of this.unsettled.toArray()) delivery.void(cause);
    this.voiding.abort(cause);
    this.hurry();
    this.enter('void');
    const closed = this.channel.close();
    void closed.then(() => this.cancel.resolve(this.departure ? undefined : cause));
  }

  /** Like `abandon`, and no one waits for its handlers any more. */
  writeOff(cause: Error): void {
    this.abandon(cause);
    this.unsettled.clear();
    this.changed();
  }

  private readonly deliver = (received: Received): void => {
    this.newestIsRedelivered = received.redelivered;
    this.hooks!.onDelivery(received);
  };

  private enter(state: 'leaving' | 'void'): void {
    const wasLive = this.live;
    this.state = state;
    if (!wasLive) return;
    this.retiring.abort();
    this.hooks?.onRetired();
  }

  private changed(): void {
    if (this.channelClosed && this.unsettled.size === 0) {
      this.state = 'ended';
      this.end.resolve();
    }
    this.change.resolve();
  }

  private async leave(): Promise<void> {
    const { channel, answers } = this;
    const cancels = this.departure === 'cancel';
    if (cancels) await this.cancelConsumer(this.tag);
    answers.releaseAcks();
    while (channel.isOpen) {
      // Deliveries leave their pipelines one by one, and should go back together.
      await new Promise((resolve) => setImmediate(resolve));
      this.change = deferred();
      const settled = this.unsettled.size === 0;
      if (settled && this.answersAtRisk) {
        await this.awaitQueue();
        continue;
      }
      if (cancels && (settled || !this.hooks?.ordered)) {
        answers.nackReturning(settled);
        this.cancel.resolve(undefined);
      }
      if (settled) break;
      await this.change.promise;
    }
    const mayOvertake = this.hooks?.quorum && releaseOf(channel.connection).closeOvertakesAnswers;
    if (mayOvertake && answers.underWay > 0) await this.reachQueue();
    await channel.close();
  }

  private get answersAtRisk(): boolean {
    return this.answers.underWay > ANSWERS_SURELY_SENT;
  }

  /** A quorum queue answers a consume or a cancel only when it has got all that the channel has sent before. */
  private async awaitQueue(): Promise<void> {
    if (!this.hooks!.quorum) return this.answers.markReceived();
    await this.channel.qos(1);
    await this.cancelConsumer(await this.channel.consume(this.consumed, this.deliver));
  }

  /** A passive declaration is answered by the queue itself, and takes no message. The second reply proves that the queue has processed every earlier ack. */
  private async reachQueue(): Promise<void> {
    await this.channel.declareQueue(this.consumed, { passive: true });
    await this.channel.declareQueue(this.consumed, { passive: true });
  }

  private cancelConsumer(tag: string): Promise<void> {
    return this.hooks!.cancel(() => this.sendCancel(tag));
  }

  private async sendCancel(tag: string): Promise<void> {
    const atRisk = this.answersAtRisk;
    this.answers.markReceived();
    await this.channel.cancel(tag);
    // A round trip, in which the channel sends what it has kept back.
    if (atRisk) await this.channel.qos(1);
  }
}
