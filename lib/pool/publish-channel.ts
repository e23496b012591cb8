import { setTimeout } from 'node:timers';
import type { Channel } from '../client/channel.js';
import { describeTarget, NO_EXCHANGE_ADVICE } from '../client/confirms.js';
import type { Connection } from '../client/connection.js';
import { ChannelError, PublishError, wentUnanswered } from '../client/errors.js';
import { missingExchangeIn } from '../rabbitmq/replies.js';
import { Fifo } from '../common/fifo.js';
import { reasonOf } from '../common/thrown.js';
import type { AmqpError } from '../protocol/errors.js';
import { refusedByClosing } from '../rabbitmq/replies.js';
import {
  PendingPublish,
  publishFailure,
  type Deadline,
  type EncodedMessage,
  type PublishOwner,
} from './pending-publish.js';
import { Probation } from './probation.js';
import type { PublishBudget } from './publish-budget.js';
import type { ReconnectingConnection } from './reconnecting-connection.js';
import { UnansweredPublishWatch } from './unanswered-publish-watch.js';

export interface PublishChannelOptions {
  confirm: boolean;
  /** How long probation may hold a publish up, in milliseconds. By default, until the others are answered. */
  patience?: number;
  /** Runs on each new channel before anything is published on it. */
  setUp?: (channel: Channel, owner: PublishChannel) => unknown;
}

/** What a channel needs from the pool. */
export interface ChannelHost {
  readonly link: ReconnectingConnection;
  readonly budget: PublishBudget;
  /** A message has found no exchange, or no queue. */
  onUnroutable(target: { exchange: string; routingKey: string }): void;
  /** Resolves when an AMQP channel may be opened. Call the resolved function when that channel has closed. */
  acquire?(connection: Connection): Promise<() => void>;
  onIdle?(channel: PublishChannel): void;
}

/** A publishing channel that comes back. It keeps publishes in order, and sends unconfirmed ones again. */
export class PublishChannel implements PublishOwner {
  readonly link: ReconnectingConnection;
  private channel: Channel | undefined;
  private opening = false;
  private lastChannelReleased: Promise<void> | undefined;
  private hanging = false;
  private closed = false;
  private readonly waiting = new Fifo<PendingPublish>();
  private interrupted: PendingPublish[] = [];
  private readonly failingFast = new Set<PendingPublish>();
  private inFlight = 0;
  /** The one publish in flight, when it had to go alone. */
  private alone: PendingPublish | undefined;
  private probation = new Probation();
  /** The publish that probation holds up, on a channel whose `patience` is limited. */
  private heldUp: { publish: PendingPublish; excused: boolean } | undefined;
  /**
   * Watches the publishes that no deadline will end: a publish that has no timeout, and a publish whose caller has
   * given up.
   */
  private readonly unanswered: UnansweredPublishWatch;
  private readonly budget: PublishBudget;
  /** How many replies are awaited on this channel. */
  private holds = 0;

  constructor(
    private readonly host: ChannelHost,
    private readonly options: PublishChannelOptions,
  ) {
    this.link = host.link;
    this.budget = host.budget;
    this.unanswered = new UnansweredPublishWatch(host.link, (unanswered) => this.silent(unanswered));
  }

  get obstacle(): string | undefined {
    return this.link.obstacle;
  }

  get idle(): boolean {
    return this.inFlight + this.waiting.length + this.interrupted.length + this.holds === 0 && !this.opening;
  }

  /**
   * Returns no promise if the publish is finished already, as an unconfirmed publish usually is. Throws `PublishError`.
   */
  publish(encoded: EncodedMessage, limits: Deadline): Promise<void> | undefined {
    this.admit(encoded, limits);
    const publish = new PendingPublish(this, encoded, limits);
    const direct = this.waiting.length === 0 && this.canSend(publish);
    if (direct) this.send(publish);
    if (direct && !this.options.confirm) return undefined;
    if (limits.failFast) this.failingFast.add(publish);
    if (limits.timeout === Infinity) this.unanswered.add(publish);
    this.budget.add(publish);
    this.budget.watchdog.watch(publish, limits.timeout, limits.signal);
    return new Promise((resolve, reject) => {
      publish.resolve = resolve;
      publish.reject = reject;
      if (direct) return;
      this.waiting.push(publish);
      this.pump();
    });
  }

  answered(publish: PendingPublish, error: PublishError | undefined): void {
    const wasAlone = publish === this.alone;
    if (publish.done) this.unanswered.delete(publish);
    this.stopAwaiting(publish);
    if (error?.code === 'PUBLISH_INTERRUPTED') return void this.interrupted.push(publish);
    if (wasAlone) this.probation.accepted(publish);
    this.finish(publish, error && publish.mayHaveArrived ? inDoubt(error) : error);
    this.pump();
  }

