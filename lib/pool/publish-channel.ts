import type { Channel } from '../client/channel.js';
import { describeTarget } from '../client/confirms.js';
import {
  ChannelError,
  ConnectionLostError,
  hasReplyCode,
  PublishError,
  wentUnanswered,
} from '../client/errors.js';
import { Fifo } from '../common/fifo.js';
import { reasonOf } from '../common/thrown.js';
import type { AmqpError } from '../protocol/errors.js';
import { ReplyCode } from '../protocol/frames.js';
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
import { SilenceWatch } from './silence-watch.js';

export interface PublishChannelOptions {
  confirm: boolean;
  /** Runs on each new channel before anything is published on it. */
  setUp?: (channel: Channel, lane: PublishChannel) => unknown;
}

/** A publishing channel that comes back. It keeps publishes in order, and sends unconfirmed ones again. */
export class PublishChannel implements PublishOwner {
  private channel: Channel | undefined;
  private opening = false;
  private lastChannelReleased: Promise<void> | undefined;
  private closed = false;
  private readonly waiting = new Fifo<PendingPublish>();
  private interrupted: PendingPublish[] = [];
  private readonly failingFast = new Set<PendingPublish>();
  private inFlight = 0;
  /** The one publish in flight, when it had to go alone. */
  private alone: PendingPublish | undefined;
  private probation = new Probation();
  /** Has the publishes that no deadline of their own will end: those without one, and those whose caller has given up. */
  private readonly silence: SilenceWatch;
  private readonly stopListening: () => void;

  constructor(
    readonly link: ReconnectingConnection,
    private readonly budget: PublishBudget,
    private readonly options: PublishChannelOptions,
  ) {
    this.stopListening = link.on('change', () => this.linkChanged());
    this.silence = new SilenceWatch(link, (unanswered) => this.silent(unanswered));
  }

  get obstacle(): string | undefined {
    return this.link.obstacle;
  }

  get idle(): boolean {
    return this.inFlight + this.waiting.length + this.interrupted.length === 0 && !this.opening;
  }

  /** Returns no promise if it is finished already, as an unconfirmed publish usually is. Throws `PublishError`. */
  publish(encoded: EncodedMessage, patience: Deadline): Promise<void> | undefined {
    this.admit(encoded, patience);
    const publish = new PendingPublish(this, encoded, patience);
    const direct = this.waiting.length === 0 && this.canSend(publish);
    if (direct) this.send(publish);
    if (direct && !this.options.confirm) return undefined;
    if (patience.failFast) this.failingFast.add(publish);
    if (patience.timeout === Infinity) this.silence.add(publish);
    this.budget.add(publish.size);
    this.budget.watchdog.watch(publish, patience.timeout, patience.signal);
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
    if (publish.done) this.silence.delete(publish);
    this.stopAwaiting(publish);
    if (error?.code === 'PUBLISH_INTERRUPTED') return void this.interrupted.push(publish);
    if (wasAlone) this.probation.accepted(publish);
    this.finish(publish, error && publish.mayHaveArrived ? inDoubt(error) : error);
    if (this.waiting.length > 0) this.pump();
  }

  /** A confirm may never come, as from a quorum queue without a majority, so nothing waits for it any longer. */
  abandon(publish: PendingPublish, error: PublishError): void {
    const unanswered = publish.inFlight && this.channel?.isOpen;
    this.stopAwaiting(publish);
    this.finish(publish, error);
    if (unanswered) this.silence.add(publish);
    // Not at once: those that give up together must not be sent in between.
    if (this.waiting.length > 0) queueMicrotask(() => this.pump());
  }

  /** To be called once the link has closed, when nothing is in flight any more. */
  close(): void {
    this.closed = true;
    const why = 'the broker was shut down before it could be confirmed';
    for (const publish of this.waiting.drain()) publish.giveUp('CLOSED', why);
  }

  /** Ends an `idle` lane whose link lives on. */
  discard(): void {
    this.close();
    this.stopListening();
    void this.channel?.close();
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
    if (publish.patience.failFast) this.failingFast.delete(publish);
    if (publish.patience.timeout === Infinity) this.silence.delete(publish);
    this.budget.watchdog.release(publish);
    this.budget.remove(publish.size);
    if (error) publish.reject(error);
    else publish.resolve();
  }

