import type { Channel } from '../client/channel.js';
import { describeTarget } from '../client/confirms.js';
import {
  ChannelError,
  ConnectionLostError,
  hasReplyCode,
  PublishError,
  wentUnanswered,
} from '../client/errors.js';
import { reasonOf } from '../client/thrown.js';
import type { AmqpError } from '../protocol/errors.js';
import { Fifo } from '../protocol/fifo.js';
import { ReplyCode } from '../protocol/frames.js';
import type { Link } from './link.js';
import { Outbound, publishFailure, type OutboundOwner, type Parcel, type Patience } from './outbound.js';
import type { Outbox } from './outbox.js';
import { Probation } from './probation.js';
import { SilenceWatch } from './silence-watch.js';

export interface LaneOptions {
  confirm: boolean;
  /** Runs on each new channel before anything is published on it. */
  setUp?: (channel: Channel, lane: Lane) => unknown;
}

/** A publishing channel that comes back. It keeps publishes in order, and sends unconfirmed ones again. */
export class Lane implements OutboundOwner {
  private channel: Channel | undefined;
  private opening = false;
  private lastChannelReleased: Promise<void> | undefined;
  private closed = false;
  private readonly waiting = new Fifo<Outbound>();
  private interrupted: Outbound[] = [];
  private readonly failingFast = new Set<Outbound>();
  private inFlight = 0;
  /** The one publish in flight, when it had to go alone. */
  private alone: Outbound | undefined;
  private probation = new Probation();
  /** Has the publishes that no deadline of their own will end: those without one, and those whose caller has given up. */
  private readonly silence: SilenceWatch;
  private readonly stopListening: () => void;