  /** Stops waiting for the publish's confirm, which may never come, as from a quorum queue without a majority. */
  abandon(publish: PendingPublish, error: PublishError): void {
    const unanswered = publish.inFlight && this.channel?.isOpen;
    this.stopAwaiting(publish);
    this.finish(publish, error);
    if (unanswered) this.unanswered.add(publish);
    // Pump later. Several publishes can give up together, and pumping now could send a publish that is about to give
    // up.
    queueMicrotask(() => this.pump());
  }

  /** To be called once the link has closed, when nothing is in flight any more. */
  close(): void {
    this.closed = true;
    const why = 'the broker was shut down before it could be confirmed';
    for (const publish of this.waiting.drain()) publish.giveUp('CLOSED', why);
  }

  /** Keeps this channel from being `idle` until `letGo` is called. */
  hold(): void {
    this.holds++;
  }

  letGo(): void {
    this.holds--;
    if (this.idle) this.host.onIdle?.(this);
  }

  /**
   * Closes the AMQP channel, and resolves when the broker has released it. Call this only while `idle`. The next
   * publish opens a new AMQP channel.
   */
  async giveBack(): Promise<void> {
    void this.channel?.close();
    await this.lastChannelReleased;
  }

  giveBackIfIdle(): void {
    if (this.idle) void this.giveBack();
  }

  /** Whether the broker has yet to answer a publish that no deadline will end, or to release the last AMQP channel. */
  get isOwedAnswer(): boolean {
    return this.unanswered.size > 0 || this.hanging;
  }

  /** Whether there is an AMQP channel that `giveBack` could close. */
  get isOpen(): boolean {
    return this.channel?.isOpen ?? false;
  }

  private stopAwaiting(publish: PendingPublish): void {
    if (!publish.inFlight) return;
    publish.inFlight = false;
    this.inFlight--;
    if (publish === this.alone) this.alone = undefined;
  }

  private finish(publish: PendingPublish, error?: PublishError): void {
    if (publish.done) return;
    publish.done = true;
    publish.body = '';
    if (publish.limits.failFast) this.failingFast.delete(publish);
    if (publish.limits.timeout === Infinity) this.unanswered.delete(publish);
    this.budget.watchdog.release(publish);
    this.budget.remove(publish);
    if (error?.outcome === 'unknown') error.messageId = publish.properties.messageId;
    if (error) publish.reject(error);
    else publish.resolve();
  }

  private admit(encoded: EncodedMessage, { signal, failFast }: Deadline): void {
    if (this.closed) throw publishFailure(encoded, 'CLOSED', 'the broker has been shut down');
    if (signal?.aborted)
      throw publishFailure(encoded, 'PUBLISH_ABORTED', 'its signal aborted', false, signal.reason);
    if (failFast && this.obstacle) throw publishFailure(encoded, 'BROKER_UNAVAILABLE', this.obstacle);
    const why = this.budget.refusal(encoded);
    if (why)
      throw publishFailure(
        encoded,
        'PUBLISH_BUFFER_FULL',
        `${why}; ${this.obstacle ?? 'await publishes to slow down'}`,
      );
  }

  private canSend(publish: PendingPublish): boolean {
    const { channel } = this;
    if (!channel?.isOpen || channel.connection.blocked !== undefined || channel.connection.congested)
      return false;
    return !this.isOnProbation(publish) || this.isExcused(publish);
  }

  private isOnProbation(publish: PendingPublish): boolean {
    return this.inFlight > 0 && (this.alone !== undefined || this.probation.mustGoAlone(publish));
  }

  private isExcused(publish: PendingPublish): boolean {
    return this.heldUp?.publish === publish && this.heldUp.excused;
  }

  /**
   * Lets probation hold this publish up for at most `patience`. The broker refuses a publish at once, so an earlier
   * publish that is still unanswered by then was accepted, and only its queue is slow.
   */
  private limitWaitOf(publish: PendingPublish): void {
    const { patience } = this.options;
    if (patience === undefined || this.heldUp?.publish === publish || !this.isOnProbation(publish)) return;
    const heldUp = { publish, excused: false };
    this.heldUp = heldUp;
    setTimeout(() => {
      // After a refusal, only a publish that is really alone can be found guilty.
      if (this.heldUp !== heldUp || publish.resendAlone || this.alone?.resendAlone) return;
      if (this.alone) this.probation.accepted(this.alone);
      this.alone = undefined;
      heldUp.excused = true;
      this.pump();
    }, patience).unref();
  }