  private admit(encoded: EncodedMessage, { signal, failFast }: Deadline): void {
    if (this.closed) throw publishFailure(encoded, 'CLOSED', 'the broker has been shut down');
    if (signal?.aborted)
      throw publishFailure(encoded, 'PUBLISH_ABORTED', 'its signal aborted', false, signal.reason);
    if (failFast && this.obstacle) throw publishFailure(encoded, 'BROKER_UNAVAILABLE', this.obstacle);
    if (this.budget.hasRoomFor(encoded.size)) return;
    const why = `unconfirmed messages fill the ${this.budget.limit} bytes of limits.unconfirmedBytes`;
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
    return this.inFlight === 0 || (!this.alone && !this.probation.mustGoAlone(publish));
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
    if (this.inFlight++ === 0 && this.probation.mustGoAlone(publish)) this.alone = publish;
  }

  private pump(): void {
    for (let next = this.waiting.at(0); next; next = this.waiting.at(0)) {
      if (!next.done && !this.canSend(next)) return this.channel ? undefined : void this.open();
      this.waiting.shift();
      if (next.done) continue;
      try {
        this.send(next);
        if (!this.options.confirm) this.finish(next);
      } catch (error) {
        this.finish(next, error as PublishError);
      }
    }
  }

  private linkChanged(): void {
    const { obstacle } = this;
    if (!obstacle) return this.pump();
    for (const publish of this.failingFast) publish.giveUp('BROKER_UNAVAILABLE', obstacle);
  }

  private silent(unanswered: PendingPublish[]): void {
    const why = 'the broker did not answer within answerTimeout; a quorum queue may have no leader';
    void this.channel?.close();
    for (const publish of unanswered) publish.giveUp('PUBLISH_TIMEOUT', why);
  }

  private async open(): Promise<void> {
    const { connection } = this.link;
    if (this.opening || !connection?.isOpen) return;
    this.opening = true;
    try {
      // Channels that hang must not pile up on the broker, each with its own copy of the same messages.
      await this.lastChannelReleased;
      const channel = await connection.openChannel({ confirm: this.options.confirm });
      await this.options.setUp?.(channel, this);
      channel.on('close', (error) => this.channelClosed(error));
      if (channel.isOpen) this.channel = channel;
      this.lastChannelReleased = this.channel?.released;
      this.silence.startOver();
    } catch (error) {
      // A lost or stalled link brings a new try. Any other cause would only repeat.
      const stranded = connection.isOpen && !wentUnanswered(error) ? this.waiting.drain() : [];
      for (const publish of stranded) publish.giveUp('BROKER_UNAVAILABLE', reasonOf(error), error);
    }
    this.opening = false;
    this.pump();
  }

  private channelClosed(error: AmqpError | undefined): void {
    const lost = this.interrupted;
    this.interrupted = [];
    this.channel = undefined;
    this.probation = new Probation();
    const accused = blamesAPublish(error);
    for (const publish of lost) {
      const guilty = accused && isCulprit(publish, error, lost.length);
      publish.mayHaveArrived ||= !guilty || lost.length > 1 || !(error instanceof ChannelError);
      publish.suspect ||= accused;
      if (guilty) this.finish(publish, refusal(publish, error));
    }
    for (const publish of [...lost, ...this.waiting.drain()]) if (!publish.done) this.waiting.push(publish);
    this.pump();
  }
}

function blamesAPublish(error: AmqpError | undefined): error is AmqpError {
  return (
    error instanceof ChannelError || (error instanceof ConnectionLostError && (error.replyCode ?? 0) >= 500)
  );
}

/** The broker does not say which publish it refused. A whole connection can close for other reasons, so that takes two strikes. */
function isCulprit(publish: PendingPublish, error: AmqpError, inFlight: number): boolean {
  if (inFlight === 1) return error instanceof ChannelError || publish.suspect;
  return (
    hasReplyCode(error, ReplyCode.notFound) &&
    error.replyText.includes(`no exchange '${publish.exchange}' in`)
  );
}

function refusal(publish: PendingPublish, cause: AmqpError): PublishError {
  const message = `The broker refused the message for ${describeTarget(publish)}. ${cause.message}.`;
  const error = new PublishError('PUBLISH_REFUSED', 'refused', message, { cause });
  return publish.mayHaveArrived ? inDoubt(error) : error;
}

function inDoubt({ code, message, cause }: PublishError): PublishError {
  return new PublishError(code, 'unknown', `${message} An earlier, unconfirmed send may have arrived.`, {
    cause,
  });
}