  constructor(
    readonly link: Link,
    private readonly outbox: Outbox,
    private readonly options: LaneOptions,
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
  publish(parcel: Parcel, patience: Patience): Promise<void> | undefined {
    this.admit(parcel, patience);
    const outbound = new Outbound(this, parcel, patience);
    const direct = this.waiting.length === 0 && this.canSend(outbound);
    if (direct) this.send(outbound);
    if (direct && !this.options.confirm) return undefined;
    if (patience.failFast) this.failingFast.add(outbound);
    if (patience.timeout === Infinity) this.silence.add(outbound);
    this.outbox.add(outbound.size);
    this.outbox.watchdog.watch(outbound, patience.timeout, patience.signal);
    return new Promise((resolve, reject) => {
      outbound.resolve = resolve;
      outbound.reject = reject;
      if (direct) return;
      this.waiting.push(outbound);
      this.pump();
    });
  }

  answered(outbound: Outbound, error: PublishError | undefined): void {
    const wasAlone = outbound === this.alone;
    if (outbound.done) this.silence.delete(outbound);
    this.stopAwaiting(outbound);
    if (error?.code === 'PUBLISH_INTERRUPTED') return void this.interrupted.push(outbound);
    if (wasAlone) this.probation.accepted(outbound);
    this.finish(outbound, error && outbound.mayHaveArrived ? inDoubt(error) : error);
    if (this.waiting.length > 0) this.pump();
  }

  /** A confirm may never come, as from a quorum queue without a majority, so nothing waits for it any longer. */
  abandon(outbound: Outbound, error: PublishError): void {
    const unanswered = outbound.inFlight && this.channel?.isOpen;
    this.stopAwaiting(outbound);
    this.finish(outbound, error);
    if (unanswered) this.silence.add(outbound);
    // Not at once: those that give up together must not be sent in between.
    if (this.waiting.length > 0) queueMicrotask(() => this.pump());
  }

  /** To be called once the link has closed, when nothing is in flight any more. */
  close(): void {
    this.closed = true;
    const why = 'the broker was shut down before it could be confirmed';
    for (const outbound of this.waiting.drain()) outbound.giveUp('CLOSED', why);
  }

  /** Ends an `idle` lane whose link lives on. */
  discard(): void {
    this.close();
    this.stopListening();
    void this.channel?.close();
  }

  private stopAwaiting(outbound: Outbound): void {
    if (!outbound.inFlight) return;
    outbound.inFlight = false;
    this.inFlight--;
    if (outbound === this.alone) this.alone = undefined;
  }

  private finish(outbound: Outbound, error?: PublishError): void {
    if (outbound.done) return;
    outbound.done = true;
    outbound.body = '';
    if (outbound.patience.failFast) this.failingFast.delete(outbound);
    if (outbound.patience.timeout === Infinity) this.silence.delete(outbound);
    this.outbox.watchdog.release(outbound);
    this.outbox.remove(outbound.size);
    if (error) outbound.reject(error);
    else outbound.resolve();
  }

  private admit(parcel: Parcel, { signal, failFast }: Patience): void {
    if (this.closed) throw publishFailure(parcel, 'CLOSED', 'the broker has been shut down');
    if (signal?.aborted)
      throw publishFailure(parcel, 'PUBLISH_ABORTED', 'its signal aborted', false, signal.reason);
    if (failFast && this.obstacle) throw publishFailure(parcel, 'BROKER_UNAVAILABLE', this.obstacle);
    if (this.outbox.hasRoomFor(parcel.size)) return;
    const why = `unconfirmed messages fill the ${this.outbox.limit} bytes of limits.unconfirmedBytes`;
    throw publishFailure(
      parcel,
      'PUBLISH_BUFFER_FULL',
      `${why}; ${this.obstacle ?? 'await publishes to slow down'}`,
    );
  }

  private canSend(outbound: Outbound): boolean {
    const { channel } = this;
    if (!channel?.isOpen || channel.connection.blocked !== undefined || channel.connection.congested)
      return false;
    return this.inFlight === 0 || (!this.alone && !this.probation.mustGoAlone(outbound));
  }

  private send(outbound: Outbound): void {
    try {
      this.channel!.write(outbound, outbound.body, outbound.mandatory);
    } catch (error) {
      throw publishFailure(outbound, 'PUBLISH_INVALID', reasonOf(error), outbound.sent, error);
    }
    outbound.sent = true;
    if (!this.options.confirm) return;
    outbound.inFlight = true;
    if (this.inFlight++ === 0 && this.probation.mustGoAlone(outbound)) this.alone = outbound;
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
    for (const outbound of this.failingFast) outbound.giveUp('BROKER_UNAVAILABLE', obstacle);
  }

  private silent(unanswered: Outbound[]): void {
    const why = 'the broker did not answer within answerTimeout; a quorum queue may have no leader';
    void this.channel?.close();
    for (const outbound of unanswered) outbound.giveUp('PUBLISH_TIMEOUT', why);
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
      for (const outbound of stranded) outbound.giveUp('BROKER_UNAVAILABLE', reasonOf(error), error);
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
    for (const outbound of lost) {
      const guilty = accused && isCulprit(outbound, error, lost.length);
      outbound.mayHaveArrived ||= !guilty || lost.length > 1 || !(error instanceof ChannelError);
      outbound.suspect ||= accused;
      if (guilty) this.finish(outbound, refusal(outbound, error));
    }
    for (const outbound of [...lost, ...this.waiting.drain()])
      if (!outbound.done) this.waiting.push(outbound);
    this.pump();
  }
}

function blamesAPublish(error: AmqpError | undefined): error is AmqpError {
  return (
    error instanceof ChannelError || (error instanceof ConnectionLostError && (error.replyCode ?? 0) >= 500)
  );
}

/** The broker does not say which publish it refused. A whole connection can close for other reasons, so that takes two strikes. */
function isCulprit(outbound: Outbound, error: AmqpError, inFlight: number): boolean {
  if (inFlight === 1) return error instanceof ChannelError || outbound.suspect;
  return (
    hasReplyCode(error, ReplyCode.notFound) &&
    error.replyText.includes(`no exchange '${outbound.exchange}' in`)
  );
}

function refusal(outbound: Outbound, cause: AmqpError): PublishError {
  const message = `The broker refused the message for ${describeTarget(outbound)}. ${cause.message}.`;
  const error = new PublishError('PUBLISH_REFUSED', 'refused', message, { cause });
  return outbound.mayHaveArrived ? inDoubt(error) : error;
}

function inDoubt({ code, message, cause }: PublishError): PublishError {
  return new PublishError(code, 'unknown', `${message} An earlier, unconfirmed send may have arrived.`, {
    cause,
  });
}