  private send(publish: PendingPublish): void {
    try {
      this.channel!.write(publish, publish.body, publish.mandatory);
    } catch (error) {
      throw publishFailure(publish, 'PUBLISH_INVALID', reasonOf(error), publish.sent, error);
    }
    publish.sent = true;
    if (!this.options.confirm) return;
    publish.inFlight = true;
    this.inFlight++;
    if (this.probation.mustGoAlone(publish)) this.alone = publish;
    this.heldUp = undefined;
  }

  private pump(): void {
    for (let next = this.waiting.at(0); next; next = this.waiting.at(0)) {
      if (!next.done && !this.canSend(next)) return this.channel ? this.limitWaitOf(next) : void this.open();
      this.waiting.shift();
      if (next.done) continue;
      try {
        this.send(next);
        if (!this.options.confirm) this.finish(next);
      } catch (error) {
        this.finish(next, error as PublishError);
      }
    }
    if (this.host.onIdle && this.idle) this.host.onIdle(this);
  }

  /** To be called whenever the link emits `change`. */
  linkChanged(): void {
    const { obstacle } = this;
    if (!obstacle) return this.pump();
    for (const publish of this.failingFast) publish.giveUp('BROKER_UNAVAILABLE', obstacle);
  }

  private silent(unanswered: PendingPublish[]): void {
    const why = 'the broker did not answer within answerTimeout; a quorum queue may have no leader';
    void this.channel?.close();
    this.hanging = true;
    void Promise.resolve(this.lastChannelReleased).then(() => (this.hanging = false));
    for (const publish of unanswered) publish.giveUp('PUBLISH_TIMEOUT', why);
  }

  private async open(): Promise<void> {
    const { connection } = this.link;
    if (this.opening || !connection?.isOpen) return;
    this.opening = true;
    try {
      // Channels that hang must not pile up on the broker, each with its own copy of the same messages.
      await this.lastChannelReleased;
      const channel = await this.openChannel(connection);
      channel.on('return', (returned) => this.host.onUnroutable(returned));
      await this.options.setUp?.(channel, this);
      channel.on('close', (error) => this.channelClosed(error));
      if (channel.isOpen) this.channel = channel;
      this.lastChannelReleased = this.channel?.released;
      this.unanswered.startOver();
    } catch (error) {
      // A lost or stalled link brings a new try. Any other cause would only repeat.
      const stranded = connection.isOpen && !wentUnanswered(error) ? this.waiting.drain() : [];
      for (const publish of stranded) publish.giveUp('BROKER_UNAVAILABLE', reasonOf(error), error);
    }
    this.opening = false;
    this.pump();
  }

  private async openChannel(connection: Connection): Promise<Channel> {
    const release = await this.host.acquire?.(connection);
    try {
      const channel = await connection.openChannel({ confirm: this.options.confirm });
      void channel.closed.then(release);
      return channel;
    } catch (error) {
      release?.();
      throw error;
    }
  }

  private channelClosed(error: AmqpError | undefined): void {
    const exchange = missingExchangeIn(error);
    if (exchange !== undefined) this.host.onUnroutable({ exchange, routingKey: '' });
    const lost = this.interrupted;
    this.interrupted = [];
    this.channel = undefined;
    this.probation = new Probation();
    const accused = blamesAPublish(error);
    for (const publish of lost) {
      const guilty = accused && isCulprit(publish, error, lost.length);
      publish.mayHaveArrived ||= !guilty || lost.length > 1 || !(error instanceof ChannelError);
      publish.resendAlone ||= accused;
      publish.metClosing = refusedByClosing(error);
      if (guilty) this.finish(publish, refusal(publish, error));
    }
    for (const publish of [...lost, ...this.waiting.drain()]) if (!publish.done) this.waiting.push(publish);
    this.pump();
  }
}

function blamesAPublish(error: AmqpError | undefined): error is AmqpError {
  return error instanceof ChannelError || refusedByClosing(error);
}

/**
 * The broker does not say which publish it refused. A whole connection can close for other reasons, so a publish is
 * blamed only for the second closed connection in a row, when it was sent again alone.
 */
function isCulprit(publish: PendingPublish, error: AmqpError, inFlight: number): boolean {
  if (inFlight === 1) return error instanceof ChannelError || publish.metClosing;
  return missingExchangeIn(error) === publish.exchange;
}

function refusal(publish: PendingPublish, cause: AmqpError): PublishError {
  const advice = missingExchangeIn(cause) === undefined ? '' : ` ${NO_EXCHANGE_ADVICE}`;
  const message = `The broker refused the message for ${describeTarget(publish)}. ${cause.message}.${advice}`;
  const error = new PublishError('PUBLISH_REFUSED', 'refused', message, { cause });
  return publish.mayHaveArrived ? inDoubt(error) : error;
}

function inDoubt({ code, message, cause }: PublishError): PublishError {
  return new PublishError(code, 'unknown', `${message} An earlier, unconfirmed send may have arrived.`, {
    cause,
  });
}
